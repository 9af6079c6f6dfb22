"""Keeping a camera's first minutes as footage to train on.

It is stored without loss, at the rate that it is watched at and at a multiple of the networks' size. The networks then
train on the same pixels as they will get from the camera.
"""

import itertools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction
from pathlib import Path

import av
import numpy as np

from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.runs.status import ProgressWriter
from scusum.sources.discovery.probe import estimate
from scusum.sources.live.camera import Camera
from scusum.sources.live.certificates import Verification
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import SIZE, Picture, Preprocessing, prepare
from scusum.sources.previews import packed_preview
from scusum.sources.reader import StreamReader
from scusum.sources.recording import TIME_TOLERANCE, Footage, Recording
from scusum.storage import replacing
from scusum.training.cache import CACHE, cached

MOST_MULTIPLES = 4
# A stop loses only the file that was being written.
FILE_SECONDS = 30.0
USUAL_INPUT = Preprocessing()


class Recorder:
    def __init__(
        self,
        camera: Footage,
        folder: Path,
        checkpoints: Path,
        seconds: float,
        on_outage: Callable[[str | None], None],
        seen: Preprocessing = USUAL_INPUT,
        timeout: float = 10.0,
        verify: Verification = False,
        progress: ProgressWriter | None = None,
    ) -> None:
        """It goes on from what the folder already holds. `on_outage` is given None whenever frames begin to come."""
        self.camera, self.folder, self.wanted, self.on_outage = camera, folder, seconds, on_outage
        self.fps, self.crop, self.timeout, self.verify, self.pixels = seen.fps or 1.0, seen.crop, timeout, verify, 0
        self.seen, self.progress, self.cache = seen, progress, checkpoints / CACHE
        files = list(folder.glob("[!.]*.mkv"))
        self.seconds, self.files = (
            sum(estimate(Recording("video", (each,)), None).seconds for each in files),
            len(files),
        )

    def _kept_picture(self, picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
        """The whole picture, in a size that makes the part which the networks see a multiple of theirs."""
        (left, top, right, bottom), (height, width) = self.crop, picture.shape()
        self.pixels, rows, columns = height * width, height * (bottom - top), width * (right - left)
        across = min(max(columns // SIZE, 1), MOST_MULTIPLES)
        down = max(min(round(across * rows / columns), rows // SIZE, MOST_MULTIPLES), 1)
        size = (
            min(across * SIZE / (right - left), max(width, SIZE)),
            min(down * SIZE / (bottom - top), max(height, SIZE)),
        )
        if self.progress:
            doing = f"Recording {describe_seconds(self.wanted)} of what is normal"
            self.progress.show(doing, self.seconds / self.wanted, lambda: packed_preview(picture, self.seen).tobytes())
        return prepare(picture, preprocessing, round(size[0]), round(size[1]))

    @property
    def done(self) -> bool:
        return self.seconds >= self.wanted - 1 / self.fps

    def record(self, stop: threading.Event) -> None:
        if self.done:
            return
        items = self._items(stop)
        with ThreadPoolExecutor(1) as decoder:
            for first in items:
                if isinstance(first, Observation):
                    # Left to the end, decoding would be most of the wait for the camera's first guard.
                    recording = Recording("video", (self._write_file(first, items),))
                    decoder.submit(cached, recording, self.seen, self.cache, lambda: None)
                if self.done:
                    return
        if not stop.is_set():
            raise ScusumError("it serves a file that ends before the learning does. Download it, and give its path.")

    def _items(self, stop: threading.Event) -> Iterator[Observation | Notice]:
        reader, reached, well = StreamReader(Preprocessing(self.fps), preview=self._kept_picture), False, False
        for item in Camera(self.camera.path, self.camera.rate, reader, self.timeout, stop, self.verify):
            if isinstance(item, Observation):
                if not well:
                    self.on_outage(None)
                reached = well = True
                yield item
            elif isinstance(item, Notice) and item.event == "offline":
                if not reached:
                    raise ScusumError(f"{item.reason}. Check its address and password, and that it is on.")
                well = False
                self.on_outage(item.reason)
                yield item

    def _write_file(self, first: Observation, later: Iterator[Observation | Notice]) -> Path:
        def slot(observation: Observation) -> int:
            return int((observation.time + TIME_TOLERANCE) * self.fps)

        before, path = self.seconds, self.folder / f"{self.files + 1:05d}.mkv"
        with replacing(path) as temporary, temporary.open("wb") as file, av.open(file, "w", "matroska") as container:
            stream = container.add_stream("ffv1", rate := Fraction(self.fps).limit_denominator(1001))
            assert isinstance(stream, av.VideoStream)
            codec = stream.codec_context
            (codec.height, codec.width), codec.pix_fmt = np.asarray(first.picture).shape[:2], "bgr0"
            for item in itertools.chain([first], later):
                if isinstance(item, Notice):
                    break
                frame = av.VideoFrame.from_ndarray(np.asarray(item.picture), format="rgb24")
                frame.pts, frame.time_base = slot(item) - slot(first), 1 / rate
                container.mux(stream.encode(frame))
                self.seconds = before + (slot(item) - slot(first) + 1) / self.fps
                if self.done or self.seconds - before >= FILE_SECONDS:
                    break
            container.mux(stream.encode(None))
        self.files += 1
        return path
