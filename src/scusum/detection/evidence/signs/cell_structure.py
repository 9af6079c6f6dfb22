"""The picture's fine structure against the network's memory of the scene, in 4×4 cells.

Only stored calibrations have these signs, and their refreshes. `structure.py` does their job in new ones.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.structure_words import CLUES_OF_A_CELL, cell_clues, usual_cells, words
from scusum.readings import Measures, Pass, Scored

# For less likeness, less detail overall, and less detail in so many worst cells.
LEAST_MARGINS, WORST_CELLS = (0.04, 1.0, 1.5), 4
LEAST_COVERED = 2


@dataclass(frozen=True)
class CellStructure:
    sigma: float
    usual_correlations: list[float]
    usual_losses: list[float]
    overall_detail: bool = True
    """Whether that is a sign."""
    kind: Literal["structure"] = "structure"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (first := problem.first_source(cls)) is None:
            return None
        scored = Pass(problem.normal, problem.reader.facts(problem.normal).sigmas[0])
        own = cls(scored.sigma, *usual_cells(problem, scored), first.overall_detail)
        return own, own.measure(problem.normal, Scored({scored: problem.on_normal(scored)})).signs

    @property
    def _kept(self) -> list[bool]:
        return [True, self.overall_detail, True]

    @property
    def least_margins(self) -> np.ndarray:
        return np.array(LEAST_MARGINS)[self._kept]

    @property
    def clue_count(self) -> int:
        return CLUES_OF_A_CELL * len(self.usual_losses)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS}

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        losses = readings["cell_loss"] - self.usual_losses
        signs = -readings["cell_correlation"].mean(1), losses.mean(1), np.sort(losses)[:, -WORST_CELLS:].mean(1)
        return Measured(np.column_stack(signs)[:, self._kept], cell_clues(readings, self.usual_losses))

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return words(clues, self.usual_correlations, LEAST_COVERED, boxed=False)
