"""One stream's recordings as a numbered sequence of observations."""

import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TypeVar, cast

import cv2
import numpy as np

from scusum.dates import Date
from scusum.errors import ScusumError
from scusum.sources.freezing import FreezeFinder
from scusum.sources.images.stacks import is_stack, read_stack
from scusum.sources.images.stills import read_images
from scusum.sources.observations import Cursor, Item, Notice, Observation
from scusum.sources.past import EARLIER_FRAMES, FramePast, RowPast
from scusum.sources.preprocessing import (
    MOTION_LAG,
    MeasuredPicture,
    Picture,
    Preprocessing,
    featureless,
    motion,
    prepare,
    visible_pixels,
)
from scusum.sources.previews import drawn
from scusum.sources.recording import End, Fault, Frame, FramePicker, Look, Read, Recording, Rest, Rows, Shown
from scusum.sources.tables.rows import read_rows
from scusum.sources.tables.watched_values import WatchedValues
from scusum.sources.video.decoding import Decoding, read_video
from scusum.sources.video.idling import Gate, Idling

# Failures closer together than this are one damaged stretch.
GAP_MERGING_SECONDS = 1.0
NO_SCALE = (
    "has float, signed or 32-bit pixels, which take their scale from the normal footage, and that has none such; "
    "train on pictures of the same kind"
)
Preview = Callable[[Picture, Preprocessing], Shown]
Seen = TypeVar("Seen")


def _rounded(times: np.ndarray) -> np.ndarray:
    """To microseconds, as `round` does it. NumPy's own differs where its product is a half."""
    rounded, halves = times.round(6), np.flatnonzero(times * 1e6 % 1 == 0.5)
    rounded[halves] = [round(each, 6) for each in times[halves].tolist()]
    return rounded


class StreamReader:
    def __init__(
        self,
        preprocessing: Preprocessing,
        cursor: Cursor | None = None,
        preview: Preview | None = None,
        decoder_threads: int = 1,
        hardware: str | None = None,
    ) -> None:
        cursor = cursor or Cursor()
        self.preprocessing, self.preview, self.decoding = preprocessing, preview, Decoding(decoder_threads, hardware)
        self.visible = visible_pixels(preprocessing)
        self.recording, self.index, self.time = cursor.recording, cursor.index, cursor.time
        self.checksum, self.freezes = cursor.checksum, FreezeFinder(cursor.stillness, self.visible)
        self.notes: deque[str] = deque(maxlen=20)
        """What was mended on the way."""
        self.sampler = FramePicker(preprocessing.fps, last_slot=cursor.last_slot)
        table = preprocessing.columns is not None
        self.frames, self.rows = FramePast([] if table else cursor.history), RowPast(cursor.history if table else [])
        self.sensors = WatchedValues(preprocessing, cursor.sensors)

    def idle_behind(self, gate: Gate, live: bool) -> None:
        self.decoding = replace(self.decoding, idling=Idling(gate, self._look, lambda: self.index, live))

    def expect_more(self, more: bool) -> None:
        """Whether another recording will follow the next one that is read."""
        if self.decoding.idling:
            self.decoding.idling.final = not more

    def cursor(self) -> Cursor:
        history = self.frames.saved() + self.rows.saved()
        place = self.recording, self.index, self.time, self.sampler.last_slot
        return Cursor(*place, self.checksum, history, stillness=self.freezes.stillness, sensors=self.sensors.saved())

    def read_all(self, recordings: Sequence[Recording]) -> Iterator[Item]:
        """From this reader's recording on, with a cursor before each."""
        for recording in recordings[self.recording :]:
            self.expect_more(self.recording + 1 < len(recordings))
            yield self.cursor()
            yield from self.read(recording)

    def read(self, recording: Recording) -> Iterator[Observation | Notice]:
        frames: Iterable[Read | Rows]
        if recording.kind == "table":
            frames = read_rows(recording, self.preprocessing.columns, self.notes.append)
        elif recording.kind == "images":
            frames = read_images(recording, self.sampler)
        elif is_stack(recording.paths[0]):
            frames = read_stack(recording, self.sampler)
        else:
            frames = read_video(recording, self.sampler, self.decoding)
        yield from self._finished(recording, self.observe(frames, recording.start))

    def read_in_bulk(self, recording: Recording) -> Iterator[Observation | Notice | Rows]:
        """For those who need no observation's past. A table's rows then come many at a time, at their file times."""
        if recording.kind != "table":
            return self.read(recording)
        rows = read_rows(recording, self.preprocessing.columns, self.notes.append)
        return self._finished(recording, self._observe(rows, recording.start, in_bulk=True))

    def _finished(self, recording: Recording, items: Iterator[Seen]) -> Iterator[Seen | Notice]:
        try:
            yield from items
        except ScusumError as error:
            reason = str(error).removeprefix(f"{recording.name}: ")
            yield Notice("gap", self.index, round(self.time, 6), reason, str(recording.name), recording.start)
        self.recording += 1

    def observe(self, frames: Iterable[Read | Rows], start: float = 0.0) -> Iterator[Observation | Notice]:
        """Continue the stream with frames whose own clock begins at `start`."""
        return cast(Iterator[Observation | Notice], self._observe(frames, start))

    def _watched(self, frames: Iterable[Read | Rows], origin: float, in_bulk: bool) -> Iterator[Read | Rows]:
        for frame in frames:
            for own in self.sensors.of(frame, origin) if isinstance(frame, Frame | Rows) else [frame]:
                yield from own.frames() if isinstance(own, Rows) and not in_bulk else [own]

    def _observe(
        self, frames: Iterable[Read | Rows], start: float, in_bulk: bool = False
    ) -> Iterator[Observation | Notice | Rows]:
        self.sampler.origin = origin = self.time - start
        last_fault, missing = -np.inf, False
        own: Date | None = None
        zero: Date | None = None
        for frame in self._watched(frames, origin, in_bulk) if self.preprocessing.columns else frames:
            if isinstance(frame, Frame) and isinstance(frame.content, MeasuredPicture) and not self.preprocessing.scale:
                frame = Fault(frame.time, NO_SCALE, frame.file, True, frame.zero)
            self.time = max(self.time, origin + frame.time)
            time, file_time = round(self.time, 6), round(frame.time, 6)
            if not isinstance(frame, End) and frame.zero is not own:
                own, zero = frame.zero, frame.zero and frame.zero.after(-origin)
            if self.sensors.meters and isinstance(frame, Frame) and np.isnan(np.asarray(frame.content)).all():
                # A meter's first reading was read, and is only what the next is measured from.
                self.index += 1
            elif isinstance(frame, Frame | Rest):
                observation = (
                    self._observation(frame, time, file_time) if isinstance(frame, Frame) else self._rest(frame, time)
                )
                observation.zero, observation.stillness = zero, self.freezes.stillness
                yield observation
                self.index += 1
                missing = False
            elif isinstance(frame, Rows):
                yield frame._replace(times=_rounded(frame.times))
                self.index += len(frame.times)
                missing = False
            elif isinstance(frame, Fault):
                if not (missing if frame.observation else frame.time - last_fault <= GAP_MERGING_SECONDS):
                    yield Notice("gap", self.index, time, frame.reason, frame.file, file_time, zero=zero)
                last_fault, missing = frame.time, frame.observation
                self.index += frame.observation

    def _look(self, picture: Picture, again: Callable[[], Picture] | None = None) -> Look:
        """A picture that can be had `again` is previewed only on demand."""
        pixels, preview = prepare(picture, self.preprocessing), self.preview
        if preview and again:
            return Look(pixels, lambda: drawn(preview(again(), self.preprocessing)))
        return Look(pixels, preview(picture, self.preprocessing) if preview else pixels)

    def _is_repeat(self, pixels: np.ndarray) -> bool:
        previous, self.checksum = self.checksum, zlib.crc32(pixels.data)
        # A covered lens gives identical frames too, and those are the very evidence that is wanted.
        return previous == self.checksum and not featureless(pixels, self.visible)

    def _rest(self, rest: Rest, time: float) -> Observation:
        self.index += rest.observations - 1
        self.frames.clear()
        self.freezes.see(rest.look.pixels, time)
        seen = self._is_repeat(rest.look.pixels), rest.look.picture
        return Observation(self.index, time, rest.file, round(rest.time, 6), None, *seen, rested=rest.observations)

    def _observation(self, frame: Frame, time: float, file_time: float) -> Observation:
        if isinstance(frame.content, np.ndarray):
            absent = {self.sensors.names[place]: cause for place, cause in (frame.causes or {}).items()} or None
            past = self.rows.advance(frame.content)
            return Observation(self.index, time, frame.file, file_time, frame.content, past=past, absent=absent)
        pixels, picture = self._look(frame.content)
        self.freezes.see(pixels, time)
        if self._is_repeat(pixels):
            return Observation(self.index, time, frame.file, file_time, None, True, picture)
        if self.preprocessing.view == "frame":
            return Observation(
                self.index, time, frame.file, file_time, pixels, False, picture, self.frames.advance(pixels)
            )
        whole = len(self.frames.greys) == EARLIER_FRAMES
        earlier = self.frames.advance(pixels)[-MOTION_LAG]
        values = motion(cv2.cvtColor(pixels, cv2.COLOR_RGB2GRAY), earlier) if whole else None
        return Observation(self.index, time, frame.file, file_time, values, False, picture)
