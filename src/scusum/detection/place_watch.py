"""A statistic for each place of each sign, and which of their crossings are news."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from scusum.detection.evidence.interface import STAYED, Box, Finding, InPlaces
from scusum.detection.evidence.regions import WHOLE_BOX, box_of, connected, marks_of, nearby_largest, place_of
from scusum.detection.evidence.stays import FINE, LOOKS, Stays, difference
from scusum.detection.evidence.unknown import UnknownChange
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.members import Members
from scusum.detection.routine import Raised, raised_signs
from scusum.readings import PLACES

# A thing takes its statistic along by up to this many places a frame, and what lies that close to it is the same thing.
REACH = 2
# For this many observations after an alarm, what crosses within its box is the same event, and anything else waits.
UNFOLDING = 16
COUNT = PLACES**2
_OFFSETS = np.arange(-REACH, REACH + 1)
_NEAR = np.clip(np.arange(PLACES)[:, None] + _OFFSETS, 0, PLACES - 1)
_NEIGHBOURS = (_NEAR[:, None, :, None] * PLACES + _NEAR[:, None]).reshape(COUNT, -1)


class Sighting(NamedTuple):
    seen: str
    box: Box
    where: str
    onset_index: int
    onset_time: float
    statistic: float

    @property
    def finding(self) -> Finding:
        return Finding(self.seen, self.where, box=self.box)


class TaughtLook(NamedTuple):
    """How some places looked during a lesson's event."""

    name: str | None
    look: np.ndarray
    places: np.ndarray


@dataclass
class PlaceState:
    members: Members = field(default_factory=Members)
    """The places, row by row: for what stays, and then for each speed and sign."""
    stays: Stays = field(default_factory=Stays)
    told: Box = WHOLE_BOX
    unfolding: int = 0
    """The last alarm's box, and the observations for which that alarm still accounts for what is in it."""
    accounted: list[int] = field(default_factory=list)
    """The places whose present change had begun by then."""

    def tell(self, box: Box | None) -> None:
        self.told, self.unfolding = box or WHOLE_BOX, UNFOLDING

    def rest(self) -> None:
        self.stays.rested, self.accounted = True, []
        if self.members and not self.raised:
            self.members = Members()

    @property
    def raised(self) -> bool:
        return bool(self.members.raised.any())


def _planes(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, PLACES, PLACES)


class PlaceWatch:
    """What a stream's places are judged by. Their state is passed in."""

    def __init__(self, unknown: UnknownChange) -> None:
        assert unknown.stays is not None
        own, signs = unknown.increments, np.array(unknown.placed_signs)
        self.levels, self.pace = unknown.stays.array, unknown.stays.pace
        self.members = (len(own.means) * np.arange(len(own.speeds))[:, None] + signs).ravel()
        """Those of the change's own statistics that the places stand in for."""
        self.signs = np.repeat([len(own.means), *np.tile(signs, len(own.speeds))], COUNT)
        """Of each of the places' members. What stays comes after the change's own signs."""
        self.centres = np.array(own.centres, np.float32)[:, signs, None]
        self.steps, self.widths = np.array(own.speeds, np.float32).T[..., None, None]
        sources = unknown.placed_sources * len(own.speeds)
        self.seen, self.ranks = [STAYED, *(each.seen for each in sources)], [0, *(each.rank for each in sources)]
        self.overall = np.array([False, *(not each.local for each in sources)])
        self.haste = LARGEST_INCREMENT / np.repeat([1.0, *unknown.steps[self.members]], COUNT)

    def _taught(self, stays: Stays, lessons: Sequence[TaughtLook]) -> list[np.ndarray]:
        """For each lesson, the places whose new look is its own, and those beside them."""
        sizes = difference(stays.latest, stays.remembered / FINE) if lessons else 0
        return [
            nearby_largest(own.places & (stays.count > 0) & (2 * difference(stays.latest, own.look) < sizes))
            for own in lessons
        ]

    def _staying(
        self, state: PlaceState, sizes: np.ndarray, watched: np.ndarray | None, lessons: Sequence[TaughtLook]
    ) -> np.ndarray:
        """After a look, how far each place has come towards an alarm, from 0 to 1."""
        stays, raised = state.stays, _planes(state.members.raised)[:1].any(0)
        large, excused = (sizes > self.levels) & ~stays.kept, np.zeros_like(raised)
        if large.any() or raised.any():
            excused = np.any([excused, *self._taught(stays, [each for each in lessons if each.name is None])], 0)
        counted = large & ~excused if watched is None else large & ~excused & watched
        if (stayed := stays.stayed).any():
            # Adopting what is excused would make an event of its going.
            stays.kept = stays.kept | (stayed & nearby_largest(stays.kept | (stayed & (counted | excused))))
            stays.adopt(stayed & ~stays.kept)
        waiting = stays.kept & (_planes(state.members.value)[:1] > 0).any(0) & (sizes > self.levels)
        # Ignoring a place, or teaching that its look is normal, ends the alarm that stands there.
        shown = counted | ((waiting | (raised & stays.kept)) & ~excused)
        return np.asarray(stays.count / LOOKS * (shown if watched is None else shown & watched))

    def update(
        self,
        state: PlaceState,
        index: int,
        time: float,
        found: InPlaces,
        bounds: np.ndarray,
        threshold: float,
        watched: np.ndarray | None,
        lessons: Sequence[TaughtLook],
        frozen: bool,
    ) -> Sighting | None:
        """`bounds` are the increments of the `members`, which a lesson may have lowered. Gives what is news."""
        own, stays, unfolding = state.members, state.stays, state.unfolding
        # A saved state ends with its last member that is not at rest.
        own.resize(len(self.haste) * bool(own))
        state.unfolding, staying = max(unfolding - 1, 0), np.zeros(COUNT)
        if not frozen and (sizes := stays.look(found.look, time, self.pace)) is not None:
            shares = self._staying(state, sizes, watched, lessons).ravel()
            # Rounding, as in the trace, must not leave it just short of the threshold.
            staying = shares * threshold * (1 + 1e-6) - own.values(COUNT)
            self._account(state, unfolding)
        if not own and max(bounds.max(), staying.max()) <= 0:
            own.reached = 0.0
            return None
        excess = (found.levels.reshape(-1, COUNT) - self.centres) / self.widths
        moving = np.minimum(self.steps * excess.clip(-1, 1), bounds.reshape(*self.centres.shape))
        moving = moving if watched is None else np.where(watched.ravel(), moving, -self.steps)
        increments = np.concatenate([staying, moving.ravel()])
        if own:
            self._follow(own, increments)
        if not own.advance(index, time, increments):
            return None
        if own.raised.any():
            lasting = increments * self.haste
            lasting[:COUNT] = np.where(own.value[:COUNT] > 0, 0, -4 * threshold)
            own.recover(lasting, threshold)
        if own.reached < threshold or not (crossed := _planes((own.value >= threshold) & ~own.raised)).any():
            return None
        return self._news(state, crossed, increments, threshold, unfolding)

    def _account(self, state: PlaceState, unfolding: int) -> None:
        if unfolding or state.accounted:
            marks = nearby_largest(marks_of(state.told, PLACES) & bool(unfolding))
            marks.flat[state.accounted] = True
            state.accounted = np.flatnonzero(marks & (state.stays.count > 0)).tolist()

    def _follow(self, own: Members, increments: np.ndarray) -> None:
        """A place that speaks for a change goes on from the highest statistic near it."""
        heirs = COUNT + np.flatnonzero(increments[COUNT:] > 0)
        near = _NEIGHBOURS[heirs % COUNT] + (heirs - heirs % COUNT)[:, None]
        sources = near[np.arange(len(near)), own.value[near].argmax(1)]
        higher = own.value[sources] > own.value[heirs]
        own.inherit(heirs[higher], sources[higher])

    def _news(
        self, state: PlaceState, crossed: np.ndarray, increments: np.ndarray, threshold: float, unfolding: int
    ) -> Sighting | None:
        own = state.members
        raised = _planes(own.raised)
        if raised[1:][~self.overall[1:]].any():
            # What has been told may well be what moves.
            crossed[self.overall] = False
        known = np.broadcast_to(nearby_largest(raised.max(0), REACH), crossed.shape).copy()
        # What has come to rest where something moved before is news, unless it was there when that was told.
        known[0] = nearby_largest(raised[0], REACH)
        known[0].flat[state.accounted] = True
        if unfolding:
            known |= nearby_largest(marks_of(state.told, PLACES), REACH)
        raised |= crossed & known
        # A place that a thing has left while it waited is no news.
        crossed[1:] &= _planes(increments)[1:] > 0
        if unfolding or not (crossed := crossed & ~known).any():
            return None
        sighting = self._sighting(state, crossed, increments)
        raised |= crossed & nearby_largest(marks_of(sighting.box, PLACES), REACH)
        return sighting

    def raised(self, state: PlaceState, found: InPlaces) -> Iterator[Raised]:
        levels = np.concatenate([np.zeros(COUNT), np.tile(found.levels.ravel(), len(self.steps))])
        return raised_signs(state.members, self.signs, levels, COUNT)

    def rising(self, state: PlaceState, threshold: float) -> Sighting | None:
        """What the places have begun to see, when something else has raised the alarm."""
        marked = _planes(state.members.value >= threshold / 4)
        return self._sighting(state, marked) if marked.any() else None

    def _sighting(self, state: PlaceState, marked: np.ndarray, increments: np.ndarray | None = None) -> Sighting:
        """The thing at the highest of these members."""
        own, values = state.members, _planes(state.members.value)
        top = int((values * marked).argmax())
        plane, seed = top // COUNT, np.arange(COUNT).reshape(PLACES, PLACES) == top % COUNT
        shown = values[plane] >= own.value[top] / 2
        if plane and increments is not None:
            shown &= _planes(increments)[plane] > 0
        places = connected(seed, shown)
        # Of the signs that are at least halfway there, the one that says most.
        rivals = np.flatnonzero((values * places).max((1, 2)) >= own.value[top] / 2).tolist()
        seen = self.seen[max(rivals, key=self.ranks.__getitem__) if plane else 0]
        onset = int(own.onset_index[top]), float(own.onset_time[top])
        return Sighting(seen, box_of(places), place_of(places), *onset, float(own.value[top]))

    def name_of(self, state: PlaceState, box: Box, lessons: Sequence[TaughtLook]) -> str | None:
        """What the user has called the thing that has just stayed in this box."""
        places = marks_of(box, PLACES)
        matches = zip(lessons, self._taught(state.stays, lessons), strict=True)
        return next((own.name for own, marks in matches if own.name and marks[places].mean() > 1 / 2), None)
