"""A camera's packets against the clock: how far their reader is behind, and how long it may leave them unread."""

import math
from dataclasses import dataclass

import av

# A read that took this long found nothing waiting.
WAITED_SECONDS = 0.02
# What is left unread must fit a socket's buffer, or the camera might drop frames.
MOST_UNREAD_BYTES = 48 << 10
BEFORE_KEY_SECONDS, LONGEST_NAP_SECONDS = 0.05, 0.8


@dataclass
class Pace:
    """What a camera's connections and its reader tell each other."""

    gathering: float = 0.0
    """For this long packets may be left unread. Many at once cost much less than each by itself."""
    lag: float = 0.0
    """The seconds that the reader is behind."""


def _seconds(packet: av.Packet | str) -> float | None:
    if isinstance(packet, str) or (stamp := packet.dts) is None or not (base := packet.time_base):
        return None
    return stamp * base.numerator / base.denominator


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
        self.nap, self.bytes, self.stamp = 0.0, 0, math.inf
        self.key, self.next_key = math.inf, -math.inf
        self.delay = -math.inf
        """From a packet's stamp to its arrival. It is taken anew after each key frame, as the clocks may drift."""

    def after(self, packet: av.Packet, now: float, waited: float, longest: float) -> float:
        """The seconds to sleep. It is awake when the next key frame is due, and never sleeps while it is behind."""
        if (stamp := _seconds(packet)) is None:
            return 0.0
        step, self.stamp = stamp - self.stamp, stamp
        if packet.is_keyframe:
            interval = max(stamp - self.key, 0.0)
            self.nap = min(interval * MOST_UNREAD_BYTES / max(self.bytes, 1), LONGEST_NAP_SECONDS)
            self.key, self.next_key, self.bytes = stamp, stamp + interval, 0
        if packet.is_keyframe or not 0 <= step < LONGEST_NAP_SECONDS:
            self.delay = -math.inf
        self.bytes += packet.size
        if self.delay == -math.inf and waited >= WAITED_SECONDS and step >= 0:
            self.delay = now - stamp
        if not now < stamp + step + self.delay:
            # The next packet may be there already.
            return 0.0
        return max(min(self.nap, longest, self.next_key + self.delay - now - BEFORE_KEY_SECONDS), 0.0)
