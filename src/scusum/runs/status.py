"""What a running site tells its viewers beside the summary, and what they ask of it.

These files change every second, so they are not forced to disk, and a damaged one counts as missing.
"""

import json
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple

from scusum.runs.folder import LATEST, STATUS, VIEWED, Number, stream_folder_name

STATUS_VERSION = 1
# A run that has not reported for this long has stalled, and a viewer that has not asked for that long has left.
STALLED_SECONDS, VIEWED_SECONDS = 30.0, 10.0
MOST_VIEWED = 64
Phase = Literal["learning", "watching", "ended"]


class Outage(NamedTuple):
    """Why a stream is not being watched, and since when."""

    reason: str
    since: float
    learning: bool = False


@dataclass(frozen=True)
class Status:
    phase: Phase
    at: float
    statistics: dict[str, float] = field(default_factory=dict)
    """Each stream's largest."""
    gathering: list[Number] = field(default_factory=list)
    """The alarms and routine events whose footage is still to be saved."""
    evidence_at: dict[str, float] = field(default_factory=dict)
    """When each stream last gave usable evidence, if it has since this process began."""
    fresh_until: dict[str, float] = field(default_factory=dict)
    """For how long that vouches for a live stream."""
    outages: dict[str, Outage] = field(default_factory=dict)
    troubles: list[tuple[float, str]] = field(default_factory=list)
    """The site's latest, the newest first."""
    guarded: list[str] = field(default_factory=list)
    """The streams that a first guard watches."""


def _replace(path: Path, content: bytes) -> None:
    """Showing the run must never end it."""
    with suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        (temporary := path.with_name(f".partial-{path.name}")).write_bytes(content)
        temporary.replace(path)


def _read(path: Path) -> Any:
    with suppress(OSError, ValueError):
        return json.loads(path.read_bytes())
    return None


def write_status(folder: Path, status: Status) -> None:
    _replace(folder / STATUS, json.dumps({"format_version": STATUS_VERSION} | vars(status)).encode())


def read_status(folder: Path) -> Status | None:
    with suppress(TypeError, KeyError, AttributeError):
        fields = _read(folder / STATUS)
        fields["outages"] = {name: Outage(*each) for name, each in fields.get("outages", {}).items()}
        return Status(**fields) if fields.pop("format_version") == STATUS_VERSION else None
    return None


@contextmanager
def learning(folder: Path, streams: Sequence[str]) -> Iterator[dict[str, Outage]]:
    """Show these streams as learning, for as long as this process is; but for the outages put in what it yields."""
    done, outages = threading.Event(), dict[str, Outage]()

    def beat() -> None:
        while not done.is_set():
            write_status(folder, Status("learning", time.time(), dict.fromkeys(streams, 0.0), outages={**outages}))
            done.wait(1.0)

    (thread := threading.Thread(target=beat, daemon=True)).start()
    try:
        yield outages
    finally:
        done.set()
        thread.join()


def latest_picture(folder: Path, stream: str) -> Path:
    return folder / LATEST / f"{stream_folder_name(stream)}.jpg"


def write_latest(folder: Path, stream: str, seen: bytes | dict[str, float] | None, peaks: Sequence[float]) -> None:
    """`seen` is a JPEG or the sensors' values, and `peaks` are the statistic's most recent."""
    path = latest_picture(folder, stream)
    if isinstance(seen, bytes):
        _replace(path, seen)
    values = seen if isinstance(seen, dict) else {}
    _replace(path.with_suffix(".json"), json.dumps({"values": values, "peaks": [round(x, 2) for x in peaks]}).encode())


def read_latest(folder: Path, stream: str) -> tuple[dict[str, float], list[float]]:
    found = _read(latest_picture(folder, stream).with_suffix(".json")) or {}
    return found.get("values", {}), found.get("peaks", [])


def read_progress(folder: Path, stream: str) -> tuple[str, float] | None:
    """The present step of a stream's learning, and the share of it that is done."""
    with suppress(TypeError, KeyError):
        found = _read(latest_picture(folder, stream).with_suffix(".progress"))
        if found["share"] < 1 and time.time() - found["at"] < STALLED_SECONDS:
            return found["doing"], found["share"]
    return None


class ProgressWriter:
    """Shows viewers of a run how some streams' learning is going, at most once a second."""

    def __init__(self, folder: Path, streams: Sequence[str]) -> None:
        self.folder, self.streams, self.next = folder, streams, 0.0

    def show(self, doing: str, share: float, picture: Callable[[], bytes] | None = None) -> None:
        if (now := time.monotonic()) >= self.next or share >= 1:
            self.next = now + 1.0
            for name in self.streams:
                path, progress = latest_picture(self.folder, name), {"at": time.time(), "doing": doing, "share": share}
                if picture:
                    _replace(path, picture())
                _replace(path.with_suffix(".progress"), json.dumps(progress).encode())

    def show_training(self, step: int, steps: int, loss: float | None) -> None:
        self.show("Training its networks", step / steps)


def ask_for(folder: Path, streams: Sequence[str]) -> None:
    """Pictures are written often only for the streams that someone is looking at."""
    if folder.is_dir():
        _replace(folder / VIEWED, json.dumps({"at": time.time(), "streams": streams[:MOST_VIEWED]}).encode())


def asked_for(folder: Path) -> list[str] | None:
    """None if nobody is looking."""
    with suppress(TypeError, KeyError):
        if time.time() - (found := _read(folder / VIEWED))["at"] < VIEWED_SECONDS:
            return list(map(str, found["streams"][:MOST_VIEWED]))
    return None
