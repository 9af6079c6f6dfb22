"""An event on its way to one recipient."""

from dataclasses import dataclass
from pathlib import Path

from scusum.notify.target import KINDS
from scusum.runs.events import Record


@dataclass(eq=False)
class Notification:
    number: int | None
    """The event's place in events.jsonl, if it has one."""
    event: Record
    picture: Path | None
    posted: float
    held_for: float = 0.0
    """How long it waits to see whether later events make it needless."""
    fresh: bool = True
    """No attempt has failed since it was posted."""
    failures: int = 0
    """Attempts at this very message that failed. A recipient that is down does not count against it."""
    doubts: int = 0
    """Those of the failures in which it may have arrived."""

    @property
    def urgent(self) -> bool:
        return self.event["event"] in KINDS["alarms"]
