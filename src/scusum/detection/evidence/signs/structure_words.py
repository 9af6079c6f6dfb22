"""What to call a picture whose fine structure is unlike the network's memory of the scene."""

import numpy as np

from scusum.detection.evidence.interface import BLURRED, COVERED, MOVED, WHOLE, Finding, Problem
from scusum.detection.evidence.regions import box_of, place_of, place_of_largest
from scusum.readings import Pass

# A cell is covered if it has lost this much detail, in logarithms, and keeps less than that share of its likeness. The
# picture is out of focus if most cells have lost that much detail, and moved if most have lost that share of their
# likeness.
COVERED_LOSS, COVERED_LIKENESS, BLURRED_LOSS, MOVED_LIKENESS = 3.0, 0.25, 1.0, 0.5
# In the dark a sensor's noise passes for fine detail. So a cell has also lost its detail below this contrast, of 255.
FAINT_CONTRAST = 2.0
CLUES_OF_A_CELL = 3


def usual_cells(problem: Problem, scored: Pass) -> tuple[list[float], list[float]]:
    """Each cell's mean likeness and loss of detail, so that a mask or a patch of sky is not always the worst."""
    correlations, losses = (problem.field_on_normal(scored, name).mean(0) for name in ("cell_correlation", "cell_loss"))
    return correlations.tolist(), losses.tolist()


def cell_clues(readings: np.ndarray, usual_losses: list[float]) -> np.ndarray:
    return np.hstack([readings["cell_correlation"], readings["cell_loss"] - usual_losses, readings["cell_contrast"]])


def words(clues: np.ndarray, usual_correlations: list[float], least_covered: float, boxed: bool) -> tuple[int, Finding]:
    """With their rank. It takes `least_covered` cells to speak of a cover."""
    (correlations, losses, contrasts), usual = np.split(clues, CLUES_OF_A_CELL), np.array(usual_correlations)
    # Cells that never had structure say nothing of it.
    telling = usual >= usual.max() / 3
    unlike, faint = telling & (correlations < COVERED_LIKENESS * usual), telling & (contrasts < FAINT_CONTRAST)
    # Where most faint cells still show the scene, it is only dim.
    blank = faint & (2 * (faint & unlike).sum() > faint.sum())
    covered = unlike & (blank | (losses > COVERED_LOSS))
    if covered.sum() >= least_covered:
        if covered.sum() > 0.7 * telling.sum():
            return 5, Finding(COVERED, WHOLE)
        return 5, Finding(COVERED, place_of(covered), box=box_of(covered) if boxed else None)
    if np.median(losses[telling]) > BLURRED_LOSS:
        return 3, Finding(BLURRED, WHOLE)
    if np.median(1 - correlations[telling] / usual[telling]) > MOVED_LIKENESS:
        return 3, Finding(MOVED, WHOLE)
    return 0, Finding("changed", place_of_largest(usual - correlations))
