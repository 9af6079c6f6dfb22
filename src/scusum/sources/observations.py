"""What a stream is made of: observations, notices of trouble, and the places that reading can resume from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Literal

import numpy as np

from scusum.dates import Date
from scusum.sources.recording import Shown
from scusum.sources.tables.watched_values import SensorsSoFar


@dataclass(frozen=True, slots=True)
class Stillness:
    """What `freezing.py` has found so far, and all of it that a resume keeps."""

    usual: float = 0.0
    """The share of pixels that the live picture's noise renews. At zero, only repeats can show a freeze."""
    since: float | None = None
    """When the picture froze but for overlays and its encoder's pulse. That is known only some time later."""
    suspected: bool = False
    """Whether its latest seconds have been as quiet as a frozen picture's."""


@dataclass(slots=True)
class Observation:
    index: int
    time: float
    file: str
    file_time: float
    values: np.ndarray | None
    """What the network takes; None for a repeat, and while the motion view has nothing to compare with."""
    repeat: bool = False
    picture: Shown | None = None
    past: np.ndarray | None = None
    """What the conditional scores take beside the values: see `past.py`."""
    assessment: Any = None
    """Left for the monitor, which replaces the values by their assessment: an empty one if the score is not finite."""
    zero: Date | None = None
    """The date at which the stream's clock would have read zero. It moves where the footage jumps."""
    rested: int = 0
    """Of an idle stream: the observations up to this index that were not decoded. The picture is their key frame."""
    stillness: Stillness = Stillness()
    absent: Mapping[str, str] | None = None
    """The sensors that have no reading in this row, each with the cause: none, if a live one is still awaited."""

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Observations cross between processes, and the default for a class with slots is several times slower.
        return Observation, _observation_fields(self)


_observation_fields = attrgetter(*(each.name for each in fields(Observation)))


@dataclass(frozen=True, slots=True)
class Notice:
    event: Literal["gap", "offline", "online", "writing"]
    """While a followed file is `writing`, or being read up to where it was left, nothing else may come for a time."""
    index: int
    time: float
    reason: str
    file: str | None = None
    file_time: float | None = None
    dropped: int = 0
    zero: Date | None = None


@dataclass(frozen=True, slots=True)
class NewReason(Notice):
    """An `offline` within an outage that was already reported: the camera now fails in another way."""


@dataclass(frozen=True, slots=True)
class Bookmark:
    """A line of a growing table, by which the place is found again under any name."""

    line: int
    checksum: int


@dataclass(frozen=True, slots=True)
class Cursor:
    """All that is needed to start reading at a recording as if the earlier ones had been read."""

    recording: int = 0
    index: int = 0
    time: float = 0.0
    last_slot: int = -1
    checksum: int | None = None
    history: list[str] = field(default_factory=list)
    """The saved FramePast or RowPast."""
    file: str | None = None
    """In a followed folder, where old files get deleted, the recording's name stands in for its number."""
    overlap: float = 0.0
    """There, the seconds at the recording's start that the one before it held too."""
    by_name: bool = False
    """There, whether the files before it may be those before it by name, as releases up to 8f24c1d read them."""
    stillness: Stillness = Stillness()
    sensors: SensorsSoFar = field(default_factory=SensorsSoFar)
    bookmark: Bookmark | None = None
    """In a table that was read as it grew, the row that comes next."""


@dataclass(frozen=True)
class Position:
    """A cursor, and how many observations and gaps after it have been dealt with."""

    cursor: Cursor
    taken: int = 0
    index: int = 0
    time: float = 0.0
    """In a followed folder, the next index and the last time: where to go on if the cursor's file is deleted."""

    @property
    def reached(self) -> tuple[int, float]:
        """An index and a time that the stream has come to, at the least."""
        return max(self.cursor.index, self.index), max(self.cursor.time, self.time)


Item = Observation | Notice | Cursor


def stacked_past(observations: Sequence[Observation]) -> np.ndarray:
    return np.stack([np.asarray(each.past) for each in observations])
