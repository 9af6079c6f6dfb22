"""Telling apart the cameras whose recordings share a folder."""

import re
from collections import defaultdict
from pathlib import Path

from scusum.sources.discovery.selection import Selection
from scusum.sources.named_dates import natural_words

# Cameras that record together begin within this many seconds of each other.
TOGETHER_SECONDS = 60.0


def cameras_in(selection: Selection, folder: Path) -> dict[str, Path]:
    """Each one's name and glob, if there are several: files that are named alike, beside others of the same time."""
    patterns, starts = selection.dates.patterns(selection.paths), defaultdict(list)
    if selection.kind == "table" or len(patterns) < len(selection.paths):
        return {}
    for path, pattern in patterns.items():
        own = selection.dates.of(path)
        assert own is not None
        starts[tuple(pattern.split("/")[len(folder.as_posix().split("/")) :])].append(own.date.seconds)
    spans = sorted((min(each), max(each)) for each in starts.values())
    reached, together = spans[0][1], 0
    for first, last in spans[1:]:
        # A later file of one that is already recording, or the two begin at once.
        together += first <= reached + TOGETHER_SECONDS * (first - spans[0][0] <= TOGETHER_SECONDS and last == first)
        reached = max(reached, last)
    if 2 * together < len(spans):
        return {}
    words = {parts: re.findall(r"[^\W_]+(?:[-_ ]\d+)?", "/".join(parts)) for parts in starts}
    shared = set.intersection(*map(set, words.values()))
    names = {"-".join(each for each in own if each not in shared) or "camera": parts for parts, own in words.items()}
    # Where the folders tell them apart, the files' names need not.
    by_folder = len({parts[:-1] for parts in starts}) == len(starts)
    ordered = sorted(names, key=natural_words) if len(names) == len(starts) else []
    return {name: folder.joinpath(*names[name][: -1 if by_folder else None]) for name in ordered}
