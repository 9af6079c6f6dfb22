"""Watching a table's rows for a peak that is clearly taller than any before it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from scusum.dates import Date
from scusum.detection.evidence.interface import Finding
from scusum.detection.evidence.peak_levels import HOLDS, YOUNG_ROWS, PeakLevels
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.members import Members
from scusum.detection.routine import Raised
from scusum.storable import Numbers

# In deviations: a peak must be at least this much taller.
LEAST_EXCESS = 0.5
# Of so many series and directions, about one sets its records independently of the others.
SERIES_TOGETHER = 4
# The margin is this many times what peaks with exponential tails would need.
CAUTION, MOST_DOUBT = 2.0, 4
# After a pause of so many times the usual step between rows, the last row predicts nothing.
LONGEST_STEP = 4


@dataclass
class PeakState:
    members: Members = field(default_factory=Members)
    """One for each of the heights."""
    heights: Numbers = field(default_factory=Numbers)
    """The tallest so far, for each hold, direction and series."""
    again: Numbers = field(default_factory=Numbers)
    """The lowest limit that each has exceeded. Exceeding it again raises the member, for the memory to judge."""
    recent: Numbers = field(default_factory=Numbers)
    times: list[float] = field(default_factory=list)
    """The series and the times of the latest rows."""
    last: Numbers = field(default_factory=Numbers)
    mismatch: Numbers = field(default_factory=Numbers)
    seen: int = 0
    finding: Finding | None = None
    """What the latest to be raised showed."""

    def settle(self) -> None:
        self.members, self.again.values[:] = Members(), np.inf


class PeakWatch:
    """What a table's peaks are judged by. Their state is passed in."""

    def __init__(self, levels: PeakLevels, threshold: float) -> None:
        self.levels, self.threshold, self.run_length = levels, threshold, math.exp(min(threshold, 100))
        # The normal rows may hold as many incidents as false alarms are allowed in them.
        self.rank = min(1 + int(levels.rows / self.run_length), len(levels.heights))
        self.first = np.array(levels.heights[self.rank - 1])
        self.independent = 2 * np.count_nonzero(levels.spreads) / SERIES_TOGETHER
        self.in_use = False
        self.held = np.zeros(len(self.first))
        """Each peak's height at the last row."""

    def limits(self, heights: np.ndarray, seen: int) -> np.ndarray:
        """What a peak must exceed to be clearly taller than these.

        After n rows, a series sets log(1 + T/n) new records in the next T. With exponential tails a record grows as
        log n, which gives the margin that leaves one among all the series. Rows that are fewer than T have not shown
        their tails, so it is then T/n times as wide, up to MOST_DOUBT.
        """
        rows = self.levels.rows + seen
        # At the least, it leads from the peak of the chosen rank back to the tallest.
        records = max(self.independent * math.log1p(self.run_length / rows), self.rank)
        margin = CAUTION * min(max(self.run_length / rows, 1), MOST_DOUBT) * math.log(records) / math.log(rows)
        return np.asarray(heights * (1 + margin) + LEAST_EXCESS)

    def _begin(self, state: PeakState, row: np.ndarray, date: Date | None) -> None:
        vars(state).update(vars(PeakState()))
        state.heights.values, state.again.values = self.first.copy(), np.full(len(self.first), np.inf)
        state.recent.values, state.last.values = np.zeros((HOLDS[-1], len(self.levels.spreads))), row[-1] * np.nan
        if self.levels.rhythm:
            state.mismatch.values = self.levels.rhythm.first_mismatch(date)

    def _series(self, state: PeakState, index: int, time: float, date: Date | None, row: np.ndarray) -> np.ndarray:
        times, rhythm, last = state.times, self.levels.rhythm, state.last.values
        if state.seen < YOUNG_ROWS or (time - times[-1]) * (len(times) - 1) > LONGEST_STEP * (times[-1] - times[0]):
            last = last * np.nan
        left = rhythm.residuals(row[-1], index, date, state.mismatch.values, state.seen) if rhythm else last[:0]
        state.times, state.last.values = [*times[1 - HOLDS[-1] :], time], row[-1].astype(float)
        return self.levels.series(row, last, left)

    def update(
        self, state: PeakState, index: int, time: float, date: Date | None, row: np.ndarray, excused: bool
    ) -> bool:
        """Whether this row has a peak that is clearly taller than all before it, and is not on the way back."""
        bins = len(self.levels.rhythm.profile) if self.levels.rhythm else 0
        if (state.heights.values.size, state.mismatch.values.size) != (len(self.first), bins):
            self._begin(state, row, date)
        own, recent, heights, again = state.members, state.recent.values, state.heights.values, state.again.values
        if not self.in_use:
            # A refresh may have taken more as normal.
            self.in_use, again[again <= self.first] = True, np.inf
            np.maximum(heights, self.first, out=heights)
        recent[:-1], recent[-1] = recent[1:], self._series(state, index, time, date, row) * (not excused)
        self.held = np.concatenate([each for hold in HOLDS for each in (recent[-hold:].min(0), -recent[-hold:].max(0))])
        state.seen += 1
        if (taller := self.held > heights).any():
            limits = self.limits(heights, state.seen)
            np.minimum(again, limits, out=again, where=(taller := self.held > limits))
            np.maximum(heights, self.held, out=heights)
            if taller.any():
                state.finding = self.levels.describe(taller * self.held / limits)
        above = self.held > again
        own.resize(len(above) * bool(own))
        if not (own or above.any()):
            own.reached = -math.inf
            return False
        new = above & ~(own.raised if own else np.False_)
        if new.any() and not taller.any():
            state.finding = self.levels.describe(above * self.held / again)
        increments = np.where(above, LARGEST_INCREMENT, -LARGEST_INCREMENT)
        # Rounding, as in the trace, must not leave it just short of the threshold.
        if own.advance(index, time, np.where(new, self.threshold * (1 + 1e-6), increments)):
            own.recover(increments, self.threshold)
            own.raised |= new
            back = np.minimum(np.repeat(HOLDS, len(above) // len(HOLDS))[new], len(state.times))
            own.onset_index[new], own.onset_time[new] = index + 1 - back, np.array(state.times)[-back]
        levels = np.square(recent[-2:, : len(self.levels.names)]).max(1)
        return bool(taller.any() and 2 * levels[1] > levels[0])

    def stood_tall(self, state: PeakState) -> bool:
        """Whether, before the last row, some series lay on average beyond all the normal rows."""
        mean = state.recent.values[:-1].mean(0)
        return bool((np.concatenate([mean, -mean]) > self.first[: 2 * len(mean)]).any())

    def raised(self, state: PeakState, first_sign: int) -> Iterator[Raised]:
        own = state.members
        for number in np.flatnonzero(own.raised).tolist():
            level, limit = self.held[number], self.limits(state.heights.values[number], state.seen)
            yield Raised(
                first_sign + number, float(level), float(limit), int(own.onset_index[number]), not own.recovery[number]
            )
