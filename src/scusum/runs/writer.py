"""The files of a run, written so that a kill at any moment loses nothing and repeats nothing."""

import json
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from pathlib import Path

from scusum.errors import ScusumError
from scusum.runs.events import Record
from scusum.runs.folder import ALARMS, EVENTS, REPORT, RUN_VERSION, STATE, STATE_VERSION, SUMMARY, TRACE, alarm_folder
from scusum.runs.state import SavedState, StreamState
from scusum.runs.summary import Summary
from scusum.runs.trace import HEADER
from scusum.storage import read_document, write_bytes, write_document, writing


class RunWriter:
    """Use it while holding the folder's lock."""

    def __init__(self, folder: Path, fingerprint: str, resume: bool) -> None:
        self.folder = folder
        if resume and (folder / STATE).exists():
            self.state = read_document(folder / STATE, SavedState, STATE_VERSION, "Start again with --overwrite.")
            if self.state.fingerprint != fingerprint:
                raise ScusumError(
                    f"{folder}: cannot be resumed: the site's models, settings or recordings have changed since it "
                    "began. Put them back, or start a new run."
                )
        else:
            self.state = SavedState(fingerprint)
            write_document(folder / STATE, self.state, STATE_VERSION)
            with writing(folder):
                shutil.rmtree(folder / ALARMS, ignore_errors=True)
                (folder / REPORT).unlink(missing_ok=True)
        for name, size in ((TRACE, self.state.trace_bytes), (EVENTS, self.state.events_bytes)):
            with writing(folder / name), (folder / name).open("ab") as file:
                if file.tell() < size:
                    raise ScusumError(f"{folder / name}: is shorter than the run left it. Restore it, or start again.")
                file.truncate(size)
        self._append(TRACE, "" if self.state.trace_bytes else HEADER)
        self._append(EVENTS, self.state.new_events)

    def _append(self, name: str, text: str, durable: bool = False) -> int:
        with writing(self.folder / name), (self.folder / name).open("ab") as file:
            file.write(text.encode())
            file.flush()
            if durable:
                os.fsync(file.fileno())
            return file.tell()

    def add_rows(self, rows: Sequence[str]) -> None:
        self._append(TRACE, "".join(rows))

    def commit(self, streams: Mapping[str, StreamState], events: Sequence[Record], summary: Summary) -> None:
        """Save the state that the rows so far and these new events lead to."""
        lines = "".join(json.dumps(event) + "\n" for event in events)
        sizes = self._append(TRACE, "", durable=True), self._append(EVENTS, "", durable=True)
        self.state = SavedState(self.state.fingerprint, dict(streams), *sizes, lines, summary.ending, time.time())
        write_document(self.folder / STATE, self.state, STATE_VERSION, indent=None)
        self._append(EVENTS, lines)
        write_document(self.folder / SUMMARY, summary, RUN_VERSION)

    def add_alarm_files(self, number: int, files: Mapping[str, bytes]) -> None:
        """The folder appears whole or not at all."""
        folder = alarm_folder(self.folder, number)
        partial = folder.with_name(f".partial-{folder.name}")
        with writing(folder):
            partial.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                write_bytes(partial / name, content)
            partial.rename(folder)
