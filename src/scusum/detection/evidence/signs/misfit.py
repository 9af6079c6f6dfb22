"""How badly the normal network denoises an observation. For a user's own model, its Hyvärinen score."""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import MOTION, Finding, Problem
from scusum.detection.evidence.regions import place_of_largest
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.sensors import MOST_CORRELATED, normal_rows
from scusum.readings import Measures, Pass, Scored

# In the logarithm of the error, which rises by itself with anything that the training footage happened to lack.
PICTURE_MARGIN, ROW_MARGIN = 0.4, 1.0


@dataclass(frozen=True)
class Misfit:
    sigma: float
    view: Literal["frame", "motion"] | None
    usual_errors: list[float]
    """Of each cell of a picture."""
    kind: Literal["misfit"] = "misfit"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        facts = problem.reader.facts(problem.normal)
        # Where the sensors have their joint Gaussian, our network has shown nothing beyond it.
        jointly = len(facts.sensors) <= MOST_CORRELATED and normal_rows(problem)
        # In a colour frame it follows the light, and `novel_places.py` and `wide_error.py` take its place.
        if (jointly or facts.view == "frame") and not facts.every_sign and problem.first_source(cls) is None:
            return None
        readings = problem.on_normal(Pass(problem.normal, facts.sigmas[0]))
        usual = readings["cell_error"].mean(0).tolist() if facts.view else []
        return cls(facts.sigmas[0], facts.view, usual), readings["log_error"][:, None]

    @property
    def least_margins(self) -> np.ndarray:
        return np.array([PICTURE_MARGIN if self.view else ROW_MARGIN if self.sigma else 0.0])

    @property
    def clue_count(self) -> int:
        return len(self.usual_errors)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS}

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        return Measured(
            readings["log_error"][:, None], readings["cell_error"][:, : self.clue_count] - self.usual_errors
        )

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        if self.view is None:
            return 0, Finding("unusual values")
        return 1, Finding(MOTION if self.view == "motion" else "changed", place_of_largest(clues))
