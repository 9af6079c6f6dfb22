"""What a place that events are sent to must provide."""

from collections.abc import Sequence
from pathlib import Path

from scusum.runs.events import Record

KINDS = {
    "alarms": ("alarm", "renamed"),
    "clearings": ("cleared", "settled"),
    "outages": ("offline", "online", "weakened"),
    "gaps": ("gap",),
}


class NotDeliveredError(Exception):
    """Its message is shown, so it holds no part of a URL."""

    def __init__(self, cause: str, final: bool = False) -> None:
        """It is `final` if trying again cannot help."""
        super().__init__(cause)
        self.final = final


class Target:
    title: str
    """For messages, and without any secret."""
    service: str
    kinds: Sequence[str]
    pictures = False
    for_people = False
    """People get a storm of events as one summary. Programs get every event."""

    def open(self, streams: Sequence[str], earlier: Sequence[Record]) -> None:
        """The run begins, or goes on after these events."""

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
