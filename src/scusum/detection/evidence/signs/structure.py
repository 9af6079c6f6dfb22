"""The picture's fine structure against the network's memory of the scene.

The size of the denoising error follows the light more than it follows tampering. Its shape does not.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import BLURRED, COVERED, MOVED, WHOLE, Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.places import place_of, place_of_largest
from scusum.readings import Measures, Pass, Scored

WORST_CELLS = 4
# For: less likeness overall, less detail overall, and less detail in the worst cells. Detail also goes with the light.
LEAST_MARGINS = (0.04, 1.0, 1.5)
# These choose only the words. A cell is covered if it has lost this much detail, in logarithms, and keeps less than
# that share of its likeness. The picture is out of focus if most cells have lost that much detail, and moved if most
# have lost that share of their likeness.
COVERED_LOSS, COVERED_LIKENESS, BLURRED_LOSS, MOVED_LIKENESS = 3.0, 0.25, 1.0, 0.5
# In the dark a sensor's noise passes for fine detail. So a cell has also lost its detail below this contrast, of 255.
FAINT_CONTRAST = 2.0


@dataclass(frozen=True)
class Structure:
    sigma: float
    usual_correlations: list[float]
    usual_losses: list[float]
    """Of each cell, so that a mask or a patch of sky is not always the worst."""
    overall_detail: bool = True
    """Whether that is a sign. Stored calibrations have it, but it catches nothing that the worst cells do not."""
    kind: Literal["structure"] = "structure"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        readings = problem.on_normal(scored := Pass(problem.normal, facts.sigmas[0]))
        correlations, losses = (readings[name].mean(0).tolist() for name in ("cell_correlation", "cell_loss"))
        first = problem.first_source(cls)
        own = cls(scored.sigma, correlations, losses, first.overall_detail if first else facts.every_sign)
        return own, own.measure(problem.normal, Scored({scored: readings})).signs

    @property
    def _kept(self) -> list[bool]:
        return [True, self.overall_detail, True]

    @property
    def least_margins(self) -> np.ndarray:
        return np.array(LEAST_MARGINS)[self._kept]

    @property
    def clue_count(self) -> int:
        return 3 * len(self.usual_losses)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS}

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        correlations, losses = readings["cell_correlation"], readings["cell_loss"] - self.usual_losses
        signs = -correlations.mean(1), losses.mean(1), np.sort(losses)[:, -WORST_CELLS:].mean(1)
        clues = np.hstack([correlations, losses, readings["cell_contrast"]])
        return Measured(np.column_stack(signs)[:, self._kept], clues)

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        (correlations, losses, contrasts), usual = np.split(clues, 3), np.array(self.usual_correlations)
        # Cells that never had structure say nothing of it.
        telling = usual >= usual.max() / 3
        unlike, faint = telling & (correlations < COVERED_LIKENESS * usual), telling & (contrasts < FAINT_CONTRAST)
        # Where most faint cells still show the scene, it is only dim.
        blank = faint & (2 * (faint & unlike).sum() > faint.sum())
        covered = unlike & (blank | (losses > COVERED_LOSS))
        if covered.sum() >= 2:
            return 5, Finding(COVERED, WHOLE if covered.sum() > 0.7 * telling.sum() else place_of(covered))
        if np.median(losses[telling]) > BLURRED_LOSS:
            return 3, Finding(BLURRED, WHOLE)
        if np.median(1 - correlations[telling] / usual[telling]) > MOVED_LIKENESS:
            return 3, Finding(MOVED, WHOLE)
        return 0, Finding("changed", place_of_largest(usual - correlations))
