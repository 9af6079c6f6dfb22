"""A stream's memory of excursions that ended by themselves, and whether a new one only repeats them."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from scusum.detection.event import Event
from scusum.detection.evidence.interface import Box

# A repeat is never exact. It is news when it is so many times as tall, or as long, as any before it.
TALLER, LONGER = 1.25, 2.0


def _overlap(one: Box | None, other: Box | None) -> bool:
    if one is None or other is None:
        return one is other
    return min(one[2], other[2]) > max(one[0], other[0]) and min(one[3], other[3]) > max(one[1], other[1])


@dataclass(frozen=True)
class Kind:
    """What an event of `unknown` saw and where, as its user is told."""

    seen: str | None = None
    sensors: tuple[str, ...] | None = None
    box: Box | None = None

    @classmethod
    def of(cls, event: Event) -> "Kind":
        return cls(event.seen, event.sensors, event.box)

    def is_like(self, other: "Kind") -> bool:
        """On a sensor that they share, or the same thing in a place that they share."""
        if self.sensors and other.sensors:
            return not set(self.sensors).isdisjoint(other.sensors)
        return self.seen == other.seen and _overlap(self.box, other.box)


@dataclass(frozen=True)
class Episode:
    """One sign's excursion."""

    sign: int
    height: float
    """In deviations above the normal mean."""
    length: int
    box: Box | None = None

    def covers(self, other: "Episode") -> bool:
        same = self.sign == other.sign and _overlap(self.box, other.box)
        return same and other.height <= TALLER * self.height and other.length <= LONGER * self.length


@dataclass
class Memory:
    episodes: list[Episode] = field(default_factory=list)
    present: dict[int, Episode] = field(default_factory=dict)
    raised: list[int] = field(default_factory=list)
    told: bool = False
    """Whether the present excursion has been recorded as routine."""

    def observe(self, levels: np.ndarray, moving: np.ndarray, raised: np.ndarray, showing: np.ndarray) -> None:
        for sign in [each for each in self.present if not moving[each]]:
            ended = self.present.pop(sign)
            if sign in self.raised:
                self.episodes.append(ended)
        for sign in np.flatnonzero(moving).tolist():
            before = self.present.get(sign, Episode(sign, 0.0, 0))
            height, length = max(before.height, float(levels[sign])), before.length + int(showing[sign])
            self.present[sign] = Episode(sign, height, length)
        self.raised = [each for each in self.present if raised[each] or each in self.raised]

    def repeats(self, kind: Kind, confirmed: Sequence[Kind]) -> bool:
        known = (any(each.covers(self.present[sign]) for each in self.episodes) for sign in self.raised)
        return bool(self.raised) and all(known) and not any(map(kind.is_like, confirmed))
