"""Keeping a camera's first minutes as footage to train on.

It is stored without loss, at the rate that it is watched at and at a multiple of the networks' size. The networks then
train on the same pixels as they will get from the camera.
"""

import itertools
import threading
from collections.abc import Callable, Iterator
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from scusum.errors import ScusumError
from scusum.sources.discovery.probe import estimate
from scusum.sources.live.camera import Camera
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import SIZE, Picture, Preprocessing, prepare
from scusum.sources.reader import StreamReader
from scusum.sources.recording import TIME_TOLERANCE, Recording
from scusum.storage import replacing

MOST_MULTIPLES = 4
# A stop loses only the file that was being written.
FILE_SECONDS = 30.0
TIMEOUT_SECONDS = 10.0


class Recorder:
    def __init__(self, address: str, folder: Path, seconds: float, warn: Callable[[str], None]) -> None:
        """It goes on from what the folder already holds."""
        self.address, self.folder, self.wanted, self.warn = address, folder, seconds, warn
        self.fps, self.pixels = Preprocessing().fps or 1.0, 0
        files = list(folder.glob("[!.]*.mkv"))
        self.seconds, self.files = (
            sum(estimate(Recording("video", (each,)), None).seconds for each in files),
            len(files),
        )

    def _kept_picture(self, picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
        rows, columns = picture.shape()
        self.pixels, across = rows * columns, min(max(columns // SIZE, 1), MOST_MULTIPLES)
        down = max(min(round(across * rows / columns), rows // SIZE, MOST_MULTIPLES), 1)
        return prepare(picture, preprocessing, across * SIZE, down * SIZE)

    @property
    def done(self) -> bool:
        return self.seconds >= self.wanted - 1 / self.fps

    def record(self, stop: threading.Event) -> None:
        if self.done:
            return
        items = self._items(stop)
        for first in items:
            if isinstance(first, Observation):
                self._write_file(first, items)
            if self.done:
                return
        if not stop.is_set():
            raise ScusumError("it serves a file that ends before the learning does. Download it, and give its path.")

    def _items(self, stop: threading.Event) -> Iterator[Observation | Notice]:
        reader, reached = StreamReader(Preprocessing(), preview=self._kept_picture), False
        for item in Camera(self.address, None, reader, TIMEOUT_SECONDS, stop):
            if isinstance(item, Observation):
                reached = True
                yield item
            elif isinstance(item, Notice) and item.event != "gap":
                if not reached:
                    raise ScusumError(f"{item.reason}. Check its address and password, and that it is on.")
                self.warn(f"{item.event}: {item.reason}")
                yield item

    def _write_file(self, first: Observation, later: Iterator[Observation | Notice]) -> None:
        def slot(observation: Observation) -> int:
            return int((observation.time + TIME_TOLERANCE) * self.fps)

        before, path = self.seconds, self.folder / f"{self.files + 1:05d}.mkv"
        with replacing(path) as temporary, temporary.open("wb") as file, av.open(file, "w", "matroska") as container:
            stream = container.add_stream("ffv1", Fraction(self.fps))
            assert isinstance(stream, av.VideoStream)
            (stream.height, stream.width), stream.pix_fmt = np.asarray(first.picture).shape[:2], "bgr0"
            for item in itertools.chain([first], later):
                if isinstance(item, Notice):
                    break
                frame = av.VideoFrame.from_ndarray(np.asarray(item.picture), format="rgb24")
                frame.pts, frame.time_base = slot(item) - slot(first), 1 / Fraction(self.fps)
                container.mux(stream.encode(frame))
                self.seconds = before + (slot(item) - slot(first) + 1) / self.fps
                if self.done or self.seconds - before >= FILE_SECONDS:
                    break
            container.mux(stream.encode(None))
        self.files += 1
