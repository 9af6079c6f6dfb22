"""What a place that events are sent to must provide."""

from collections.abc import Sequence
from pathlib import Path

from scusum.runs.events import Record

KINDS = {
    "alarms": ("alarm", "renamed"),
    "clearings": ("cleared", "settled"),
    "outages": ("offline", "learning", "online", "absent", "present", "weakened", "trouble"),
    "gaps": ("gap",),
    **{kind: (kind,) for kind in ("trouble", "added", "removed", "restarted")},
}
STREAM_ENDS = ("removed", "restarted")
"""Events after which a stream is neither in alarm nor offline."""
TIMEOUT_SECONDS = 30.0
"""For a service to answer. A message that it is given too little time for would arrive several times."""


class Target:
    """One recipient."""

    title: str
    """For messages, and without any secret."""
    service: str
    checksum = ""
    """Tells it from the other recipients of its service. It is stored, and so is taken of no password."""
    first_of_entry = True
    kinds: Sequence[str]
    pictures = False
    for_people = False
    """People get a storm of events as one summary. Programs get every event."""

    def open(self, streams: Sequence[str], earlier: Sequence[Record], identity: str) -> None:
        """The run begins, or goes on after these events. The `identity` is this target's alone, in every resume."""

    def streams_changed(self, streams: Sequence[str]) -> None:
        """These are now the run's streams."""

    def notice(self, event: Record) -> None:
        """Every event, at once and from the detection loop, for a target that shows how things stand."""

    def tick(self) -> None:
        """The loop has come round."""

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        """One event or, for people, several to sum up. It may take its time, and raises NotDeliveredError."""
        raise NotImplementedError

    def send_test(self) -> None:
        raise NotImplementedError

    def close(self) -> None:
        """The run is over."""
