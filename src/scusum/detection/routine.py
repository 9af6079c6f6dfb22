"""A stream's memory of excursions that ended by themselves, and whether a new one only repeats them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from scusum.detection.event import Event
from scusum.detection.evidence.interface import Box
from scusum.detection.evidence.regions import nearby_largest
from scusum.detection.members import Members
from scusum.readings import PLACES

# A repeat is never exact. It is news when it is so many times as tall, or as long, as any before it.
TALLER, LONGER = 1.25, 2.0
# In observations. How long a briefer one lasts is mostly chance.
LEAST_LENGTH = 16
# An episode is forgotten when it has not come again in so many of the times allowed for a false alarm.
REMEMBERED_FOR = 2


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
    """Of one sign."""

    sign: int
    limit: float
    """In deviations above the normal mean: the height up to which another is no taller."""
    length: int
    places: list[int] = field(default_factory=list)
    last_seen: int = 0

    def ended(self, index: int) -> "Episode":
        return replace(self, length=max(self.length, LEAST_LENGTH), last_seen=index)


class Raised(NamedTuple):
    """One sign whose statistic is raised, at one observation."""

    sign: int
    level: float
    limit: float
    """What another excursion must exceed to be clearly taller than this level."""
    onset: int
    lasting: bool
    """Whether it has not yet begun to clear."""
    places: Sequence[int] = ()


def raised_signs(members: Members, signs: np.ndarray, levels: np.ndarray, places: int = 1) -> Iterator[Raised]:
    """For each member: its sign and its level. With several `places`, the members run through them in turn."""
    raised = np.flatnonzero(members.raised)
    for sign in np.unique(signs[raised]).tolist():
        own = raised[signs[raised] == sign]
        level, onset, lasting = (
            float(levels[own].max()),
            int(members.onset_index[own].max()),
            members.recovery[own] == 0,
        )
        yield Raised(sign, level, TALLER * level, onset, bool(lasting.any()), (own % places).tolist() * (places > 1))


@dataclass(frozen=True)
class Excursion:
    """What one sign has done since its statistic was raised."""

    onset: int
    height: float
    episode: Episode
    """What it would be remembered as."""

    def lies_within(self, episode: Episode) -> bool:
        own = self.episode
        return own.sign == episode.sign and self.height <= episode.limit and own.length <= LONGER * episode.length


@dataclass
class Memory:
    episodes: list[Episode] = field(default_factory=list)
    present: dict[int, Excursion] = field(default_factory=dict)
    signs: int = 0
    """Of the calibration that it was made under."""
    told: bool = False
    """Whether the present excursion has been recorded as routine."""
    barred: list[int] = field(default_factory=list)
    """The present signs that are not to be remembered."""

    def observe(self, index: int, raised: Sequence[Raised], barred: bool, run_length: float) -> None:
        """What is `barred` at any time, such as tampering, is never remembered."""
        signs = {each.sign for each in raised}
        for sign in [each for each in self.present if each not in signs]:
            ended = self.present.pop(sign)
            if not (barred or sign in self.barred):
                self._join(ended, index)
        self.barred = [*signs] if barred else [each for each in self.barred if each in signs]
        if signs - self.present.keys():
            self.episodes = [each for each in self.episodes if index - each.last_seen <= REMEMBERED_FOR * run_length]
        for sign, level, limit, onset, lasting, places in raised:
            before = self.present.get(sign) or Excursion(onset, level, Episode(sign, limit, 0))
            length = max(index + 1 - before.onset if lasting else 0, before.episode.length)
            episode = Episode(sign, max(before.episode.limit, limit), length, sorted({*before.episode.places, *places}))
            self.present[sign] = Excursion(before.onset, max(before.height, level), episode)

    def _join(self, ended: Excursion, index: int) -> None:
        """A repeat keeps what it repeats in memory. It adds nothing, or a fault could grow by small steps unseen."""
        if repeated := self._repeated(ended):
            self.episodes = [replace(each, last_seen=index) if each in repeated else each for each in self.episodes]
        else:
            self.episodes.append(ended.episode.ended(index))

    def _repeated(self, excursion: Excursion) -> list[Episode]:
        """The episodes that are as tall and as long, if between them they were in or beside all of its places."""
        alike, places = list(filter(excursion.lies_within, self.episodes)), excursion.episode.places
        if not (alike and places):
            return alike
        marks = np.zeros((len(alike), PLACES**2), bool)
        for own, episode in zip(marks, alike, strict=True):
            own[episode.places] = True
        near = nearby_largest(marks.reshape(-1, PLACES, PLACES)).reshape(len(alike), -1)[:, places]
        return [each for each, own in zip(alike, near, strict=True) if own.any()] if near.any(0).all() else []

    def repeats(self) -> bool:
        """Whether all of the present excursion has been seen before."""
        # A stream stays raised for a little after the last of its signs has cleared.
        return bool(self.present or self.told) and all(map(self._repeated, self.present.values()))
