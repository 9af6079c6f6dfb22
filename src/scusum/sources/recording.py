"""The vocabulary of sources: what the user names, what it turns out to be, and what readers yield."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from scusum.dates import Date
from scusum.sources.preprocessing import Picture

Kind = Literal["video", "images", "table"]
# Timestamps are rounded by containers, commonly to a millisecond.
TIME_TOLERANCE = 1.5e-3


@dataclass(frozen=True)
class TableHints:
    """What the site file says about its tables. None leaves it to be guessed, and no columns mean that it has none."""

    time_columns: tuple[str, ...] | None = None
    time_format: str | None = None
    name_columns: tuple[str, ...] | None = None
    hold_for: float | None = None


@dataclass(frozen=True)
class Footage:
    """One entry of a site file: a file, folder, glob, URL or webcam, and optionally a range in seconds."""

    path: str
    start: float = 0.0
    end: float | None = None
    rate: float | None = None
    """Frames or rows a second, for data without timestamps or with wrong ones."""
    hints: TableHints = TableHints()
    order: Literal["name", "date"] | None = None
    """What alone decides the order of a folder's files. None weighs all that there is."""


@dataclass(frozen=True)
class Recording:
    """A stretch with one clock: a video, a table, or a folder's images."""

    kind: Kind
    paths: tuple[Path, ...]
    start: float = 0.0
    end: float | None = None
    rate: float | None = None
    hints: TableHints = TableHints()
    dates: tuple[Date | None, ...] = field(default=(), compare=False)
    """For each path, the date in its name, if the names have dates."""

    @property
    def name(self) -> Path:
        return self.paths[0] if len(self.paths) == 1 else self.paths[0].parent


class Frame(NamedTuple):
    time: float
    """Seconds from the start of the recording's file."""
    content: Picture | np.ndarray
    file: str
    zero: Date | None = None
    """The date at which that time would read zero, if the footage is dated."""
    causes: Mapping[int, str] | None = None
    """In a row an absent sensor is NaN. By its place, why it is absent, in words that follow its name."""
    held: tuple[int, ...] = ()
    """The places of the sensors that were not read anew for this row."""


class Rows(NamedTuple):
    """Frames of a table that follow each other."""

    times: np.ndarray
    values: np.ndarray
    file: str
    zero: Date | None = None

    @property
    def time(self) -> float:
        """Of the last."""
        return float(self.times[-1])

    def frames(self) -> Iterator[Frame]:
        # A row that is kept must not keep its whole block.
        rows = zip(self.times.tolist(), self.values, strict=True)
        return (Frame(time, values.copy(), self.file, self.zero) for time, values in rows)


Shown = np.ndarray | Callable[[], np.ndarray]
"""A picture for people to see, or a call that makes it. Few of a camera's are ever asked for."""


class Look(NamedTuple):
    """At a key frame."""

    pixels: np.ndarray
    picture: Shown


class Rest(NamedTuple):
    """Observations that were not decoded, since the key frames around them were quiet."""

    time: float
    """Of the last of them."""
    observations: int
    look: Look
    file: str
    zero: Date | None = None


class Fault(NamedTuple):
    """Something that could not be read."""

    time: float
    reason: str
    file: str
    observation: bool = False
    """Whether exactly one observation is missing, so that later ones keep their index."""
    zero: Date | None = None


class End(NamedTuple):
    time: float
    """When the next frame would have come."""


Read = Frame | Rest | Fault | End


@dataclass
class FramePicker:
    """Takes the first frame of each 1/fps-long slot of the stream's clock."""

    fps: float | None
    origin: float = 0.0
    """The stream's time at the file's time zero."""
    last_slot: int = -1

    def slot(self, time: float) -> int:
        assert self.fps is not None
        return math.floor((self.origin + time + TIME_TOLERANCE) * self.fps)

    def takes(self, time: float) -> bool:
        if self.fps is None:
            return True
        if (slot := self.slot(time)) <= self.last_slot:
            return False
        self.last_slot = slot
        return True
