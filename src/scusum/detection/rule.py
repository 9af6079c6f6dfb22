"""One stream's alarms around the stopping rule of `stopping.py`: what to call each, and when it is over."""

import itertools
import math
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.dates import Date
from scusum.detection.calibration.fitting import HIGHEST_THRESHOLD, Calibration
from scusum.detection.event import Event
from scusum.detection.evidence.hypotheses import LARGEST_LEVEL, HypothesisSet
from scusum.detection.evidence.interface import STAYED, TAMPERED, UNKNOWN, Assessment, Candidate, Finding, Method
from scusum.detection.evidence.unknown import UnknownChange
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.members import Members
from scusum.detection.naming import Signature, choose
from scusum.detection.peak_watch import PeakState, PeakWatch
from scusum.detection.place_watch import PlaceState, PlaceWatch, Sighting, TaughtLook
from scusum.detection.routine import Kind, Memory, raised_signs
from scusum.detection.standing import StandingChange
from scusum.detection.statistic import Statistic
from scusum.detection.stopping import diagnosis

# A change is named from this many observations up to the crossing, and at most so many more while in doubt.
NAMING_WINDOW, LONGEST_DOUBT = 4, 8
# The name is reviewed when this many observations since the alarm have shown the change, on the later half of them.
REVIEWS = (16, 48, 144)

Glimpse = tuple[int, list[float], list[float]]
"""An observation's index, evidence and fits."""


@dataclass
class RuleState:
    statistics: list[Statistic]
    alarm: str | None = None
    held: Event | None = None
    """An alarm that waits for its name."""
    recent: list[Glimpse] = field(default_factory=list)
    reviewing: list[Glimpse] | None = None
    """The observations that have shown the change since the alarm, until the last review of its name."""
    standing: StandingChange | None = None
    told: list[str] = field(default_factory=list)
    """What the alarms since the stream was last normal have seen, on which sensors, or which named change."""
    excused: list[int] = field(default_factory=list)
    """Named changes whose statistics were raised when the view settled. They count again once they have cleared."""
    called: list[tuple[int, str]] = field(default_factory=list)
    """Among the latest observations, those that fit a change that the user has named."""
    tampered: bool = False
    """Whether the standing alarm was told as tampering. Nothing that is taught then renames it."""
    places: PlaceState | None = None
    sighting: Sighting | None = None
    """What the places saw, for the alarm that is held."""
    peaks: PeakState | None = None
    memory: Memory = field(default_factory=Memory)


class StreamRule:
    def __init__(
        self,
        stream: str,
        changes: list[str],
        threshold: float,
        signatures: Mapping[int, Signature] | None = None,
        literal: bool = False,
        candidates: Sequence[Candidate] = (),
    ) -> None:
        """A `literal` rule names changes as the paper does. Without `candidates`, each change has one statistic."""
        self.stream, self.changes, self.threshold = stream, changes, threshold
        self.signatures, self.literal = signatures or {}, literal
        self.watch_with(candidates)
        self.state = RuleState([Statistic() for _ in changes])
        self.watched: np.ndarray | None = None
        """The places in which alarms are wanted, of shape (PLACES, PLACES); None for all. Tampering ignores it."""
        self.taught_looks: Sequence[TaughtLook] = ()
        self.may_be_frozen = False
        """Whoever is passing when a picture freezes would seem to stay."""
        self.remembers = not literal
        """Whether a repeat of an excursion that ended by itself is routine, and no alarm."""
        self.confirmed: Sequence[Kind] = ()
        """The kinds that are never routine."""
        self.increments = [0.0] * len(changes)
        """What the last observation added to each change's statistic."""

    @classmethod
    def calibrated(cls, stream: str, calibration: Calibration) -> "StreamRule":
        return cls.fitted(stream, calibration.hypotheses(stream), calibration.threshold, calibration.method)

    @classmethod
    def fitted(cls, stream: str, hypotheses: HypothesisSet, threshold: float, method: Method) -> "StreamRule":
        signatures = {place: each.signature for place, each in enumerate(hypotheses.candidates) if each.signature}
        return cls(stream, hypotheses.changes, threshold, signatures, method == "paper", hypotheses.candidates)

    @property
    def has_places(self) -> bool:
        """Whether its calibration can say where a change is, and so can obey `watched`."""
        return self.places is not None

    def watch_with(self, candidates: Sequence[Candidate]) -> None:
        self.candidates, self.steps = candidates, [each.steps for each in candidates]
        self.in_motion = [each.mapped("", None)[0].motion for each in candidates] or [False] * len(self.changes)
        centres = [each.centres for each in candidates]
        self.centres = np.concatenate([np.empty(0), *centres])
        self.signs = list(itertools.starmap(slice, itertools.pairwise(np.cumsum([0, *map(len, centres)]).tolist())))
        self.places, self.jump_centres = None, self.centres.copy()
        self.unknown = next((each for each in candidates if isinstance(each, UnknownChange)), None)
        watched = self.unknown and not self.literal and self.unknown.peaks
        self.peaks = PeakWatch(watched, self.threshold) if watched else None
        for each, signs in zip(candidates, self.signs, strict=True):
            if isinstance(each, UnknownChange) and each.stays:
                self.places = PlaceWatch(each)
                # Their places say for themselves what is new.
                self.jump_centres[signs][each.placed_signs] = LARGEST_LEVEL

    def update(self, index: int, time: float, assessment: Assessment, date: Date | None = None) -> Event | None:
        """A row's `date` places it in its table's rhythm."""
        state = self.state
        state.recent.append(glimpse := (index, assessment.evidence, assessment.fits))
        if state.held is None:
            del state.recent[:-NAMING_WINDOW]
        if assessment.called:
            state.called = [*state.called, (index, assessment.called)][-LONGEST_DOUBT:]
        elif state.called and state.called[-1][0] < state.recent[0][0]:
            state.called = []
        by_places_alone = self.stands_by_places_alone
        new_peak = self._watch_peaks(index, time, date, assessment)
        raised = self._add(index, time, assessment)
        self._remember(index, assessment)
        if state.held is None and state.alarm is None:
            if not raised:
                state.memory.told = False
                return None
            top = diagnosis(self._counted(), lambda statistic: statistic.value)
            crossing = top.onset_index, top.onset_time, top.value, self.threshold
            state.held = Event("alarm", self.stream, index, time, UNKNOWN, *crossing)
        elif state.held is None and state.alarm is not None:
            if not raised:
                return Event("cleared", self.stream, index, time, self._end_alarm())
            further = self._further_peak(index, time) if new_peak else None
            further = further or self._beside_the_alarm(index, time, by_places_alone)
            if (further := further or self._further_alarm(index, time, assessment.levels)) is None:
                if (
                    state.alarm == UNKNOWN
                    and not state.tampered
                    and (called := self._called(LONGEST_DOUBT, LONGEST_DOUBT))
                ):
                    state.alarm, state.reviewing = called, None
                    return Event("renamed", self.stream, index, time, called, previous=UNKNOWN)
                return None if state.reviewing is None else self._review(glimpse, time)
            state.held = further
        return self._alarm(index, time, assessment.clues)

    def _add(self, index: int, time: float, assessment: Assessment) -> bool:
        """Whether any statistic that counts is raised."""
        state, raised = self.state, False
        for place, (statistic, increment) in enumerate(zip(state.statistics, assessment.increments, strict=True)):
            persistence = None
            if statistic.raised and assessment.persistence is not None and not self.literal:
                persistence = assessment.persistence[self.signs[place]]
            if isinstance(increment, np.ndarray):
                (increment, beside), steps = self._in_places(index, time, increment, assessment), self.steps[place]
                beside = state.peaks.members if state.peaks and self.changes[place] == UNKNOWN else beside
                increment = statistic.update_members(index, time, increment, self.threshold, steps, persistence, beside)
            else:
                lasting = None if persistence is None else max(increment, float(persistence[0]))
                statistic.update(index, time, increment, self.threshold, lasting)
            self.increments[place] = increment
            if place not in state.excused:
                raised |= statistic.raised
            elif not statistic.raised:
                state.excused.remove(place)
        return raised

    def _remember(self, index: int, assessment: Assessment) -> None:
        """Follow the raised signs of `unknown`. Its own come first, then what stays, and then the peaks."""
        state, memory = self.state, self.state.memory
        if not (self.remembers and self.unknown and assessment.levels is not None):
            return
        own, count = state.statistics[self._unknown].members, len(self.unknown.centres)
        if memory.signs != count:
            memory = state.memory = Memory(signs=count)
        if not (state.statistics[self._unknown].raised or memory.present):
            return
        signs = np.arange(len(own.raised)) % count
        raised = [*raised_signs(own, signs, assessment.levels[self.signs[self._unknown]][signs])]
        if self.places and state.places and assessment.places:
            raised += self.places.raised(state.places, assessment.places)
        if self.peaks and state.peaks:
            raised += self.peaks.raised(state.peaks, count + 1)
        # What a lesson has ended did not end by itself, and must be an alarm again if the lesson is undone.
        barred = assessment.excused or (state.alarm is not None and (state.tampered or state.alarm != UNKNOWN))
        memory.observe(index, raised, barred, math.exp(min(self.threshold, HIGHEST_THRESHOLD)))

    def _is_routine(self, alarm: Event) -> bool:
        state = self.state
        if not self.remembers or state.alarm or alarm.change != UNKNOWN or alarm.seen in TAMPERED:
            return False
        if not state.memory.repeats() or any(map(Kind.of(alarm).is_like, self.confirmed)):
            return False
        return not any(each.raised for each in self._counted() if each is not state.statistics[self._unknown])

    def _watch_peaks(self, index: int, time: float, date: Date | None, assessment: Assessment) -> bool:
        """Whether there is a peak that is clearly taller than all before it."""
        state = self.state
        if not (self.peaks and assessment.row is not None):
            state.peaks = None
            return False
        if state.peaks is None:
            state.statistics[self._unknown].hand_down()
        own = state.peaks = state.peaks or PeakState()
        return self.peaks.update(own, index, time, date, assessment.row, assessment.excused)

    def _further_peak(self, index: int, time: float) -> Event | None:
        """One that comes when the standing change has long unfolded. After a lull it is news on any sensor."""
        state = self.state
        if not (self.peaks and state.peaks and state.standing) or state.standing.unfolding:
            return None
        own = state.peaks.members
        top, state.standing = (own.onset_index * own.raised).argmax(), None
        if not self.peaks.stood_tall(state.peaks):
            state.told = []
        crossing = int(own.onset_index[top]), float(own.onset_time[top]), float(own.value[top])
        return Event("alarm", self.stream, index, time, UNKNOWN, *crossing, self.threshold)

    def _in_places(
        self, index: int, time: float, increments: np.ndarray, assessment: Assessment
    ) -> tuple[np.ndarray, Members | None]:
        """Advance the places' statistics. Gives the increments that are left for the whole frame's, and them."""
        state = self.state
        if not (self.places and assessment.places):
            # A lesson or a refresh may have come from a calibration without places.
            state.places = None
            return increments, None
        if state.places is None:
            state.statistics[self._unknown].hand_down()
        own = state.places = state.places or PlaceState()
        if state.alarm and (state.tampered or (state.alarm in self.changes and state.alarm != UNKNOWN)):
            # Tampering and a named change account for all that goes on where they are.
            own.tell(own.told if state.tampered else None)
        found = assessment.places, increments[self.places.members], self.threshold, self.watched, self.taught_looks
        state.sighting = self.places.update(own, index, time, *found, self.may_be_frozen) or state.sighting
        (increments := increments.copy())[self.places.members] = -LARGEST_INCREMENT
        return increments, own.members

    @property
    def stands_by_places_alone(self) -> bool:
        state = self.state
        if not (state.alarm and state.places) or state.statistics[self._unknown].members.raised.any():
            return False
        return not any(each.raised for each in self._named_beside_places())

    def _named_beside_places(self) -> list[Statistic]:
        """The named changes' statistics, once it is too late for one to be the change that places have told of."""
        state, late = self.state, self.state.places and not self.state.places.unfolding
        return [each for each in self._counted() if late and each is not state.statistics[self._unknown]]

    @property
    def _unknown(self) -> int:
        return self.changes.index(UNKNOWN)

    def _beside_the_alarm(self, index: int, time: float, by_places_alone: bool) -> Event | None:
        """Something in another place, or a change of the whole picture after an alarm that was only in a place."""
        state = self.state
        if self.literal:
            state.sighting = None
        elif by_places_alone and not self.stands_by_places_alone:
            if state.tampered and state.places and state.places.unfolding:
                # The places were only the first to notice it.
                return None
            own, state.standing = state.statistics[self._unknown].members, None
            crossings = [(each.onset_index, each.onset_time, each.value) for each in self._named_beside_places()]
            if own.raised.any():
                top = own.value.argmax()
                crossings = [(int(own.onset_index[top]), float(own.onset_time[top]), float(own.value[top]))]
            crossing = max(crossings, key=lambda each: each[2])
            return Event("alarm", self.stream, index, time, UNKNOWN, *crossing, self.threshold)
        elif seen := state.sighting:
            state.standing = None
            return Event("alarm", self.stream, index, time, UNKNOWN, *seen[3:], self.threshold)
        return None

    def _called(self, least: float, latest: int) -> str | None:
        """The taught name that so many of the latest observations to have one agree on."""
        names = Counter(name for _, name in self.state.called[::-1][:latest])
        return next((name for name, count in names.most_common(1) if count >= least), None)

    def _counted(self) -> list[Statistic]:
        return [each for place, each in enumerate(self.state.statistics) if place not in self.state.excused]

    def _end_alarm(self) -> str:
        state, change = self.state, self.state.alarm or UNKNOWN
        state.memory.told = False
        state.alarm, state.held, state.reviewing, state.standing, state.told = None, None, None, None, []
        return change

    def keep_names(self, taught: Collection[str]) -> None:
        """Forget that observations have fitted any name but these."""
        self.state.called = [each for each in self.state.called if each[1] in taught]

    def rename(self, name: str, index: int, time: float) -> Event:
        """The user has the last word on what the standing alarm is called."""
        previous, self.state.alarm, self.state.reviewing = self.state.alarm, name, None
        return Event("renamed", self.stream, index, time, name, previous=previous)

    def rest(self) -> list[float]:
        """Some observations were not scored. Gives the increments that bring what is not raised back to zero.

        They might have lowered a statistic, and one that is never too high cannot raise false alarms more often.
        """
        statistics, self.state.recent = self.state.statistics, self.state.recent if self.state.held else []
        increments = [0.0 if each.raised else 0.0 - each.value for each in statistics]
        if self.state.places:
            self.state.places.rest()
        statistics[:] = [
            each if each.raised or not (each.value or each.members) else Statistic() for each in statistics
        ]
        return increments

    def settle(self) -> None:
        """End the alarm, since `unknown` now takes what raised it as normal."""
        self._end_alarm()
        self.state.statistics[self._unknown], self.state.places, self.state.sighting = Statistic(), None, None
        self.state.memory.present = {}
        if self.state.peaks:
            self.state.peaks.settle()
        self.state.excused = [place for place, each in enumerate(self.state.statistics) if each.raised]

    def _further_alarm(self, index: int, time: float, levels: np.ndarray | None) -> Event | None:
        if self.literal or levels is None or len(levels) == 1:
            return None
        standing = self.state.standing = self.state.standing or StandingChange()
        crossing = standing.update(index, time, levels, self.jump_centres, self.threshold)
        return crossing and Event("alarm", self.stream, index, time, UNKNOWN, *crossing, self.threshold)

    def release(self, time: float) -> Event | None:
        """Give up any alarm that waits for its name, as must be done when observations stop coming."""
        state = self.state
        if (alarm := state.held) is None:
            return None
        unfolding, state.held, state.standing = state.standing and state.standing.unfolding, None, None
        sighting, state.sighting = state.sighting, None
        if self._is_routine(alarm):
            told, state.memory.told = state.memory.told, True
            return None if told else replace(alarm, event="routine", time=time)
        described = (alarm.sensors or [alarm.seen] * bool(alarm.where)) if alarm.change == UNKNOWN else ()
        news = [each for each in described if each and each not in state.told]
        tampered = alarm.change == UNKNOWN and alarm.seen in TAMPERED
        state.told += news if alarm.change == UNKNOWN else [alarm.change] * (alarm.change not in state.told)
        # A jump that shows nothing new is the standing change growing.
        elsewhere = sighting is not None and alarm.change == UNKNOWN
        if alarm.change == state.alarm and not (tampered or elsewhere) and (unfolding or not news):
            return None
        if state.places:
            state.places.tell(alarm.box if alarm.change == UNKNOWN else None)
        state.alarm, state.tampered = alarm.change, tampered
        # What has stayed is no regime that may yet build up.
        final = self.literal or state.called or alarm.seen == STAYED or alarm.change not in self.changes
        state.reviewing = [] if len(self.changes) > 1 and not final else None
        return replace(alarm, time=time)

    def _finding(self, clues: np.ndarray | None) -> Finding | None:
        if not (self.candidates and UNKNOWN in self.changes):
            return None
        place, state = self._unknown, self.state
        if state.standing:
            values = np.array(state.standing.statistics[self.signs[place]])
        else:
            values = state.statistics[place].members.values(len(self.steps[place]))
        by_peaks = not state.standing and (state.alarm or values.max() < self.threshold)
        if by_peaks and state.peaks and state.peaks.members.raised.any():
            return state.peaks.finding
        if not (self.places and state.places):
            return self.candidates[place].describe(values / self.threshold, clues)
        sighting = state.sighting or (None if state.alarm else self.places.rising(state.places, self.threshold))
        if state.sighting and state.tampered and state.alarm:
            return state.sighting.finding
        values[self.places.members[0]] = sighting.statistic if sighting else 0
        finding = self.candidates[place].describe(values / self.threshold, clues)
        return sighting.finding if sighting and not (finding and finding.seen in TAMPERED) else finding

    def _alarm(self, index: int, time: float, clues: np.ndarray | None) -> Event | None:
        state, alarm = self.state, self.state.held
        assert alarm is not None
        window = [row for row in state.recent if row[0] >= (alarm.onset_index or 0)] or state.recent[-1:]
        tampering = bool((finding := self._finding(clues)) and finding.is_tampering)
        # A thing that has stayed for so long without a regime's statistic rising is not that regime.
        stayed = finding and finding.seen == STAYED and state.sighting
        change, certain = (None if stayed else self._name(window, tampering)) or (
            UNKNOWN if tampering else alarm.change,
            True,
        )
        # The standing change's network may well fit its scene through a camera that has been turned.
        if change == state.alarm and finding and finding.seen in TAMPERED:
            change, certain = UNKNOWN, True
        called = self._called(len(window) / 2, sum(each >= window[0][0] for each, _ in state.called))
        if self.places and state.places and finding and finding.seen == STAYED and finding.box:
            called = called or self.places.name_of(state.places, finding.box, self.taught_looks)
        if called and not tampering:
            change, certain = called, True
        # A regime whose network fits has accounted for what looked like tampering, as when the night falls.
        elif change != UNKNOWN and (self.literal or (finding and finding.seen in TAMPERED)):
            finding = None
        # A peak crosses at once, before a named change has had the rows to show itself.
        certain &= not (state.peaks and len(self.changes) > 1 and index + 1 - (alarm.onset_index or 0) < NAMING_WINDOW)
        top = (
            0.0
            if state.standing or (state.alarm and (state.places or state.peaks))
            else max(each.value for each in self._counted())
        )
        words = finding._asdict() if finding else dict.fromkeys(Finding._fields)
        state.held = replace(alarm, index=index, change=change, statistic=max(alarm.statistic or 0, top), **words)
        return self.release(time) if certain or len(state.recent) >= NAMING_WINDOW + LONGEST_DOUBT else None

    def _review(self, glimpse: Glimpse, time: float) -> Event | None:
        state = self.state
        shown = state.reviewing
        assert shown is not None and state.alarm is not None
        # Once the change is over nothing fits, and that says nothing of what it was.
        if not any(each.raised and step > 0 for each, step in zip(state.statistics, self.increments, strict=True)):
            return None
        shown.append(glimpse)
        if len(shown) not in REVIEWS:
            return None
        state.reviewing = shown if len(shown) < REVIEWS[-1] else None
        change, _ = self._name(shown[len(shown) // 2 :], state.tampered) or (UNKNOWN, True)
        if change == state.alarm or change not in self.changes:
            return None
        if state.tampered and change in state.told:
            return self._back_in_view(change, shown, time)
        previous, state.alarm = state.alarm, change
        return Event("renamed", self.stream, glimpse[0], time, change, previous=previous)

    def _back_in_view(self, change: str, shown: Sequence[Glimpse], time: float) -> Event | None:
        """A change that stood before some tampering gets a new alarm. Renaming would hide the tampering."""
        own, index = self.state.statistics[place := self.changes.index(change)], shown[-1][0]
        onset = min((each[0] for each in itertools.takewhile(lambda each: each[2][place], shown[::-1])), default=index)
        began = float(np.interp(onset, [own.onset_index, index], [own.onset_time, time]))
        self.state.held = Event("alarm", self.stream, index, time, change, onset, began, own.value, self.threshold)
        return self.release(time)

    def _name(self, window: Sequence[Glimpse], tampering: bool) -> tuple[str, bool] | None:
        """The named change that these observations show, and whether that is certain."""
        values = [statistic.value for statistic in self.state.statistics]
        named = [place for place, change in enumerate(self.changes) if change != UNKNOWN]
        named = [place for place in named if place not in self.state.excused]
        # Only a frame network can vouch for a picture that looks tampered with.
        named = [place for place in named if not (tampering and self.in_motion[place])]
        if UNKNOWN in self.changes:
            eligible = [place for place in named if 2 * sum(fits[place] for _, _, fits in window) >= len(window)]
        else:
            eligible = [place for place in named if values[place]]
        if not eligible:
            return None
        largest = diagnosis(eligible, values.__getitem__)
        if self.literal:
            return self.changes[largest], True
        # The scores of a frame network and of a motion network do not compare.
        eligible = [place for place in eligible if self.in_motion[place] == self.in_motion[largest]]
        place, certain = choose(np.array([evidence for _, evidence, _ in window]), eligible, self.signatures)
        return self.changes[place], certain
