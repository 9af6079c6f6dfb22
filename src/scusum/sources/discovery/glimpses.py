"""A quick look into one file: when it says that it was recorded, how long it is, and what it shows."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import av
import numpy as np

from scusum.dates import Date
from scusum.errors import ScusumError
from scusum.sources.discovery.probe import estimate
from scusum.sources.images.stills import image_date, read_images
from scusum.sources.preprocessing import Preprocessing, prepare
from scusum.sources.recording import Frame, FramePicker, Kind, Recording
from scusum.sources.video.decoding import open_file, read_video, start_date

VIEW_SIZE = 32
# Two pictures are the same if one of these shares of their pixels is within so many levels. The first allows for
# another encoding, and the second for a large overlay.
SAME_SHARES = {8: 0.8, 2: 0.6}
BLACK, WHITE = 20, 250
# A picture that varies by fewer levels, as a covered lens's or the night's, could be any camera's.
LEAST_CONTRAST = 5.0
T = TypeVar("T")


class View(NamedTuple):
    levels: np.ndarray
    pixels: int
    """Of the whole picture."""

    def is_like(self, other: "View") -> bool:
        # Black borders and a white sky are the same in any two cameras.
        telling = (np.maximum(self.levels, other.levels) > BLACK) & (np.minimum(self.levels, other.levels) < WHITE)
        differences = np.abs(self.levels - other.levels)[telling]
        # Any two dull pictures are within a few levels.
        limit = float(min(self.levels.std(), other.levels.std())) / 4
        return any(
            (differences <= min(most, limit)).sum() > share * telling.sum() for most, share in SAME_SHARES.items()
        )


@lru_cache(1 << 12)
def _remembered(look: Callable[..., Any], path: Path, version: tuple[int, int], *arguments: object) -> Any:
    with suppress(av.FFmpegError, OSError, ScusumError):
        return look(path, *arguments)
    return None


def _once(look: Callable[..., T], path: Path, *arguments: object) -> T | None:
    """A start asks about a folder several times. None if it cannot be read, which reading it in earnest reports."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    found: T | None = _remembered(look, path, (status.st_size, status.st_mtime_ns), *arguments)
    return found


def _date(path: Path, kind: Kind) -> Date | None:
    if kind == "images":
        return image_date(Recording(kind, (path,)), 0)
    with open_file(path) as container:
        return start_date(container, Recording(kind, (path,)))


def _length(path: Path) -> float:
    return estimate(Recording("video", (path,)), None).seconds


def _view(path: Path, kind: Kind, seconds: float) -> View | None:
    recording, picker = Recording(kind, (path,), start=seconds), FramePicker(None)
    items = read_images(recording, picker) if kind == "images" else read_video(recording, picker)
    picture = next((each.content for each in items if isinstance(each, Frame)), None)
    if picture is None or isinstance(picture, np.ndarray):
        return None
    levels = prepare(picture, Preprocessing(), VIEW_SIZE, VIEW_SIZE) @ np.array([0.3, 0.59, 0.11], np.float32)
    return View(levels, int(np.prod(picture.shape()))) if levels.std() >= LEAST_CONTRAST else None


def own_date(path: Path, kind: Kind) -> Date | None:
    """By its EXIF data or its container's creation time."""
    return _once(_date, path, kind)


def length_of(path: Path, kind: Kind) -> float:
    return (_once(_length, path) or 0.0) if kind == "video" else 0.0


def view_of(path: Path, kind: Kind, seconds: float = 0.0) -> View | None:
    """None if it shows nothing to go by."""
    return _once(_view, path, kind, seconds)
