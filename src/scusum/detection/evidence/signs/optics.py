"""Where the camera points and how sharp it is. These two signs hardly follow the light or what is in the scene."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import BLURRED, MOVED, WHOLE, Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.readings import Measures, Pass, Scored

# For the displacement, in correlation, and for the softness, in logarithms.
LEAST_MARGINS = (0.04, 0.07)


@dataclass(frozen=True)
class Optics:
    sigma: float
    kind: Literal["optics"] = "optics"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        own, scored = cls(facts.sigmas[0]), Pass(problem.normal, facts.sigmas[0])
        return own, own.measure(problem.normal, Scored({scored: problem.on_normal(scored)})).signs

    @property
    def least_margins(self) -> np.ndarray:
        return np.array(LEAST_MARGINS)

    @property
    def clue_count(self) -> int:
        return 0

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS}

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        # Below zero the displacement only says how well the picture matches, which the light decides.
        signs = np.column_stack([np.maximum(readings["displacement"], 0), readings["softness"]])
        return Measured(signs, signs[:, :0])

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return 4, Finding(MOVED if statistics[0] > statistics[1] else BLURRED, WHOLE)
