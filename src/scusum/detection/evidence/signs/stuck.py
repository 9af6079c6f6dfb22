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
FOR_EVER = 100.0
# With fewer moves to other values than this, how long it rests at those is not known.
LEAST_MOVES = 30


@dataclass(frozen=True)
class Stuck:
    names: list[str]
    places: list[int]
    resting: list[tuple[float, float]] | None = None
    """For each of them: the value that it rests at longest, and by how much the sign is then lowered."""
    kind: Literal["stuck"] = "stuck"
    cross_fitted: ClassVar[bool] = True

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := normal_rows(problem)) is None:
            return None
        (rows, past), names = found, problem.reader.facts(problem.normal).sensors
        rests, endless = past[:, -1], min(LONGEST_REST * len(rows), LONGEST_REST_ROWS)
        # A solar panel rests at zero, and a pump's flow too. That must not excuse a rest at any other value.
        usual = np.nan_to_num(rows[rests.argmax(0), np.arange(len(names))])
        there, elsewhere = rests.max(0), np.where(rows == usual, 0, rests).max(0)
        moves = ((rests == 0) & (rows != usual) & ~np.isnan(rows)).sum(0) >= LEAST_MOVES
        allowances = np.where(there < endless, np.log1p(there) - np.log1p(elsewhere), FOR_EVER)
        places = np.flatnonzero((there < endless) | ((elsewhere < endless) & moves)).tolist()
        resting = [(float(usual[place]), float(allowances[place] * moves[place])) for place in places]
        # A sensor that has been stuck all through a refresh's sample must stay watched.
        own = problem.first_source(cls) or cls([names[place] for place in places], places, resting)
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
        assert scored.rows is not None and scored.past is not None
        signs = np.log1p(scored.past[:, -1, self.places])
        if self.resting:
            values, allowances = np.transpose(self.resting)
            signs = np.maximum(signs - allowances * (scored.rows[:, self.places] == values), 0)
        return Measured(signs, np.empty((len(signs), 0)))

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return 3, Finding(STUCK, sensors=leading(self.names, statistics))
