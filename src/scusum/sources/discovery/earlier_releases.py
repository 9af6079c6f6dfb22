"""How releases up to 8f24c1d read a folder, by names alone. Their models and runs know their footage in that order."""

from collections import defaultdict
from pathlib import Path

from scusum.sources.discovery.order import dates_of
from scusum.sources.discovery.selection import Selection


def had_cameras(selection: Selection) -> bool:
    patterns, starts = selection.dates.patterns(selection.paths), defaultdict(list)
    if selection.kind == "table" or len(patterns) < len(selection.paths):
        return False
    for path, pattern in patterns.items():
        starts[pattern].append(own.date.seconds if (own := selection.dates.of(path)) else 0.0)
    spans = sorted((min(each), max(each)) for each in starts.values())
    reached, together = spans[0][1], 0
    for first, last in spans[1:]:
        together += first <= reached + 60 * (first - spans[0][0] <= 60 and last == first)
        reached = max(reached, last)
    return 2 * together >= len(spans)


def watched_order(selection: Selection) -> list[Path]:
    """Of one camera, before a repeated hour is put in its place."""
    dates = dict(zip(selection.paths, dates_of(selection.paths, selection.dates, selection.kind), strict=True))
    if selection.kind == "video" and all(dates.values()):
        return sorted(selection.paths, key=lambda path: dates[path] or ())
    return selection.paths
