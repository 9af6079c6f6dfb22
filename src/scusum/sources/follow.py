"""A folder that a recorder is still writing to."""

import contextlib
import io
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import av

from scusum.errors import ScusumError
from scusum.sources.discovery import discover, natural_key
from scusum.sources.recording import Footage, Recording
from scusum.sources.stream import Item, Notice, Observation, StreamReader
from scusum.sources.truncation import awaits_index, is_streamable, is_truncated
from scusum.sources.video import decode, open_file

POLL_SECONDS = 0.5
# A finished-looking file that has not changed for this long is taken as finished.
SETTLED_SECONDS = 1.0


class _GrowingFile(io.RawIOBase):
    """At the end of the file, waits for more for as long as `more_may_come` says."""

    def __init__(self, path: Path, more_may_come: Callable[[], bool]) -> None:
        self.file, self.more_may_come = path.open("rb", buffering=0), more_may_come

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        while not (content := self.file.read(size)):
            if not self.more_may_come():
                return self.file.read(size)
        return content

    def close(self) -> None:
        self.file.close()


class Follower:
    """Reads what is there, then each file as it appears or grows. A file is finished once a later one exists."""

    def __init__(
        self,
        entries: Sequence[Footage],
        reader: StreamReader,
        timeout: float,
        stop: threading.Event,
        announce: Callable[[Notice], None],
        resume_at: str | None,
    ) -> None:
        self.entries, self.reader, self.timeout, self.stop, self.announce = entries, reader, timeout, stop, announce
        self.done: set[Recording] = set()
        self.last_change, self.offline, self.last_size = time.monotonic(), False, 0
        self.poll = POLL_SECONDS
        if resume_at is not None:
            from_start = self._unread()
            self.done = {each for each in from_start if natural_key(each.paths[0]) < natural_key(Path(resume_at))}

    def _unread(self) -> list[Recording]:
        recordings: list[Recording] = []
        began = time.thread_time()
        for entry in self.entries:
            # The folder may be empty or away for a while; lasting silence is reported as offline.
            with contextlib.suppress(ScusumError):
                recordings += [replace(each, paths=(path,)) for each in discover([entry]) for path in each.paths]
        # A folder of thousands of files is looked at less often, so that looking stays a small cost.
        self.poll = max(POLL_SECONDS, 20 * (time.thread_time() - began))
        return [recording for recording in recordings if recording not in self.done]

    def _wait(self, path: Path | None) -> None:
        """Sleep once, and report a recorder that has gone silent."""
        size = path.stat().st_size if path and path.exists() else 0
        if size != self.last_size:
            self.last_size, self.last_change = size, time.monotonic()
        if not self.offline and time.monotonic() - self.last_change > self.timeout:
            self.offline = True
            reason = f"nothing was written for {self.timeout:g} s"
            self.announce(Notice("offline", self.reader.index, round(self.reader.time, 6), reason))
        self.stop.wait(self.poll)

    def _is_last(self, recording: Recording) -> bool:
        return not self.stop.is_set() and self._unread()[-1:] == [recording]

    def _tail(self, recording: Recording) -> Iterator[Observation | Notice]:
        path = recording.paths[0]

        def more_may_come() -> bool:
            self._wait(path)
            return self._is_last(recording)

        try:
            with _GrowingFile(path, more_may_come) as file, open_file(file) as container:
                frames = decode(container, recording, self.reader.sampler, str(path))
                yield from self.reader.observe(frames, recording.start)
            reason = "the file is cut short" if is_truncated(path) else None
        except (av.FFmpegError, OSError):
            reason = "cannot be opened as video"
        if reason:
            yield Notice("gap", self.reader.index, round(self.reader.time, 6), reason, str(path))
        self.reader.recording += 1

    def _items(self, recording: Recording, last: bool) -> Iterator[Observation | Notice]:
        path = recording.paths[0]
        while last and path.is_file() and self._is_last(recording):
            if recording.kind == "video" and is_streamable(path):
                return self._tail(recording)
            settled = path.stat().st_size and time.time() - path.stat().st_mtime > SETTLED_SECONDS
            if settled and (recording.kind == "images" or (recording.kind == "video" and not awaits_index(path))):
                break
            self._wait(path)
        return self.reader.read(recording)

    def __iter__(self) -> Iterator[Item]:
        while not self.stop.is_set():
            if not (recordings := self._unread()):
                self._wait(None)
            for recording in recordings:
                yield replace(self.reader.cursor(), file=str(recording.paths[0]))
                for item in self._items(recording, recording is recordings[-1]):
                    if self.stop.is_set():
                        return
                    self.last_change = time.monotonic()
                    if self.offline:
                        self.offline = False
                        self.announce(Notice("online", item.index, item.time, "the recorder writes again"))
                    yield item
                self.done.add(recording)
