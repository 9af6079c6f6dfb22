"""A camera's packets against the clock: how far their reader is behind, and how long it may leave them unread."""

import math
from dataclasses import dataclass

import av

# A read that took this long found nothing waiting.
WAITED_SECONDS = 0.02
# What is left unread must fit a socket's buffer, or the camera might drop frames.
MOST_UNREAD_BYTES = 48 << 10
BEFORE_KEY_SECONDS = 0.05


@dataclass
class Pace:
    """What a camera's connections and its reader tell each other."""

    gathering: float = 0.0
    """For this long packets may be left unread. Many at once cost much less than each by itself."""
    lag: float = 0.0
    """The seconds that the reader is behind."""


def _seconds(packet: av.Packet | str) -> float | None:
    if isinstance(packet, str) or packet.dts is None or not packet.time_base:
        return None
    return packet.dts * float(packet.time_base)


class Lag:
    """How much longer the packets have taken to deal with than they last, since none was waiting."""

    def __init__(self) -> None:
        self.due, self.stamp = math.inf, math.inf

    def after(self, packet: av.Packet | str, now: float, awaited: bool) -> float:
        if (stamp := _seconds(packet)) is not None:
            self.due, self.stamp = self.due + max(stamp - self.stamp, 0.0), stamp
        if awaited or self.due == math.inf:
            self.due = now
        return now - self.due


class Naps:
    """A camera's reader sleeps between key frames, since waking for each packet can cost more than decoding them."""

    def __init__(self) -> None:
        self.nap, self.bytes = 0.0, 0
        self.key, self.next_key, self.caught_up = math.inf, -math.inf, -math.inf

    def after(self, packet: av.Packet, waited: float, longest: float) -> float:
        """The seconds to sleep. It is awake when the next key frame is due, and never sleeps while it is behind."""
        if (stamp := _seconds(packet)) is None:
            return 0.0
        if packet.is_keyframe:
            interval = max(stamp - self.key, 0.0)
            self.nap = interval * MOST_UNREAD_BYTES / max(self.bytes, 1)
            self.key, self.next_key, self.bytes, self.caught_up = stamp, stamp + interval, 0, stamp
        self.bytes += packet.size
        if waited < WAITED_SECONDS or stamp < self.caught_up:
            return 0.0
        nap = max(min(self.nap, longest, self.next_key - stamp - BEFORE_KEY_SECONDS), 0.0)
        self.caught_up = stamp + nap
        return nap
