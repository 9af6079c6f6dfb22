"""Deciding, one observation at a time, what a stream learns from and when."""

import math
from collections.abc import Sequence

import numpy as np

from scusum.adaptation.schedule import Schedule
from scusum.detection.evidence.interface import BLURRED, COVERED, MOVED, STUCK, UNKNOWN
from scusum.detection.evidence.unknown import UnknownChange
from scusum.detection.rule import StreamRule
from scusum.runs.events import Record
from scusum.runs.state import Learning, Sample
from scusum.sources.observations import Observation

BLIND = (COVERED, BLURRED, STUCK)
# A changed view that looks blind this often is not taken as normal.
BLIND_SHARE = 0.25
# A change may have begun this many observations before the onset that its statistic gives.
ONSET_DOUBT = 8
# A refresh is skipped unless a sign's mean has moved this share of the way to its lowest centre and by so many standard
# errors, or this many observations have gone by without one.
DRIFT_SHARE, STANDARD_ERRORS, LONGEST_SKIP = 0.25, 4, 50_000


class StreamSampler:
    def __init__(self, schedule: Schedule, state: Learning, rule: StreamRule) -> None:
        self.schedule, self.state, self.rule, self.place = schedule, state, rule, rule.changes.index(UNKNOWN)
        self.unwritten: list[tuple[Sample, int, np.ndarray]] = []
        self.outdated = False
        """Whether what the stream has learned lacks the places that its calibration has."""
        self._obey_schedule()

    def _obey_schedule(self) -> None:
        """The saved samples may have been planned under other settings."""
        state = self.state
        planned = self._changed_sample(state.last) if self.rule.state.alarm == UNKNOWN else None
        if not (planned and state.changed and planned.stop - planned.start == state.changed.stop - state.changed.start):
            state.changed, state.pending = planned, None if self._is_settling else state.pending
        if state.quiet:
            state.quiet.stop = min(state.quiet.stop, state.last + 1 + self.schedule.period)

    @property
    def unknown(self) -> UnknownChange:
        candidate = self.rule.candidates[self.place]
        assert isinstance(candidate, UnknownChange)
        return candidate

    @property
    def lowest_centres(self) -> np.ndarray:
        return np.min(self.unknown.increments.centres, 0)

    @property
    def in_excursion(self) -> bool:
        """Whether the stream is away from normal: in alarm, about to be, or in a routine event."""
        return bool(self.state.in_alarm or self.rule.state.held or self.rule.state.statistics[self.place].raised)

    @property
    def limit(self) -> float:
        """The stream's networks are certain to stay as they are for the indices below this."""
        state = self.state
        if state.pending or state.quiet is None:
            return state.last + (1 if state.pending else 2)
        stops = [each.stop for each in (state.quiet, state.changed) if each]
        # The next observation may raise an alarm, whose sample would begin then.
        return min(*stops, state.last + self.schedule.settling // 2 if self.schedule.settling < math.inf else math.inf)

    def observe(self, observation: Observation, events: Sequence[Record]) -> None:
        """After the rule has taken the observation, which gave these events."""
        state, index, alarm = self.state, observation.index, self.rule.state.alarm
        state.last = index
        if state.quiet is None:
            state.quiet, state.refreshed = Sample("quiet", index, index + self.schedule.period), index
        if bool(alarm) != state.in_alarm or events:
            self._follow_alarm(index, events)
        # What a lesson excuses is not learned again here, or the lesson could not be undone.
        if observation.values is None or not observation.assessment or observation.assessment.excused:
            return
        # Nor is a routine event, or it could never be made an alarm again.
        if self.in_excursion and not alarm:
            return
        sample = state.changed if alarm else state.quiet
        if sample is None or index < sample.start:
            return
        if not (sample.observed < self.schedule.quota(index - sample.start) if alarm else self.schedule.samples(index)):
            return
        self.unwritten.append((sample, index, observation.values))
        levels = observation.assessment.levels[self.rule.signs[self.place]].astype(float)
        sample.observed += 1
        if alarm:
            # Only the signs that hold the alarm say what the view is like.
            finding = self.unknown.describe(1.0 * (levels > self.lowest_centres), observation.assessment.clues)
            if finding:
                sample.findings[finding.seen] = sample.findings.get(finding.seen, 0) + 1
        else:
            # A new calibration may have other signs than those that the sample began with.
            sample.level_sums = (levels + (sample.level_sums if len(sample.level_sums) == len(levels) else 0)).tolist()

    def _follow_alarm(self, index: int, events: Sequence[Record]) -> None:
        state, alarm = self.state, self.rule.state.alarm
        assert state.quiet is not None
        if (alarm and not state.in_alarm) or any(each["event"] == "routine" for each in events):
            onset = min((each.onset_index for each in self.rule.state.statistics if each.raised), default=index)
            state.quiet.left_out.append((onset - ONSET_DOUBT, index + 1))
            # A refresh that is under way beside a live stream may hold the change's beginning.
            if state.pending and onset - ONSET_DOUBT < state.pending.stop:
                state.pending = None
        if bool(alarm) != state.in_alarm or any(each["event"] in ("alarm", "renamed") for each in events):
            state.in_alarm, state.pending = bool(alarm), None if self._is_settling else state.pending
            state.changed = self._changed_sample(index) if alarm == UNKNOWN else None

    @property
    def _is_settling(self) -> bool:
        return self.state.pending is not None and self.state.pending.kind == "changed"

    def _changed_sample(self, index: int) -> Sample | None:
        if (settling := self.schedule.settling) == math.inf:
            return None
        return Sample("changed", index + int(settling // 2), index + int(settling))

    def _has_drifted(self, sample: Sample) -> bool:
        if self.state.last - self.state.refreshed >= LONGEST_SKIP or self.outdated:
            return True
        least = np.maximum(DRIFT_SHARE * self.lowest_centres, STANDARD_ERRORS / max(sample.observed, 1) ** 0.5)
        return bool(
            len(sample.level_sums) == len(least) and (np.array(sample.level_sums) / sample.observed > least).any()
        )

    def plan(self) -> None:
        """Make a sample that is complete the pending one."""
        state, following = self.state, self.state.last + 1
        if (changed := state.changed) and following >= changed.stop:
            state.changed = self._changed_sample(following)
            blind = sum(changed.findings.get(each, 0) for each in BLIND)
            if not self._is_settling and blind < BLIND_SHARE * changed.observed:
                # What a camera saw before it was turned, or a sensor before it stepped, would only blur the new normal.
                changed.afresh = self.schedule.table or 2 * changed.findings.get(MOVED, 0) > changed.observed
                state.pending = changed
        if (quiet := state.quiet) and following >= quiet.stop:
            statistic = self.rule.state.statistics[self.place]
            if self.in_excursion:
                quiet.stop = following + self.schedule.period // 8
                return
            if statistic.value >= self.rule.threshold / 2:
                quiet.left_out.append((statistic.onset_index - ONSET_DOUBT, following))
            if not state.pending and self._has_drifted(quiet):
                state.pending = quiet
            self.begin_period()

    def begin_period(self) -> None:
        self.state.quiet = Sample("quiet", self.state.last + 1, self.state.last + 1 + self.schedule.period)
