"""Files with local times in their names, when the clocks go back and an hour's names come twice.

The recorder's zone need not be this machine's, so it is the times at which the files were written that tell.
"""

import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

from scusum.dates import HOUR
from scusum.sources.named_dates import NamedDates

ENDING_BYTES, SLACK_SECONDS = 512, 60.0


def local_time(path: Path, named: NamedDates) -> float | None:
    own = named.of(path)
    return own.date.seconds if own and own.step <= 60 and not own.date.zoned else None


def written_at(paths: Iterable[Path]) -> dict[Path, float]:
    written = {}
    for path in paths:
        with suppress(OSError):
            written[path] = path.stat().st_mtime
    return written


def second_pass(named: NamedDates, written: Mapping[Path, float]) -> dict[Path, Path]:
    """For each file of a repeated hour, the last one from before the clocks went back."""
    files = sorted((at, name, path) for path, at in written.items() if (name := local_time(path, named)) is not None)
    if all(earlier[1] <= later[1] for earlier, later in pairwise(files)):
        return {}
    cameras, patterns = defaultdict(list), named.patterns([path for *_, path in files])
    for file in files:
        cameras[patterns[file[2]]].append(file)
    follows = {}
    for own in cameras.values():
        last = None
        for place, ((before, earlier, previous), (at, name, path)) in enumerate(pairwise(own)):
            if name < earlier:
                # With an hour added, the step must fit the time that passed. That of a copy or a late upload does not.
                step, passed = name + HOUR - earlier, at - own[max(place - 1, 0)][0]
                last = (earlier, previous) if 0 < step <= 2 * passed and at - before < step + HOUR else None
            if last and name <= last[0]:
                follows[path] = last[1]
    return follows


def with_second_pass(key: Callable[[Path], Any], follows: Mapping[Path, Path]) -> Callable[[Path], tuple[Any, ...]]:
    """The same order, except that the repeated hour comes after the first."""
    return lambda path: (key(follows.get(path, path)), path in follows, key(path))


class Ending(NamedTuple):
    """The last bytes that were read of a file. They stay if it grows, and are gone if it is overwritten."""

    size: int
    content: bytes

    @classmethod
    def of(cls, path: Path, size: int) -> "Ending":
        with path.open("rb") as file:
            start = file.seek(max(size - ENDING_BYTES, 0))
            return cls(size, file.read(size - start))

    def is_gone(self, path: Path) -> bool:
        with suppress(OSError):
            return Ending.of(path, self.size) != self
        return False


@dataclass(frozen=True)
class _Read:
    name: float
    written: float
    ending: Ending
    seconds: float


class LastHour:
    """The files that were read last, which the recorder writes again if the clocks go back."""

    def __init__(self) -> None:
        self.files: dict[Path, _Read] = {}
        self.latest = 0.0
        """The time in the name of the one at which reading stands."""

    def add(self, path: Path, name: float, seconds: float = 0.0) -> None:
        """`name` is the time in its name, and `seconds` how far it was read."""
        with suppress(OSError):
            status = path.stat()
            self.files[path] = _Read(name, status.st_mtime, Ending.of(path, status.st_size), seconds)

    def written(self) -> dict[Path, float]:
        return {path: own.written for path, own in self.files.items()}

    def take_rewritten(self, unread: Sequence[float]) -> dict[Path, float]:
        """Those that were written again an hour later, with the seconds at their start that are not new.

        `unread` are the times in other files' names. If those went on past its hour, a file was only converted.
        """
        self.files = {path: own for path, own in self.files.items() if abs(own.name - self.latest) <= HOUR}
        names = sorted({own.name for own in self.files.values()})
        # A file's time is that of its end, which the new one has yet to reach.
        slack = SLACK_SECONDS + statistics.median([later - earlier for earlier, later in pairwise(names)] or [0])
        rewritten = {}
        for path, at in written_at(self.files).items():
            own = self.files[path]
            due = at > own.written and abs(at - own.written - HOUR) <= slack
            if due and not any(HOUR <= name - own.name <= 2 * HOUR for name in (*names, *unread)):
                with suppress(OSError):
                    if (gone := own.ending.is_gone(path)) or path.stat().st_size > own.ending.size:
                        rewritten[path] = 0.0 if gone else own.seconds
                        del self.files[path]
        return rewritten
