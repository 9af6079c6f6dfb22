"""The decision rule for one stream: when to alarm, what to call it, and when it is over."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.interface import UNKNOWN, Assessment
from scusum.detection.naming import Signature, choose

# An alarm clears on this many thresholds' worth of evidence for normal, so that a lull does not split it in two.
RECOVERY_THRESHOLDS = 3
# A change is named from this many observations up to the crossing, and at most so many more while in doubt.
NAMING_WINDOW, LONGEST_DOUBT = 4, 8


@dataclass(frozen=True)
class Event:
    """An `alarm`, or the `cleared` that ends it. The last four fields are None unless it is an alarm.

    Args:
        event: `"alarm"` or `"cleared"`.
        stream: The stream's name.
        index: The number of the stream's observation, from 0.
        time: The tick, from 0.
        change: The name of a regime, or `"unknown"`.
        onset_index: The observation at which the change seems to have begun.
        onset_time: That observation's tick.
        statistic: The statistic that crossed the threshold.
        threshold: The threshold.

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


@dataclass
class Statistic:
    """The CUSUM of one (stream, change) pair."""

    value: float = 0.0
    onset_index: int = 0
    onset_time: float = 0.0
    raised: bool = False
    recovery: float = 0.0
    """While raised, the mirror-image CUSUM that looks for the way back."""


@dataclass
class RuleState:
    statistics: list[Statistic]
    alarm: str | None = None
    held: Event | None = None
    """An alarm that waits for its name."""
    recent: list[tuple[int, list[float], list[float]]] = field(default_factory=list)
    """The index, evidence and fits of the last few observations."""


class StreamRule:
    def __init__(
        self,
        stream: str,
        changes: list[str],
        threshold: float,
        signatures: Mapping[int, Signature] | None = None,
        literal: bool = False,
    ) -> None:
        """A `literal` rule names changes as the paper does."""
        self.stream, self.changes, self.threshold = stream, changes, threshold
        self.signatures, self.literal = signatures or {}, literal
        self.state = RuleState([Statistic() for _ in changes])

    @classmethod
    def calibrated(cls, stream: str, calibration: Calibration) -> "StreamRule":
        hypotheses = calibration.hypotheses(stream)
        signatures = {place: each.signature for place, each in enumerate(hypotheses.candidates) if each.signature}
        return cls(stream, hypotheses.changes, calibration.threshold, signatures, calibration.method == "paper")

    def update(self, index: int, time: float, assessment: Assessment[list[float]]) -> Event | None:
        evidence, increments, fits = assessment
        state = self.state
        state.recent.append((index, evidence, fits))
        if state.held is None:
            del state.recent[:-NAMING_WINDOW]
        raised = False
        for statistic, increment in zip(state.statistics, increments, strict=True):
            if statistic.value == 0:
                statistic.onset_index, statistic.onset_time = index, time
            statistic.value = max(0.0, statistic.value + increment)
            if statistic.raised:
                statistic.recovery = max(0.0, statistic.recovery - increment)
                if statistic.recovery >= RECOVERY_THRESHOLDS * self.threshold:
                    statistic.value, statistic.recovery, statistic.raised = 0.0, 0.0, False
            elif statistic.value >= self.threshold:
                statistic.raised = True
            raised |= statistic.raised

        if state.alarm is None and (raised or state.held):
            top = max(state.statistics, key=lambda statistic: statistic.value)
            crossing = top.onset_index, top.onset_time, top.value, self.threshold
            alarm = state.held or Event("alarm", self.stream, index, time, UNKNOWN, *crossing)
            change, certain = self._name(alarm.onset_index or 0)
            state.held = replace(alarm, index=index, change=change, statistic=max(alarm.statistic or 0, top.value))
            return self.release(time) if certain or len(state.recent) >= NAMING_WINDOW + LONGEST_DOUBT else None
        if state.alarm is not None and not raised:
            change, state.alarm = state.alarm, None
            return Event("cleared", self.stream, index, time, change)
        return None

    def release(self, time: float) -> Event | None:
        """Give up any alarm that waits for its name, as must be done when observations stop coming."""
        if (alarm := self.state.held) is None:
            return None
        self.state.alarm, self.state.held = alarm.change, None
        return replace(alarm, time=time)

    def _name(self, onset_index: int) -> tuple[str, bool]:
        statistics = self.state.statistics
        window = [row for row in self.state.recent if row[0] >= onset_index]
        named = [place for place, change in enumerate(self.changes) if change != UNKNOWN]
        if UNKNOWN in self.changes:
            eligible = [place for place in named if 2 * sum(fits[place] for _, _, fits in window) >= len(window)]
        else:
            eligible = [place for place in named if statistics[place].value]
        if not eligible:
            return self.state.held.change if self.state.held else UNKNOWN, True
        if self.literal:
            return self.changes[max(eligible, key=lambda place: statistics[place].value)], True
        place, certain = choose(np.array([evidence for _, evidence, _ in window]), eligible, self.signatures)
        return self.changes[place], certain
