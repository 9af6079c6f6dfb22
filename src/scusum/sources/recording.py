"""The vocabulary of sources: what the user names, what it turns out to be, and what readers yield."""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from scusum.sources.preprocessing import Picture

Kind = Literal["video", "images", "table"]
# Timestamps are rounded by containers, commonly to a millisecond.
TIME_TOLERANCE = 1.5e-3


@dataclass(frozen=True)
class Footage:
    """One entry of a site file: a file, folder, glob, URL or webcam, and optionally a range in seconds."""

    path: str
    start: float = 0.0
    end: float | None = None
    rate: float | None = None
    """Frames or rows a second, for data without timestamps or with wrong ones."""


@dataclass(frozen=True)
class Recording:
    """A stretch with one clock: a video, a table, or a folder's images."""

    kind: Kind
    paths: tuple[Path, ...]
    start: float = 0.0
    end: float | None = None
    rate: float | None = None

    @property
    def name(self) -> Path:
        return self.paths[0] if len(self.paths) == 1 else self.paths[0].parent


class Frame(NamedTuple):
    time: float
    """Seconds from the start of the recording's file."""
    content: Picture | np.ndarray
    file: str


class Fault(NamedTuple):
    """Something that could not be read."""

    time: float
    reason: str
    file: str
    observation: bool = False
    """Whether exactly one observation is missing, so that later ones keep their index."""


class End(NamedTuple):
    time: float
    """When the next frame would have come."""


@dataclass
class Sampler:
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
