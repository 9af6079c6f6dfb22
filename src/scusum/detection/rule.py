"""The decision rule for one stream: when to alarm, what to call it, and when it is over."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from scusum.detection.evidence import UNKNOWN

# An alarm clears on this many thresholds' worth of evidence for normal, so that a lull does not split it in two.
RECOVERY_THRESHOLDS = 3
NAMING_WINDOW = 16


@dataclass(frozen=True)
class Event:
    """An `alarm`, or the `cleared` that ends it. The onset and the statistic belong to alarms."""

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
    recent: list[tuple[int, list[float], list[float]]] = field(default_factory=list)
    """The index, evidence and fits of the last few observations."""


class StreamRule:
    def __init__(
        self, stream: str, changes: list[str], threshold: float, literal: bool = False, state: RuleState | None = None
    ) -> None:
        """A `literal` rule names changes as the paper does."""
        self.stream, self.changes, self.threshold, self.literal = stream, changes, threshold, literal
        self.state = state or RuleState([Statistic() for _ in self.changes])

    def update(self, index: int, time: float, weights: Sequence[list[float]]) -> Event | None:
        """Take one observation's row of `Watch.weigh`."""
        evidence, increments, fits = weights
        state = self.state
        state.recent.append((index, evidence, fits))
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

        if raised and state.alarm is None:
            top = max(range(len(self.changes)), key=lambda place: state.statistics[place].value)
            state.alarm, largest = self._name(top), state.statistics[top]
            onset = largest.onset_index, largest.onset_time
            return Event("alarm", self.stream, index, time, state.alarm, *onset, largest.value, self.threshold)
        if not raised and state.alarm is not None:
            change, state.alarm = state.alarm, None
            return Event("cleared", self.stream, index, time, change)
        return None

    def _name(self, top: int) -> str:
        """The change whose model scores best since the onset, of those that fit or, without `unknown`, that are rising.

        The paper names the largest statistic, but clipped increments make look-alike changes tie.
        """
        statistics = self.state.statistics
        window = [row for row in self.state.recent if row[0] >= statistics[top].onset_index]
        named = [place for place, change in enumerate(self.changes) if change != UNKNOWN]
        if UNKNOWN in self.changes and statistics[self.changes.index(UNKNOWN)].value:
            named = [place for place in named if 2 * sum(fits[place] for _, _, fits in window) >= len(window)]
        else:
            named = [place for place in named if statistics[place].value]
        if not named:
            return UNKNOWN
        if self.literal:
            return self.changes[max(named, key=lambda place: statistics[place].value)]
        return self.changes[max(named, key=lambda place: sum(evidence[place] for _, evidence, _ in window))]
