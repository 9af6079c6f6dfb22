"""The picture's fine structure against the network's memory of the scene.

The size of the denoising error follows the light more than it follows tampering. Its shape does not.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import BLURRED, COVERED, MOVED, WHOLE, Finding, Problem
from scusum.detection.evidence.regions import box_of, place_of, place_of_largest
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.placed import AT_ONCE, MOST_SAMPLED, rounded
from scusum.readings import Measures, Pass, Scored

# A cover is in the worst of the windows, which together make up about a quarter of the picture. Each is judged against
# the loss of detail that it stays below in this share of the normal footage.
WORST_WINDOWS, USUAL = 30, 0.95
# Other light lowers the likeness by this much, or by that share of its square where a network knows one light by heart.
LIKENESS_MARGIN, BY_HEART = 0.1, 0.25
# A dark night loses nearly as much detail as a cover, in logarithms, but the network knows darkness and fits it well. A
# cloud fits badly, but leaves detail. So the error is a sign too, as the loss goes from the one figure to the other.
COVER_MARGIN, ERROR_MARGIN, SUSPECT_LOSSES = 2.8, 0.4, (1.3, 1.8)
# Stored calibrations have these instead, for: less likeness, less detail overall, and less detail in the worst cells.
WORST_CELLS, CELL_MARGINS = 4, (0.04, 1.0, 1.5)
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
    window_losses: list[list[float]] | None = None
    usual_error: float = 0.0
    """Where these are given, the windows of places stand in for the worst cells, and the error for overall detail."""
    kind: Literal["structure"] = "structure"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        parts, first = problem.normal_parts(scored := Pass(problem.normal, facts.sigmas[0])), problem.first_source(cls)
        usual = (problem.field_on_normal(scored, name).mean(0).tolist() for name in ("cell_correlation", "cell_loss"))
        own = cls(scored.sigma, next(usual), next(usual), first.overall_detail if first else True)
        if first is None or first.window_losses:
            losses = problem.field_on_normal(scored, "window_loss")
            losses = np.log(losses[:: -(-len(losses) // MOST_SAMPLED)], dtype=np.float32)
            # One dark night in a refresh's sample would excuse a cover in that part for good.
            kept = next((each.window_losses for each in problem.quiet_sources if isinstance(each, cls)), None)
            error = float(np.quantile(problem.field_on_normal(scored, "log_error"), USUAL))
            own = replace(own, window_losses=kept or rounded(np.quantile(losses, USUAL, axis=0)), usual_error=error)
        batches = (each[start : start + AT_ONCE] for each in parts for start in range(0, len(each), AT_ONCE))
        return own, np.concatenate([own.measure(problem.normal, Scored({scored: each})).signs for each in batches])

    @property
    def _kept(self) -> list[bool]:
        return [True, self.overall_detail, True]

    @property
    def least_margins(self) -> np.ndarray:
        if self.window_losses:
            likeness = max(LIKENESS_MARGIN, BY_HEART * np.mean(self.usual_correlations) ** 2)
            return np.array([likeness, ERROR_MARGIN, COVER_MARGIN])
        return np.array(CELL_MARGINS)[self._kept]

    @property
    def clue_count(self) -> int:
        return 3 * len(self.usual_losses)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS | (Measures.PLACES if self.window_losses else Measures.NONE)}

    @cached_property
    def _window_losses(self) -> np.ndarray:
        return np.array(self.window_losses, np.float32)

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings = scored.readings[Pass(normal, self.sigma)]
        correlations, losses = readings["cell_correlation"], readings["cell_loss"] - self.usual_losses
        if self.window_losses:
            windows = np.log(readings["window_loss"], dtype=np.float32) - self._window_losses
            worst = np.sort(windows.reshape(len(windows), -1))[:, -WORST_WINDOWS:].mean(1)
            second = np.maximum(readings["log_error"] - self.usual_error, 0) * np.interp(worst, SUSPECT_LOSSES, (0, 1))
        else:
            second, worst = losses.mean(1), np.sort(losses)[:, -WORST_CELLS:].mean(1)
        signs = -correlations.mean(1), second, worst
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
        # Where there are places, they can say that a plain patch is a thing, unless these signs rise too.
        doubted = self.window_losses and statistics[1:].max() < 1 / 2
        if covered.sum() >= (WORST_CELLS if doubted else 2) and not (doubted and statistics[0] < 1 / 4):
            if covered.sum() > 0.7 * telling.sum():
                return 5, Finding(COVERED, WHOLE)
            return 5, Finding(COVERED, place_of(covered), box=box_of(covered) if self.window_losses else None)
        if np.median(losses[telling]) > BLURRED_LOSS:
            return 3, Finding(BLURRED, WHOLE)
        if np.median(1 - correlations[telling] / usual[telling]) > MOVED_LIKENESS:
            return 3, Finding(MOVED, WHOLE)
        return 0, Finding("changed", place_of_largest(usual - correlations))
