"""The format of state.json: all that a resume needs."""

from dataclasses import dataclass, field

from scusum.detection.rule import RuleState
from scusum.sources.observations import Cursor, Position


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


@dataclass
class StreamState:
    rule: RuleState
    position: Position = field(default_factory=lambda: Position(Cursor()))
    tally: Tally = field(default_factory=Tally)
    starts: list[float] = field(default_factory=list)
    """The stream's time at the start of each recording so far."""
    evidence: list[float] = field(default_factory=list)
    file: str = ""
    file_time: float = 0.0
    """Like the evidence, these are of the last observation that was scored."""
    repeating_since: float | None = None
    frozen: bool = False
    unscorable: bool = False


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
