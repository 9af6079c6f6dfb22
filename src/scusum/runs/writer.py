"""The files of a run, written so that a kill at any moment loses nothing and repeats nothing."""

import json
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from scusum.errors import ScusumError
from scusum.runs import folder as files
from scusum.runs.calendar import Calendar
from scusum.runs.events import Record
from scusum.runs.folder import EVENTS, STATE, STATE_VERSION, TRACE, alarm_folder, trace_part
from scusum.runs.series import Overview
from scusum.runs.state import SavedState, StreamState
from scusum.runs.summary import Summary
from scusum.runs.trace import HEADER, HEADER_WITH_SCORES
from scusum.storage import write_bytes, write_document, writing

# The overview is saved when this many bytes of trace have come after it.
OVERVIEW_BYTES = 16 << 20


class RunWriter:
    """Use it while holding the folder's lock. A call that failed for want of room may be made again."""

    def __init__(self, folder: Path, earlier: SavedState | None, pairs: int, scores: bool = False) -> None:
        """Without an `earlier` state, a new run takes the folder, and `scores` says if its trace has them."""
        self.folder, self.state = folder, earlier or SavedState(trace_scores=scores)
        if earlier is None:
            with writing(folder):
                for name in (STATE, files.OVERVIEW, files.REPORT, files.DATES, files.OUTBOX):
                    (folder / name).unlink(missing_ok=True)
                for name in (files.ALARMS, files.ROUTINE, files.LEARNED, files.TRACES, files.LATEST):
                    shutil.rmtree(folder / name, ignore_errors=True)
            write_document(folder / STATE, self.state, STATE_VERSION)
        if (moved := trace_part(folder, self.state.trace_part)).exists():
            # The process ended between moving the trace and saving the state that says so.
            moved.replace(folder / TRACE)
        for name, size in ((TRACE, self.state.trace_bytes), (EVENTS, self.state.events_bytes)):
            with writing(folder / name), (folder / name).open("ab") as file:
                if file.tell() < size:
                    raise ScusumError(f"{folder / name}: is shorter than the run left it. Restore it, or start again.")
                file.truncate(size)
        self.trace_bytes, self.events_bytes, self.unsaved = self.state.trace_bytes, self.state.events_bytes, ""
        self.add_rows([])
        self.events_bytes = self._append(EVENTS, self.events_bytes, self.state.new_events)
        self.overview, self.overview_bytes = Overview(folder, pairs), self.trace_bytes
        self.calendar = Calendar(folder)

    def _append(self, name: str, size: int, text: str, durable: bool = False) -> int:
        """After the first `size` bytes, which are all that is known to be whole."""
        with writing(self.folder / name), (self.folder / name).open("ab") as file:
            if file.tell() > size:
                file.truncate(size)
            written = file.write(text.encode())
            file.flush()
            if durable:
                os.fsync(file.fileno())
        return size + written

    def add_rows(self, rows: Sequence[str]) -> None:
        header = HEADER_WITH_SCORES if self.state.trace_scores else HEADER
        self.trace_bytes = self._append(TRACE, self.trace_bytes, header * (not self.trace_bytes) + "".join(rows))

    def add_events(self, events: Sequence[Record]) -> None:
        self.unsaved += "".join(json.dumps(event) + "\n" for event in events)

    def commit(self, streams: Mapping[str, StreamState], summary: Summary) -> None:
        """Save the state that the rows and events so far lead to."""
        self.calendar.save()
        for name, size in ((TRACE, self.trace_bytes), (EVENTS, self.events_bytes)):
            self._append(name, size, "", durable=True)
        self.state = replace(
            self.state,
            streams=dict(streams),
            trace_bytes=self.trace_bytes,
            events_bytes=self.events_bytes,
            new_events=self.unsaved,
            ending=summary.ending,
            saved_at=time.time(),
        )
        write_document(self.folder / STATE, self.state, STATE_VERSION, indent=None)
        self.events_bytes, self.unsaved = self._append(EVENTS, self.events_bytes, self.unsaved), ""
        write_document(self.folder / files.SUMMARY, summary, files.RUN_VERSION)

    def save_overview(self, always: bool = False) -> None:
        """Only right after a commit."""
        if always or self.trace_bytes - self.overview_bytes > OVERVIEW_BYTES:
            self.overview.save(self.state.trace_part, self.trace_bytes)
            self.overview_bytes = self.trace_bytes

    def begin_trace_part(self, now: float) -> None:
        """Move trace.csv into traces/. Only right after a commit."""
        state, part = self.state, trace_part(self.folder, self.state.trace_part)
        ends = state.part_ends | {state.trace_part: now}
        following = replace(state, trace_part=state.trace_part + 1, part_ends=ends, part_start=now, trace_bytes=0)
        with writing(part):
            part.parent.mkdir(exist_ok=True)
            (self.folder / TRACE).rename(part)
            try:
                write_document(self.folder / STATE, following, STATE_VERSION, indent=None)
            except ScusumError:
                part.rename(self.folder / TRACE)
                raise
        self.state, self.trace_bytes = following, 0
        self.add_rows([])
        self.overview.save(following.trace_part, 0)
        self.overview_bytes = 0

    def add_alarm_files(self, number: files.Number, contents: Mapping[str, bytes]) -> None:
        """The folder appears whole or not at all."""
        folder = alarm_folder(self.folder, number)
        partial = folder.with_name(f".partial-{folder.name}")
        with writing(folder):
            partial.mkdir(parents=True, exist_ok=True)
            for name, content in contents.items():
                write_bytes(partial / name, content)
            partial.rename(folder)
