"""A folder's footage as its times and pictures show it to be: its order, its copies and its cameras."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from scusum.errors import some
from scusum.sources.discovery.cameras import cameras_of, globs_of
from scusum.sources.discovery.copies import dated_copies, numbered_copies, summaries, unnumbered_stills
from scusum.sources.discovery.order import Timeline, in_order
from scusum.sources.discovery.selection import COPIES, Selection, common_folder, select
from scusum.sources.discovery.series import DATE, MOST_SERIES, NAME_SECONDS, Comparer, Relation, Series, series_of
from scusum.sources.named_dates import natural_key
from scusum.sources.recording import Kind

Relations = dict[tuple[Series, Series], Relation | None]


def _root(selection: Selection) -> Path:
    """The folder that holds it all, and is not named by a date: there will be others like that one."""
    root = common_folder(selection.paths)
    names = selection.dates.undated(selection.paths[0]).split("/")[: len(root.as_posix().split("/"))]
    dated = [place for place, name in enumerate(names) if DATE in name] if root.parts else []
    return root.parents[len(names) - 1 - dated[0]] if dated else root


def _series(selection: Selection, times: Mapping[Path, float], kind: Kind) -> list[Series]:
    start = len(root.as_posix().rstrip("/")) + 1 if (root := _root(selection)).parts else 0
    return series if len(series := series_of(times, selection.dates, start, kind)) <= MOST_SERIES else []


def _relations(selection: Selection, dates: Mapping[Path, float], comparer: Comparer) -> tuple[list[Series], Relations]:
    series = _series(selection, dates, selection.kind)
    return series, {pair: comparer.relation(*pair) for pair in itertools.combinations(series, 2)}


def _by_day(selection: Selection) -> tuple[list[Series], Relations]:
    """Where names give only the day, series of the same days are taken for cameras if words tell them apart."""
    days = {path: own.date.seconds for path in selection.paths if (own := selection.dates.of(path))}
    if len(days) < len(selection.paths):
        return [], {}
    series = _series(selection, days, "images")
    patterns = selection.dates.patterns([path for each in series for path in (each.paths[0], each.paths[-1])])

    def together(one: Series, other: Series) -> bool:
        overlap = max(one.times[0], other.times[0]) <= min(one.times[-1], other.times[-1])
        return overlap and patterns[one.paths[0]] != patterns[other.paths[0]]

    pairs = itertools.combinations(series, 2)
    return series, {pair: "together" if together(*pair) else None for pair in pairs}


def leave_out_copies(selection: Selection, line: Timeline) -> tuple[list[Series], Relations]:
    """Gives the series that stay, and how they stand to each other."""
    comparer, count = Comparer(selection.kind), len(selection.paths)
    if selection.kind == "images":
        selection.leave_out(COPIES[0], unnumbered_stills(selection.paths))
    else:
        selection.leave_out(COPIES[2], summaries(selection.paths, selection.dates))
    named = {path for path in selection.paths if (date := selection.dates.of(path)) and date.step <= 60}
    by_name = 2 * len(named & line.dates.keys()) > count
    if not by_name:
        selection.leave_out(COPIES[0], set(numbered_copies(selection.paths, comparer)))
    times = {path: line.dates[path].seconds for path in selection.paths if path in line.dates}
    # Files that were all made or exported at once may have one date, which is no sign of anything.
    if not times or not (by_name or max(times.values()) - min(times.values()) > NAME_SECONDS):
        return _by_day(selection)
    series, relations = _relations(selection, times, comparer)
    pairs = (pair for pair, own in relations.items() if own == "copy")
    if copies := {path for pair in pairs for path in dated_copies(*pair, comparer)}:
        selection.leave_out(COPIES[0], copies)
        series, relations = _relations(selection, {path: times[path] for path in times.keys() - copies}, comparer)
    for (one, other), own in relations.items():
        if own == "copy" and by_name and (one.channels != other.channels or _are_peers(one, other)):
            relations[one, other] = "together"
        elif own == "alternates" and not (by_name and (selection.kind == "images" or _differ_in_a_word(one, other))):
            relations[one, other] = None
    return series, relations


def _are_peers(one: Series, other: Series) -> bool:
    """They show the same throughout, but nothing says which one is the copy, so both are watched."""
    parallel = len(one.times) == len(other.times) and abs(one.times - other.times).max() <= NAME_SECONDS
    return parallel and _differ_in_a_word(one, other)


def _differ_in_a_word(one: Series, other: Series) -> bool:
    """A single letter or a bare number may as well give the cause of a recording, or count the frames of a second."""
    words = one.words ^ other.words
    return any(len(each) > 2 and each.isalpha() for each in words) or one.channels != other.channels


def examine(selection: Selection) -> Selection:
    """Of a selection by names."""
    if selection.kind == "table" or len(selection.paths) < 2:
        return replace(selection, paths=in_order(selection.paths, selection.dates, selection.kind).paths)
    selection = replace(selection, dates=selection.dates.widened(), left_out=dict(selection.left_out))
    line = in_order(selection.paths, selection.dates, selection.kind)
    series, relations = leave_out_copies(selection, line)
    if len(selection.paths) < len(line.paths):
        line = in_order(selection.paths, selection.dates, selection.kind)
    selection.paths, selection.assumed, selection.times = line.paths, line.assumed, line.rising
    if len(cameras := cameras_of(series, relations)) > 1:
        selection.cameras = globs_of(cameras, _root(selection))
        first = sorted(cameras, key=lambda own: natural_key(min(each.paths[0] for each in own)))
        selection.camera_of = {path: n for n, own in enumerate(first) for each in own for path in each.paths}
        examples = some([each[0].paths[0].name for each in cameras], 3)
        if not selection.cameras:
            selection.assumed.append(
                f"seems to hold {len(cameras)} cameras ({examples}), which no glob tells apart, so they are read as "
                "one; put each one's files in a folder of its own"
            )
    return selection


def examined(paths: Iterable[Path]) -> Selection | None:
    return (found := select(paths)) and examine(found)
