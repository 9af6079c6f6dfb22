"""The decision rule for one stream: when to alarm, what to call it, and when it is over."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.interface import UNKNOWN, Assessment, Candidate
from scusum.detection.naming import Signature, choose
from scusum.detection.statistic import Statistic

# A change is named from this many observations up to the crossing, and at most so many more while in doubt.
NAMING_WINDOW, LONGEST_DOUBT = 4, 8
# The name is reviewed when this many observations since the alarm have shown the change, on the later half of them.
REVIEWS = (16, 48, 144)

Glimpse = tuple[int, list[float], list[float]]
"""An observation's index, evidence and fits."""


@dataclass(frozen=True)
class Event:
    """An `alarm`, a `renamed` that corrects its name, or the `cleared` that ends it.

    The fields from `onset_index` to `sensors` belong to alarms, and are otherwise None.

    Args:
        event: `"alarm"`, `"renamed"` or `"cleared"`.
        stream: The stream's name.
        index: The number of the stream's observation, from 0.
        time: The tick, from 0.
        change: The name of a regime, or `"unknown"`.
        onset_index: The observation at which the change seems to have begun.
        onset_time: That observation's tick.
        statistic: The statistic that crossed the threshold.
        threshold: The threshold.
        seen: For an `unknown` change, what was seen in plain words, such as `"covered"` or `"stuck"`.
        where: In which part of the picture that was.
        sensors: On which sensors that was, the clearest first.
        previous: For `renamed`, the name that the alarm had until now.

    Example:
        >>> alarm = scusum.Event("alarm", "pump", 106, 106.0, "leak", onset_index=100)
        >>> alarm.index - alarm.onset_index
        6
    """

    event: str
    stream: str
    index: int
    time: float
    change: str
    onset_index: int | None = None
    onset_time: float | None = None
    statistic: float | None = None
    threshold: float | None = None
    seen: str | None = None
    where: str | None = None
    sensors: tuple[str, ...] | None = None
    previous: str | None = None


@dataclass
class RuleState:
    statistics: list[Statistic]
    alarm: str | None = None
    held: Event | None = None
    """An alarm that waits for its name."""
    recent: list[Glimpse] = field(default_factory=list)
    reviewing: list[Glimpse] | None = None
    """The observations that have shown the change since the alarm, until the last review of its name."""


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
        self.signatures, self.literal, self.candidates = signatures or {}, literal, candidates
        self.steps = [each.steps for each in candidates]
        self.in_motion = [each.mapped("", None)[0].motion for each in candidates] or [False] * len(changes)
        self.state = RuleState([Statistic() for _ in changes])
        self.increments = [0.0] * len(changes)
        """What the last observation added to each change's statistic."""

    @classmethod
    def calibrated(cls, stream: str, calibration: Calibration) -> "StreamRule":
        hypotheses, literal = calibration.hypotheses(stream), calibration.method == "paper"
        signatures = {place: each.signature for place, each in enumerate(hypotheses.candidates) if each.signature}
        return cls(stream, hypotheses.changes, calibration.threshold, signatures, literal, hypotheses.candidates)

    def update(self, index: int, time: float, assessment: Assessment) -> Event | None:
        state, raised = self.state, False
        state.recent.append(glimpse := (index, assessment.evidence, assessment.fits))
        if state.held is None:
            del state.recent[:-NAMING_WINDOW]
        for place, (statistic, increment) in enumerate(zip(state.statistics, assessment.increments, strict=True)):
            if isinstance(increment, np.ndarray):
                increment = statistic.update_members(index, time, increment, self.threshold, self.steps[place])
            else:
                statistic.update(index, time, increment, self.threshold)
            self.increments[place] = increment
            raised |= statistic.raised

        if state.alarm is None:
            return self._alarm(index, time, assessment.clues) if raised or state.held else None
        if not raised:
            change, state.alarm, state.reviewing = state.alarm, None, None
            return Event("cleared", self.stream, index, time, change)
        return None if state.reviewing is None else self._review(glimpse, time)

    def release(self, time: float) -> Event | None:
        """Give up any alarm that waits for its name, as must be done when observations stop coming."""
        state = self.state
        if (alarm := state.held) is None:
            return None
        state.alarm, state.held = alarm.change, None
        state.reviewing = [] if len(self.changes) > 1 and not self.literal else None
        return replace(alarm, time=time)

    def _alarm(self, index: int, time: float, clues: np.ndarray | None) -> Event | None:
        state = self.state
        top = max(state.statistics, key=lambda statistic: statistic.value)
        crossing = top.onset_index, top.onset_time, top.value, self.threshold
        alarm = state.held or Event("alarm", self.stream, index, time, UNKNOWN, *crossing)
        window = [row for row in state.recent if row[0] >= (alarm.onset_index or 0)]
        change, certain = self._name(window) or (alarm.change, True)
        state.held = replace(alarm, index=index, change=change, statistic=max(alarm.statistic or 0, top.value))
        if self.candidates and change in self.changes:
            place = self.changes.index(change)
            shares = state.statistics[place].values(len(self.steps[place])) / self.threshold
            if finding := self.candidates[place].describe(shares, clues):
                state.held = replace(state.held, **finding._asdict())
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
        change, _ = self._name(shown[len(shown) // 2 :]) or (UNKNOWN, True)
        if change == state.alarm or change not in self.changes:
            return None
        previous, state.alarm = state.alarm, change
        return Event("renamed", self.stream, glimpse[0], time, change, previous=previous)

    def _name(self, window: Sequence[Glimpse]) -> tuple[str, bool] | None:
        """The named change that these observations show, and whether that is certain."""
        values = [statistic.value for statistic in self.state.statistics]
        named = [place for place, change in enumerate(self.changes) if change != UNKNOWN]
        if UNKNOWN in self.changes:
            eligible = [place for place in named if 2 * sum(fits[place] for _, _, fits in window) >= len(window)]
        else:
            eligible = [place for place in named if values[place]]
        if not eligible:
            return None
        largest = max(eligible, key=values.__getitem__)
        if self.literal:
            return self.changes[largest], True
        # The scores of a frame network and of a motion network do not compare.
        eligible = [place for place in eligible if self.in_motion[place] == self.in_motion[largest]]
        place, certain = choose(np.array([evidence for _, evidence, _ in window]), eligible, self.signatures)
        return self.changes[place], certain
