"""The files of a run, written so that a kill at any moment loses nothing and repeats nothing."""

import json
import os
import shutil
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scusum.errors import ScusumError
from scusum.monitor.explanation import Explanation
from scusum.monitor.ledger import Record, StreamState, Tally
from scusum.monitor.trace import HEADER
from scusum.storage import read_document, write_bytes, write_document, writing

RUN_VERSION = 1
EVENTS, TRACE, SUMMARY, STATE, REPORT = "events.jsonl", "trace.csv", "summary.json", "state.json", "report.html"
ALARMS = "alarms"


@dataclass
class StreamSummary(Tally):
    changes: list[str] = field(default_factory=list)
    rate: float | None = None


@dataclass
class Summary:
    site: str
    complete: bool
    ending: str
    """One of: running, finished, first alarm, interrupted."""
    live: bool
    streams: dict[str, StreamSummary]
    calibration: Explanation

    def by_urgency(self) -> list[tuple[str, StreamSummary]]:
        """Streams with alarms first, then those with trouble, then the rest in the site's order."""
        return sorted(self.streams.items(), key=lambda each: (not each[1].alarms, not each[1].unread + each[1].freezes))

    def coverage(self, name: str) -> str:
        stream = self.streams[name]
        troubles = [f"{stream.unread} unread stretch{'es' * (stream.unread > 1)}"] * bool(stream.unread)
        troubles += [f"{stream.dropped:,} frames dropped"] * bool(stream.dropped) + ["froze"] * bool(stream.freezes)
        return ", ".join(troubles) or ("all read" if self.ending == "finished" else "read until the stop")


@dataclass
class SavedState:
    fingerprint: str
    streams: dict[str, StreamState] = field(default_factory=dict)
    trace_bytes: int = 0
    events_bytes: int = 0
    new_events: str = ""
    """Lines that belong after `events_bytes`. They are saved here first, so they are never lost or doubled."""
    ending: str = "running"
    saved_at: float = 0.0


def read_summary(folder: Path) -> Summary:
    return read_document(folder / SUMMARY, Summary, RUN_VERSION, "Give a folder that `scusum detect` wrote.")


def saved_rates(folder: Path) -> dict[str, float | None]:
    """Each stream's rate in the run that this folder holds, if it holds one."""
    try:
        return {name: stream.rate for name, stream in read_summary(folder).streams.items()}
    except ScusumError:
        # The summary is written again from the state, which has checks of its own.
        return {}


def read_events(folder: Path) -> list[Record]:
    try:
        return [json.loads(line) for line in (folder / EVENTS).read_bytes().split(b"\n")[:-1]]
    except (OSError, ValueError):
        raise ScusumError(f"{folder / EVENTS}: is missing or damaged. Restore it, or detect again.") from None


def excerpt_folder(folder: Path, number: int) -> Path:
    """For the run's alarm of this number, from 1. Streams' names stay out of paths."""
    return folder / ALARMS / f"{number:04d}"


def require_usable(folder: Path, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise ScusumError(f"{folder}: is a file. Give a folder for the run.")
    present = {path.name for path in folder.glob("[!.]*")}
    if present and not overwrite and not (resume and STATE in present):
        going_on = "--resume to go on with it, " if STATE in present else ""
        raise ScusumError(f"{folder}: already exists and is not empty. Use {going_on}--overwrite, or another --out.")


class RunWriter:
    """Use it while holding the folder's lock."""

    def __init__(self, folder: Path, fingerprint: str, resume: bool) -> None:
        self.folder = folder
        if resume and (folder / STATE).exists():
            self.state = read_document(folder / STATE, SavedState, RUN_VERSION, "Start again with --overwrite.")
            if self.state.fingerprint != fingerprint:
                raise ScusumError(
                    f"{folder}: cannot be resumed: the site's models, settings or recordings have changed since it "
                    "began. Put them back, or start a new run."
                )
        else:
            self.state = SavedState(fingerprint)
            write_document(folder / STATE, self.state, RUN_VERSION)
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
        write_document(self.folder / STATE, self.state, RUN_VERSION, indent=None)
        self._append(EVENTS, lines)
        write_document(self.folder / SUMMARY, summary, RUN_VERSION)

    def add_excerpt(self, number: int, files: Mapping[str, bytes]) -> None:
        """The folder appears whole or not at all."""
        folder = excerpt_folder(self.folder, number)
        partial = folder.with_name(f".partial-{folder.name}")
        with writing(folder):
            partial.mkdir(parents=True, exist_ok=True)
            for name, content in files.items():
                write_bytes(partial / name, content)
            partial.rename(folder)
