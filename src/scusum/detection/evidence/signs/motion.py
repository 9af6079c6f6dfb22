"""How badly the motion network denoises a frame, given the frames before it.

Only stored calibrations have this sign, and their refreshes. `local_speed.py` does its job in new ones.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import MOTION, Finding, Problem
from scusum.detection.evidence.regions import place_of_largest
from scusum.detection.evidence.signs.interface import Measured
from scusum.readings import Measures, Pass, Scored

# As a share of the usual error.
LEAST_MARGIN = 0.1


@dataclass(frozen=True)
class Motion:
    sigma: float
    usual_errors: list[float]
    kind: Literal["motion"] = "motion"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if not (sigmas := problem.reader.facts(problem.normal).motion_sigmas) or problem.first_source(cls) is None:
            return None
        readings = problem.on_normal(scored := Pass(problem.normal, sigmas[0], motion=True))
        own = cls(scored.sigma, readings["cell_error"].mean(0).tolist())
        return own, own.measure(problem.normal, Scored({scored: readings})).signs

    @property
    def least_margins(self) -> np.ndarray:
        return np.array([LEAST_MARGIN])

    @property
    def clue_count(self) -> int:
        return len(self.usual_errors)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma, motion=True): Measures.CELLS}

    def measure(self, normal: str, scored: Scored) -> Measured:
        errors = scored.readings[Pass(normal, self.sigma, motion=True)]["cell_error"]
        overall = np.sqrt((errors**2).mean(1, keepdims=True)) / max(np.mean(self.usual_errors), 1e-12)
        return Measured(overall, errors - self.usual_errors)

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return 2, Finding(MOTION, place_of_largest(clues))
