"""For how long a sensor's value stands, in a table whose sensors are not all in every row."""

import heapq
import statistics
from collections import Counter
from dataclasses import dataclass, field

# A value is held for this many of a regular sensor's steps, of an irregular one's mean steps, and of its longest rest.
REGULAR_STEPS, MEAN_STEPS, RESTS = 2.5, 10, 2
LEAST_STEPS, FIRST_STEPS, LONGEST_STEPS, STEPS_A_STALL = 8, 256, 8, 50


@dataclass
class Pace:
    """Of one sensor's readings, each a time and a cell."""

    first: tuple[float, str]
    end: float
    previous: tuple[float, str]
    count: int = 1
    steps: list[float] = field(default_factory=list)
    longest: list[tuple[float, str]] = field(default_factory=list)
    """Silences, each with the cell that it began at."""

    def add(self, time: float, cell: str) -> None:
        silence = abs(time - self.previous[0]), self.previous[1] if self.previous[0] <= time else cell
        (heapq.heappush if len(self.longest) < LONGEST_STEPS else heapq.heappushpop)(self.longest, silence)
        if len(self.steps) < FIRST_STEPS and silence[0]:
            self.steps.append(silence[0])
        self.first = (time, cell) if time < self.first[0] else self.first
        self.end, self.previous, self.count = max(self.end, time), (time, cell), self.count + 1

    def interval(self, otherwise: float) -> float:
        return ((self.end - self.first[0]) / (self.count - 1) if self.end > self.first[0] else otherwise) or 1.0

    def hold(self, otherwise: float) -> float:
        """A regular sensor is soon known to be absent, and must not look stuck until then."""
        if len(self.steps) >= LEAST_STEPS:
            usual = statistics.median(self.steps)
            if sum(abs(each / usual - 1) < 0.25 for each in self.steps) >= 0.8 * len(self.steps):
                return REGULAR_STEPS * usual
            # So is one that only jitters. Its very longest steps may be stalls, in which no row came at all.
            long = sorted(self.steps)[-1 - len(self.steps) // STEPS_A_STALL]
            return min(REGULAR_STEPS * long, MEAN_STEPS * self.interval(otherwise))
        return MEAN_STEPS * self.interval(otherwise)

    def rest(self, hold: float) -> tuple[str, float]:
        """A sensor that reports only on change falls silent at one value again and again. Outages begin at any."""
        silences = [(seconds, cell) for seconds, cell in self.longest if seconds > hold]
        for cell, count in Counter(cell for _, cell in silences).most_common(1):
            if count > max(1, len(silences) / 2):
                return cell, RESTS * max(seconds for seconds, own in silences if own == cell)
        return "", 0.0
