"""Which part of the picture some cells make up, in words."""

import numpy as np

from scusum.detection.evidence.interface import WHOLE
from scusum.readings import GRID


def place_of(cells: np.ndarray) -> str:
    """`cells` marks at least one cell, row by row."""
    if cells.mean() > 0.7:
        return WHOLE
    rows, columns = np.divmod(np.flatnonzero(cells), GRID)
    row, column = (int(np.digitize((each.mean() + 0.5) / GRID, [0.4, 0.6])) for each in (rows, columns))
    words = " ".join(filter(None, [("top", "", "bottom")[row], ("left", "", "right")[column]]))
    return f"the {words or 'middle'}"


def place_of_largest(excess: np.ndarray) -> str:
    """Of the cells whose excess is at least half of the largest."""
    return place_of(excess >= min(excess.max() / 2, excess.max()))
