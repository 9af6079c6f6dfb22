"""What is where in a run folder."""

from pathlib import Path

from scusum.errors import ScusumError
from scusum.storage import file_name, fingerprint

RUN_VERSION = 1
# Version 2 adds the statistics of several signs, and version 3 gives each stream a fingerprint of its own.
STATE_VERSION = 3
EVENTS, TRACE, SUMMARY, STATE, REPORT = "events.jsonl", "trace.csv", "summary.json", "state.json", "report.html"
ALARMS, LEARNED, TRACES, OVERVIEW, DATES = "alarms", "learned", "traces", "overview.npz", "dates.jsonl"
OUTBOX, FOOTAGE, ROUTINE = "outbox.json", "footage.npz", "routine"
# These only show a run as it goes, and nothing is lost with them.
STATUS, LATEST, VIEWED = ".status.json", ".latest", ".viewed.json"


Number = int | str
"""An alarm's, from 1, or a routine event's, from R1. They count apart, so the nth alarm's folder is the nth."""


def routine_number(count: int) -> Number:
    return f"R{count}"


def ordinal(number: Number) -> int:
    return int(str(number).removeprefix("R"))


def alarm_folder(folder: Path, number: Number) -> Path:
    """For the run's alarm or routine event of this number. Streams' names stay out of paths."""
    return folder / (ALARMS if isinstance(number, int) else ROUTINE) / f"{ordinal(number):04d}"


def trace_part(folder: Path, number: int) -> Path:
    return folder / TRACES / f"{number:06d}.csv"


def stream_folder_name(stream: str) -> str:
    """The digest keeps names apart on a disk that ignores their case."""
    return f"{file_name(stream)}-{fingerprint(stream)[:6]}"


def learned_folder(folder: Path, stream: str) -> Path:
    return folder / LEARNED / stream_folder_name(stream)


def require_usable(folder: Path, resume: bool, overwrite: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise ScusumError(f"{folder}: is a file. Give a folder for the run.")
    present = {path.name for path in folder.glob("[!.]*")}
    if present and not overwrite and not (resume and STATE in present):
        going_on = "--resume to go on with it, " if STATE in present else ""
        raise ScusumError(f"{folder}: already exists and is not empty. Use {going_on}--overwrite, or another --out.")
