"""The order in which files were recorded, from their names, their own dates and their numbers together."""

import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scusum.dates import DAY, Date
from scusum.sources.discovery.glimpses import length_of, own_date
from scusum.sources.discovery.repeated_hour import local_time, second_pass, with_second_pass, written_at
from scusum.sources.named_dates import NamedDates
from scusum.sources.recording import Kind

# Pictures are dated by their names if so many have a date, and no more than so many share one.
DATED_SHARE, MOST_AT_ONE_DATE = 0.9, 60
SAMPLED_FILES = 32
# A step back by more than this is a clock that lost its setting, and not a counter that came round.
RESET_SECONDS = 180 * DAY
# Where the dates fall at more than this share of the steps, it is the numbers that say nothing.
MOST_SET_BACK = 0.1
_LAST_NUMBER = re.compile(r"(.*?)(\d+)(\D*)", re.DOTALL)


@dataclass
class Timeline:
    paths: list[Path]
    dates: dict[Path, Date] = field(default_factory=dict)
    """Those in names, and the files' own where they were looked at."""
    repeated: Mapping[Path, Path] = field(default_factory=dict)
    """The files of an hour that came twice."""
    assumed: list[str] = field(default_factory=list)
    """What is doubtful, and how to overrule it."""

    @property
    def rising(self) -> dict[Path, Date]:
        """The dates that ought to rise, as those of a repeated hour need not."""
        return {path: date for path, date in self.dates.items() if path not in self.repeated}


def dates_of(paths: Sequence[Path], named: NamedDates, kind: Kind) -> list[Date | None]:
    """A day alone dates a daily picture, but neither a video nor the many pictures in that day's folder."""
    found = list(map(named.of, paths))
    timed = [own.date if own and own.step <= 60 else None for own in found]
    if kind != "images":
        return timed if kind == "video" else [None] * len(paths)
    if sum(map(bool, timed)) >= DATED_SHARE * len(paths) and len(paths) <= MOST_AT_ONE_DATE * (len(set(timed)) - 0.99):
        return timed
    days = [own and own.date for own in found]
    daily = len(set(days) - {None}) >= DATED_SHARE * len(paths) and len(paths) > 1
    return days if daily else timed if len(paths) == 1 else [None] * len(paths)


def _spelling(path: Path) -> str:
    return re.sub(r"\d+", "0", path.name)


def _sample(places: Sequence[int]) -> Sequence[int]:
    return places[:: math.ceil(len(places) / SAMPLED_FILES) or 1]


def _own_dates(paths: Sequence[Path], look: Callable[[Path], Date | None]) -> dict[Path, Date]:
    """Of as few as settle the order: a stretch is halved until no other file is known to fall within its time."""
    spellings, last = list(map(_spelling, paths)), len(paths) - 1
    breaks = [place for place in range(last) if spellings[place] != spellings[place + 1]]
    wanted = {min(place + n, last) for place in (*_sample(range(last)), *_sample(breaks), last) for n in (0, 1)}
    found: dict[int, Date | None] = {}
    while wanted:
        found |= {place: look(paths[place]) for place in wanted}
        dated = {place: date for place in sorted(found) if (date := found[place])}
        if 2 * len(dated) < len(found):
            return {}
        ranks, wanted = {place: rank for rank, place in enumerate(sorted(dated, key=dated.__getitem__))}, set()
        for low, high in itertools.pairwise(dated):
            if ranks[high] != ranks[low] + 1 and (unseen := [n for n in range(low + 1, high) if n not in found]):
                wanted.add(unseen[len(unseen) // 2])
    return {paths[place]: date for place, date in found.items() if date}


def _set_back(paths: Sequence[Path], dates: Mapping[Path, Date], named: NamedDates) -> list[Path]:
    """The files whose number goes on from the one before, while their date is too early for that."""
    dated = [path for path in paths if path in dates]
    falls = [place for place in range(1, len(dated)) if dates[dated[place]] < dates[dated[place - 1]]]
    if not 0 < len(falls) <= max(1, MOST_SET_BACK * len(dated)):
        return []
    numbers = [_LAST_NUMBER.fullmatch(named.undated(path).rpartition("/")[2]) for path in dated]
    counts = [each and (each[1], each[3], int(each[2])) for each in numbers]
    late: list[Path] = []
    for place in falls if len(set(counts)) == len(counts) else ():
        if (count := counts[place]) and counts[place - 1] == (*count[:2], count[2] - 1):
            run = [path for path, own in zip(dated, counts, strict=True) if own and own[:2] == count[:2]]
            before, after = run[: run.index(dated[place])], run[run.index(dated[place]) :]
            # A recorder that writes over its oldest files has its newest just before them.
            if not 0 < dates[before[0]].seconds - dates[after[-1]].seconds < RESET_SECONDS:
                late += after
    return late


def _are_export_times(paths: Sequence[Path], dates: Mapping[Path, Date]) -> bool:
    """Whether videos of one series were mostly made closer together than they are long."""
    steps = [
        (earlier, step)
        for earlier, later in itertools.pairwise(sorted(dates, key=lambda path: (_spelling(path), dates[path])))
        if _spelling(earlier) == _spelling(later) and (step := dates[later].seconds - dates[earlier].seconds) > 0
    ]
    crowded = [steps[place][1] < length_of(steps[place][0], "video") / 2 for place in _sample(range(len(steps)))]
    return 2 * sum(crowded) > len(crowded) and len({path.parent for path in paths}) == 1


def _sorted(paths: Sequence[Path], dates: Mapping[Path, Date]) -> list[Path]:
    """A file without a date stays behind the one before it by name, or at the end if no dated one is named like it."""
    if len(dates) == len(paths):
        return sorted(paths, key=dates.__getitem__)
    spellings, times, time = set(map(_spelling, dates)), {}, -math.inf
    for path in paths:
        time = dates[path].seconds if path in dates else time
        times[path] = time if time == -math.inf or _spelling(path) in spellings else math.inf
    return sorted(paths, key=times.__getitem__)


def in_order(
    paths: Sequence[Path],
    named: NamedDates,
    kind: Kind,
    by: str | None = None,
    written: Mapping[Path, float] | None = None,
    actual: Callable[[Path], Path] = lambda path: path,
) -> Timeline:
    """Of `paths` in the order of their names. `by` is an entry's `order`.

    A followed folder gives `written`, with the files that it has read, and the `actual` file that will have a name.
    """
    dates = {path: date for path, date in zip(paths, dates_of(paths, named, kind), strict=True) if date}
    line = Timeline(list(paths), dates)
    if by != "name" and kind != "table" and len(paths) > 1:
        if undated := [path for path in paths if path not in dates]:
            dates |= _own_dates(undated, lambda path: own_date(actual(path), kind))
        if len({date.zoned for date in dates.values()}) > 1:
            dates |= {path: date.with_zone(False) for path, date in dates.items()}
        trusted = dates.keys() - (() if by else _set_back(paths, dates, named))
        ordered = _sorted(paths, dates)
        if len(trusted) < len(dates):
            ordered = _sorted(paths, {path: dates[path] for path in trusted}) if trusted else line.paths
        moved = ordered != line.paths
        if moved and not by and kind == "video" and undated == line.paths and _are_export_times(paths, dates):
            line.dates, ordered = {}, line.paths
            line.assumed.append(f"plays by its names, since its videos' own dates overlap; {overrule('date')}")
        elif moved and len(undated) > len(paths) / 2:
            line.assumed.append(f"plays by its files' own dates, from {ordered[0].name} on; {overrule('name')}")
        elif 0 < len(lost := [path for path in undated if path not in dates]) < len(paths) / 2 <= len(dates) and moved:
            line.assumed.append(f"{lost[0].name} has no date, so its place is a guess; list the files to give theirs")
        line.paths = ordered
    if written is None:
        written = written_at(path for path in paths if local_time(path, named) is not None)
    if repeated := second_pass(named, written):
        places = {path: place for place, path in enumerate(line.paths)}
        line.paths.sort(key=with_second_pass(lambda path: places.get(path, -1), repeated))
        line.repeated = repeated
    return line


def overrule(order: str) -> str:
    return f"`order: {order}` in its entry of the site file overrules that"


def first_step_back(paths: Sequence[Path], dates: Mapping[Path, Date]) -> str | None:
    """In words."""
    dated = (path for path in paths if path in dates)
    for earlier, later in itertools.pairwise(dated):
        if dates[later].with_zone(dates[earlier].zoned) < dates[earlier]:
            return (
                f"its dates run backwards, from {dates[earlier].described()} in {earlier.name} "
                f"to {dates[later].described()} in {later.name}"
            )
    return None
