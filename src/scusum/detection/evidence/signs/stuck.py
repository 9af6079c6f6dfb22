"""For how many rows each sensor has kept exactly its value. A score alone would find such rows more normal than any."""

import math
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import STUCK, Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.sensors import leading, normal_rows
from scusum.readings import Measures, Pass, Scored

# A sensor that rests for this share of the normal footage at a time, such as a valve, may rest for ever.
LONGEST_REST, LONGEST_REST_ROWS = 0.1, 2000


@dataclass(frozen=True)
class Stuck:
    names: list[str]
    places: list[int]
    kind: Literal["stuck"] = "stuck"
    cross_fitted: ClassVar[bool] = True

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := normal_rows(problem)) is None:
            return None
        (rows, past), names = found, problem.reader.facts(problem.normal).sensors
        places = np.flatnonzero(past[:, -1].max(0) < min(LONGEST_REST * len(rows), LONGEST_REST_ROWS)).tolist()
        # A sensor that has been stuck all through a refresh's sample must stay watched.
        own = problem.first_source(cls) or cls([names[place] for place in places], places)
        return (own, own.measure(problem.normal, Scored({}, rows, past)).signs) if own.places else None

    @property
    def least_margins(self) -> np.ndarray:
        """The longest rest to come may well be three times the longest so far."""
        return np.full(len(self.places), math.log(3))

    @property
    def clue_count(self) -> int:
        return 0

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {}

    def measure(self, normal: str, scored: Scored) -> Measured:
        assert scored.past is not None
        return Measured(np.log1p(scored.past[:, -1, self.places]), np.empty((len(scored.past), 0)))

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return 3, Finding(STUCK, sensors=leading(self.names, statistics))
