"""A folder that a recorder or a logger is still writing to."""

import contextlib
import io
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import av

from scusum.durations import describe_seconds
from scusum.sources.discovery.file_kinds import head_of
from scusum.sources.discovery.overlaps import overlaps_of
from scusum.sources.discovery.recordings import recording_of
from scusum.sources.discovery.repeated_hour import ENDING_BYTES, Ending
from scusum.sources.images.stacks import is_stack
from scusum.sources.live.backlog import Backlog, became, final_name
from scusum.sources.live.growing_table import GrowingTables
from scusum.sources.live.rotation import last_bookmark
from scusum.sources.named_dates import plain_name
from scusum.sources.observations import Cursor, Item, Notice, Observation, Position
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage, Recording
from scusum.sources.tables.text import looks_like_text
from scusum.sources.video.decoding import Decoding, decode, open_file
from scusum.sources.video.segments import is_segment
from scusum.sources.video.truncation import awaits_index, is_streamable, is_truncated

POLL_SECONDS = 0.5
# A finished-looking file that has not changed for this long is taken as finished.
SETTLED_SECONDS = 1.0


class _GrowingFile(io.RawIOBase):
    """At the end of the file, waits for more for as long as `more_may_come` says."""

    def __init__(self, path: Path, more_may_come: Callable[[], bool]) -> None:
        self.file, self.more_may_come = path.open("rb", buffering=0), more_may_come
        self.path, self.ending, self.finished, self.overwritten = path, b"", False, False

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        content = b""
        while not self.overwritten and not (content := self.file.read(size)) and not self.finished:
            self.finished = not self.more_may_come()
            self.overwritten = Ending(self.file.tell(), self.ending).is_gone(self.path)
        self.ending = (self.ending + content[-ENDING_BYTES:])[-ENDING_BYTES:]
        return content

    def close(self) -> None:
        self.file.close()


def _moved(cursor: Cursor, entries: Sequence[Footage]) -> Cursor:
    """A table's bookmark holds wherever its folder has been moved to."""
    if not (cursor.bookmark and cursor.file) or (path := Path(cursor.file)).exists():
        return cursor
    homes = ((Path(entry.path), own) for own in (path, *path.parents) for entry in entries)
    found = (home / path.relative_to(own) for home, own in homes if home.name == own.name)
    return replace(cursor, file=str(next(found, path)))


class Follower:
    """Reads what is there, then each file as it appears or grows. A file is finished once a later one exists."""

    def __init__(
        self,
        entries: Sequence[Footage],
        reader: StreamReader,
        timeout: float,
        stop: threading.Event,
        announce: Callable[[Notice], None],
        position: Position,
        normal_table: Recording | None = None,
    ) -> None:
        self.reader, self.timeout, self.stop, self.announce = reader, timeout, stop, announce
        position = replace(position, cursor=_moved(position.cursor, entries))
        self.position, self.resume_at = position, Path(position.cursor.file) if position.cursor.file else None
        self.backlog = Backlog(entries, reader.preprocessing.columns is not None, position.cursor)
        self.last_change, self.offline, self.last_size = time.monotonic(), False, 0
        self.poll = POLL_SECONDS
        reader.expect_more(True)
        self.previous: Recording | None = None
        self.tables = GrowingTables(reader, normal_table, position, self._hear)
        self.heard_at = self.last_change

    def _hear(self) -> None:
        self.heard_at = self.last_change = time.monotonic()
        self.tables.problem = ""

    def _unread(self) -> list[Recording]:
        began = time.thread_time()
        recordings = self.backlog.unread()
        # A folder of thousands of files is looked at less often, so that looking stays a small cost.
        self.poll = max(POLL_SECONDS, min(20 * (time.thread_time() - began), self.timeout / 2))
        return recordings

    def _wait(self, path: Path | None) -> None:
        """Sleep once, and report a recorder that has gone silent."""
        with contextlib.suppress(OSError):
            if path and (size := path.stat().st_size) != self.last_size:
                self.last_size, self.last_change = size, time.monotonic()
        now, patience = time.monotonic(), max(self.timeout, self.tables.rows.patience)
        # A slow logger is not late before its next row is due.
        self.last_change = max(self.last_change, min(now, self.heard_at + patience - self.timeout))
        if not self.offline and now - self.last_change > self.timeout:
            self.offline, silence = True, describe_seconds(patience)
            reason = (
                f"no row was written for {silence}" if self.backlog.tables else f"nothing was written for {silence}"
            )
            self.announce(self._notice("offline", self.tables.problem or reason))
        self.stop.wait(self.poll)

    def _notice(self, event: Literal["gap", "offline", "online"], reason: str, file: str | None = None) -> Notice:
        """Never dated before what was read already, as a resumed reader is at first."""
        time = max(round(self.reader.time, 6), self.position.time)
        return Notice(event, max(self.reader.index, self.position.index), time, reason, file)

    def _tail(self, recording: Recording) -> Iterator[Observation | Notice]:
        path, status = recording.paths[0], None
        name, zero, file = final_name(path), self.reader.time - recording.start, None

        def more_may_come() -> bool:
            self._wait(path if path.exists() else name)
            # An empty listing is a share that is away, which does not finish the file.
            last = self._unread()[-1:]
            return not self.stop.is_set() and all(became(path, each.paths[0]) for each in last)

        # A file that grows is not waited for by reading ahead.
        idling = self.reader.decoding.idling and replace(self.reader.decoding.idling, live=True)
        decoding = Decoding(hardware=self.reader.decoding.hardware, idling=idling, in_runs=False)
        try:
            with _GrowingFile(path, more_may_come) as file, open_file(file, decoding.hardware) as container:
                try:
                    frames = decode(container, recording, self.reader.sampler, str(name), decoding=decoding)
                    yield from self.reader.observe(frames, recording.start)
                finally:
                    status = os.fstat(file.file.fileno())
            cut = not file.overwritten and any(is_truncated(each) for each in {path, name} if each.exists())
            reason = "the file is cut short" if cut else None
        except (av.FFmpegError, OSError):
            reason = "cannot be opened as video"
        if reason:
            yield Notice("gap", self.reader.index, round(self.reader.time, 6), reason, str(name))
        self.reader.recording += 1
        if file and file.overwritten:
            self.backlog.read_again(path)
        else:
            self.backlog.finish(recording, self.reader.time - zero, status)

    def _grow(self, recording: Recording) -> Iterator[Item]:
        path = recording.paths[0]

        def more_may_come() -> bool:
            self._wait(None)
            return not self.stop.is_set() and all(became(path, each.paths[0]) for each in self._unread()[-1:])

        # One that is added to again, as in a repeated hour, goes on from its own last row.
        logs, before = self.backlog.logs, self.previous and self.previous.paths[0]
        if before:
            self.tables.mark = logs.get(path) or logs.get(before) or last_bookmark(before)
        self.backlog.begin_log(path)
        self.previous = recording
        yield from self.tables.follow(recording, more_may_come)
        logs[path] = self.tables.mark
        self.reader.recording += 1
        self.backlog.finish(recording, self.tables.seconds)

    def _grows(self, recording: Recording) -> bool:
        """Whether it is a table that can be read before it is finished."""
        path = recording.paths[0]
        # Rows that were counted in the finished file are counted so again.
        counted = self.resume_at and became(self.resume_at, path) and self.position.taken
        if recording.kind != "table" or counted or path != final_name(path) or path != plain_name(path)[0]:
            return False
        return bool(head := head_of(path)) and looks_like_text(head.rstrip(b"\0") or head)

    def _read(self, recording: Recording) -> Iterator[Observation | Notice]:
        zero = self.reader.time - recording.start
        yield from self.reader.read(recording)
        self.backlog.finish(recording, self.reader.time - zero)

    def _items(self, recording: Recording, last: bool) -> Iterator[Observation | Notice] | None:
        """None if the file cannot be read yet, or not under this name."""
        path = recording.paths[0]
        if not os.path.lexists(path):
            others = [each.paths[0] for each in self._unread()]
            # A file that was deleted unread is a gap; one that was renamed, or whose share is away, will be back.
            deleted = others and not any(self.backlog.renamed(path, other) for other in others)
            return self._read(recording) if deleted else None
        if not last:
            return self._read(recording)
        with contextlib.suppress(OSError):
            # A segment or a stack of pictures is read only once it is whole.
            piece = recording.kind == "images" or is_segment(head_of(path)) or is_stack(path)
            if recording.kind == "video" and not piece and is_streamable(path):
                return self._tail(recording)
            settled = path.stat().st_size and time.time() - path.stat().st_mtime > SETTLED_SECONDS
            whole = not is_truncated(path) if piece else recording.kind == "video" and not awaits_index(path)
            if settled and whole and path == final_name(path):
                return self._read(recording)
        return None

    def _overlap(self, recording: Recording) -> float:
        if self.resume_at and became(self.resume_at, recording.paths[0]):
            return self.position.cursor.overlap
        if recording.paths[0] in self.backlog.already_read:
            return self.backlog.already_read[recording.paths[0]]
        return overlaps_of([self.previous, recording])[1] if self.previous else 0.0

    def _cursor(self, path: Path, overlap: float) -> Cursor:
        resumed, self.resume_at = self.resume_at, None
        if resumed and became(resumed, path):
            return self.position.cursor
        if resumed:
            self.reader.index = max(self.position.index, self.reader.index + self.position.taken)
            self.reader.time = max(self.reader.time, self.position.time + 1 / (self.reader.preprocessing.fps or 1))
            reason = "the file was deleted while detection was not running, so footage may be unread"
            self.announce(self._notice("gap", reason, str(resumed)))
        return replace(self.reader.cursor(), file=str(final_name(path)), overlap=overlap, by_name=self.backlog.by_name)

    def __iter__(self) -> Iterator[Item]:
        for item in self._all():
            if self.stop.is_set():
                return
            if not isinstance(item, Cursor):
                self._hear()
                if self.offline:
                    self.offline = False
                    self.announce(self._notice("online", "the recorder writes again"))
            yield item

    def _all(self) -> Iterator[Item]:
        if self.resume_at and self.position.cursor.bookmark:
            path, self.resume_at = self.resume_at, None
            yield from self._grow(recording_of(self.backlog.entries[self.backlog.resume_entry], "table", [path], []))
        while not self.stop.is_set():
            if not (recordings := self._unread()):
                self._wait(None)
            for recording in recordings:
                if (last := recording is recordings[-1]) and self._grows(recording):
                    # Its own cursors come with its rows. This one only says if the file before it is gone.
                    self._cursor(recording.paths[0], 0.0)
                    yield from self._grow(recording)
                    break
                if self._items(recording, last) is None:
                    if recording.kind == "table" and head_of(recording.paths[0]):
                        self.tables.problem = f"{recording.name.name} can be read only once a later file exists"
                    self._wait(recording.paths[0])
                    break
                # One that seems to hold nothing new may still be growing.
                overlap = 0.0 if (found := self._overlap(recording)) == math.inf and last else found
                if overlap == math.inf:
                    self.backlog.finish(recording)
                    continue
                if (items := self._items(replace(recording, start=recording.start + overlap), last)) is None:
                    break
                self.previous = recording
                yield self._cursor(recording.paths[0], overlap)
                yield from items
