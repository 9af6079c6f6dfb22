"""The format of state.json: all that a resume needs."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

from scusum.detection.rule import RuleState
from scusum.runs.folder import STATE, STATE_VERSION
from scusum.sources.observations import Cursor, Position
from scusum.storage import read_document

# In place of a model's fingerprint, while a camera's first guard watches it.
GUARD = "first guard"


@dataclass
class Tally:
    observations: int = 0
    alarms: int = 0
    unread: int = 0
    """Stretches that could not be read: gaps, and outages of a live source."""
    repeats: int = 0
    dropped: int = 0
    freezes: int = 0
    seconds: float = 0.0
    refreshes: int = 0
    rested: int = 0
    """Of the observations, those that idling left undecoded."""
    routine: int = 0
    """Repeats that were recorded as routine. They are not among the alarms."""


@dataclass
class Absence:
    """Of one sensor."""

    cause: str
    rows: int = 0
    reported: bool = False
    run: int = 0
    """The latest rows in a row that went against what was last reported."""


@dataclass
class Sample:
    """The observations that are being gathered to learn from, between two indices."""

    kind: Literal["quiet", "changed"]
    start: int
    stop: int
    count: int = 0
    """The records in its file."""
    observed: int = 0
    left_out: list[tuple[int, int]] = field(default_factory=list)
    level_sums: list[float] = field(default_factory=list)
    findings: dict[str, int] = field(default_factory=dict)
    afresh: bool = False
    """Whether it takes the place of the stream's memory, and does not join it."""

    @property
    def file(self) -> str:
        return f"{self.kind}-{self.start}.sample"

    @property
    def result(self) -> str:
        return f"from-{self.kind}-{self.start}"


@dataclass
class Learning:
    learned: str = ""
    """The folder of what the stream has learned, if anything."""
    last: int = -1
    refreshed: int = 0
    """The indices of the last observation and of the last refresh."""
    quiet: Sample | None = None
    changed: Sample | None = None
    pending: Sample | None = None
    in_alarm: bool = False
    missed: list[str] = field(default_factory=list)
    announcements: list[dict[str, Any]] = field(default_factory=list)
    """Events that wait for the next observation, which gives them their place in time."""


@dataclass(frozen=True)
class Fingerprint:
    """Of all that one stream's statistics depend on, in parts, so that a difference can be named."""

    model: str
    changes: str
    calibration: str
    source: str
    input: str
    recordings: str
    recording_count: int


@dataclass
class StreamState:
    rule: RuleState = field(default_factory=lambda: RuleState([]))
    position: Position = field(default_factory=lambda: Position(Cursor()))
    tally: Tally = field(default_factory=Tally)
    starts: list[float] = field(default_factory=list)
    """The stream's time at the start of each recording so far."""
    evidence: list[float] = field(default_factory=list)
    scores: list[list[float]] = field(default_factory=list)
    """Only where the trace has them."""
    file: str = ""
    file_time: float = 0.0
    """Like the evidence, these are of the last observation that was scored."""
    repeating_since: float | None = None
    frozen: bool = False
    unscorable: bool = False
    absences: dict[str, Absence] = field(default_factory=dict)
    learning: Learning = field(default_factory=Learning)
    fingerprint: Fingerprint | None = None
    """None until the stream is first watched."""
    changes: list[str] = field(default_factory=list)
    rate: float | None = None
    ended: bool = False
    removed: bool = False

    @property
    def guarded(self) -> bool:
        return self.fingerprint is not None and self.fingerprint.model == GUARD


@dataclass
class SavedState:
    fingerprint: str = ""
    """Up to version 2, one covered the whole site."""
    streams: dict[str, StreamState] = field(default_factory=dict)
    trace_bytes: int = 0
    trace_scores: bool = False
    """Whether the trace has the columns of the scores. That is settled when the run begins."""
    events_bytes: int = 0
    new_events: str = ""
    """Lines that belong after `events_bytes`. They are saved here first, so they are never lost or doubled."""
    ending: str = "running"
    saved_at: float = 0.0
    trace_part: int = 1
    """The number that trace.csv will have in traces/."""
    part_ends: dict[int, float] = field(default_factory=dict)
    """The run's time at the end of each part that is kept."""
    part_start: float = 0.0
    trace_start: float = 0.0
    untraced: int = 0
    clock: float = 0.0
    """The run's time, by which its trace ages."""


def read_state(folder: Path, remedy: str = "Start again with --overwrite.") -> SavedState:
    return read_document(folder / STATE, SavedState, STATE_VERSION, remedy)
