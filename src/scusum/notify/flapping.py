"""Telling people once of a stream that keeps going offline."""

from collections import defaultdict
from dataclasses import dataclass, field, replace

from scusum.notify.notification import Notification

# A stream flaps from this many outages in a window, until it has stayed one way for a while.
OUTAGES, WINDOW_SECONDS, STEADY_SECONDS = 3, 300.0, 120.0
# News of an outage waits this long, so that a stream that flaps fast gives no message but the one.
OUTAGE_SECONDS = 6.0
_CONNECTION = ("offline", "online")


@dataclass
class _Stream:
    offline: bool = False
    outages: list[float] = field(default_factory=list)
    last: Notification | None = None
    """While it flaps, the news of how it stands."""


class FlapDamping:
    def __init__(self) -> None:
        self.streams: dict[str, _Stream] = defaultdict(_Stream)

    def add(self, new: Notification, waiting: list[Notification]) -> None:
        """Put it among the `waiting`, in the place of those that it makes needless."""
        kind, name = new.event["event"], new.event["stream"]
        waiting.append(new)
        if kind not in _CONNECTION:
            return
        stream, now = self.streams[name], new.event["time"]
        if stream.last and self._steady(stream.last, new):
            stream.last, stream.outages = None, []
        # An offline event is repeated when its reason changes.
        if kind == "offline" and not stream.offline:
            stream.outages = [each for each in stream.outages[-OUTAGES:] if 0 <= now - each < WINDOW_SECONDS] + [now]
        stream.offline, new.held_for = kind == "offline", OUTAGE_SECONDS
        if len(stream.outages) >= OUTAGES:
            waiting[:] = [
                each for each in waiting if each.event["stream"] != name or each.event["event"] not in _CONNECTION
            ]
            if not stream.last:
                waiting.append(replace(new, event=new.event | {"event": "flapping"}, held_for=0.0))
            stream.last, new.held_for = new, STEADY_SECONDS
            waiting.append(new)

    def _steady(self, last: Notification, new: Notification) -> bool:
        """By either clock, since recordings and a resumed run's backlog are read faster than they happened."""
        return new.event["time"] - last.event["time"] > STEADY_SECONDS or new.posted > last.posted + STEADY_SECONDS

    def forget(self, name: str) -> None:
        self.streams.pop(name, None)
