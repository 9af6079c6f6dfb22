"""The picture's fine structure against the network's memory of the scene.

The size of the denoising error follows the light more than it follows tampering. Its shape does not.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.placed import normal_sample, normal_signs, rounded
from scusum.detection.evidence.signs.structure_words import CLUES_OF_A_CELL, cell_clues, usual_cells, words
from scusum.readings import Measures, Pass, Scored

# A cover is in the worst of the windows, which together make up about a quarter of the picture. Each is judged against
# the loss of detail that it stays below in this share of the normal footage.
WORST_WINDOWS, USUAL = 30, 0.95
# Other light lowers the likeness by this much, or by that share of its square where a network knows one light by heart.
LIKENESS_MARGIN, BY_HEART = 0.1, 0.25
# A dark night loses nearly as much detail as a cover, in logarithms, but the network knows darkness and fits it well. A
# cloud fits badly, but leaves detail. So the error is a sign too, as the loss goes from the one figure to the other.
COVER_MARGIN, ERROR_MARGIN, SUSPECT_LOSSES = 2.8, 0.2, (1.3, 1.8)
# The cells that it takes to speak of a cover: if the signs of one rise, and if only the likeness falls.
LEAST_COVERED, LEAST_UNLIKE = 2, 4


@dataclass(frozen=True)
class Structure:
    sigma: float
    usual_correlations: list[float]
    usual_losses: list[float]
    """Of each cell."""
    window_losses: list[list[float]]
    usual_error: float
    kind: Literal["window structure"] = "window structure"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        scored = Pass(problem.normal, facts.sigmas[0])
        losses = np.quantile(np.log(normal_sample(problem, scored)["window_loss"], dtype=np.float32), USUAL, axis=0)
        # One dark night in a refresh's sample would excuse a cover in that part for good.
        kept = next((each.window_losses for each in problem.quiet_sources if isinstance(each, cls)), None)
        error = float(np.quantile(problem.field_on_normal(scored, "log_error"), USUAL))
        own = cls(scored.sigma, *usual_cells(problem, scored), kept or rounded(losses), error)
        return own, normal_signs(own, problem, scored)

    @property
    def least_margins(self) -> np.ndarray:
        likeness = max(LIKENESS_MARGIN, BY_HEART * np.mean(self.usual_correlations) ** 2)
        return np.array([likeness, ERROR_MARGIN, COVER_MARGIN])

    @property
    def clue_count(self) -> int:
        return CLUES_OF_A_CELL * len(self.usual_losses)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS | Measures.PLACES}

    @cached_property
    def _window_losses(self) -> np.ndarray:
        return np.array(self.window_losses, np.float32)

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        windows = np.log(readings["window_loss"], dtype=np.float32) - self._window_losses
        worst = np.sort(windows.reshape(len(windows), -1))[:, -WORST_WINDOWS:].mean(1)
        error = np.maximum(readings["log_error"] - self.usual_error, 0) * np.interp(worst, SUSPECT_LOSSES, (0, 1))
        signs = np.column_stack([-readings["cell_correlation"].mean(1), error, worst])
        return Measured(signs, cell_clues(readings, self.usual_losses))

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        # The places can say that a plain patch is a thing, unless these signs rise too.
        least = LEAST_COVERED if statistics[1:].max() >= 1 / 2 else LEAST_UNLIKE if statistics[0] >= 1 / 4 else math.inf
        return words(clues, self.usual_correlations, least, boxed=True)
