"""Parts of a picture, as marks on its square grid of cells or places: their words, boxes and neighbours."""

import math

import numpy as np

from scusum.detection.evidence.interface import WHOLE, Box

WHOLE_BOX = (0.0, 0.0, 1.0, 1.0)


def _square(marks: np.ndarray) -> np.ndarray:
    return marks.reshape(math.isqrt(marks.size), -1)


def place_of(marks: np.ndarray) -> str:
    """At least one is set."""
    if (marks := _square(marks)).mean() > 0.7:
        return WHOLE
    row, column = (int(np.digitize((each.mean() + 0.5) / len(marks), [0.4, 0.6])) for each in np.nonzero(marks))
    words = " ".join(filter(None, [("top", "", "bottom")[row], ("left", "", "right")[column]]))
    return f"the {words or 'middle'}"


def place_of_largest(excess: np.ndarray) -> str:
    """Of the cells whose excess is at least half of the largest."""
    return place_of(excess >= min(excess.max() / 2, excess.max()))


def box_of(marks: np.ndarray) -> Box:
    (rows, columns), size = np.nonzero(_square(marks)), math.isqrt(marks.size)
    return int(columns.min()) / size, int(rows.min()) / size, int(columns.max() + 1) / size, int(rows.max() + 1) / size


def marks_of(box: Box, size: int) -> np.ndarray:
    """Those that the box touches."""
    starts = np.arange(size) / size
    rows, columns = ((starts + 1 / size > box[first] + 1e-6) & (starts < box[first + 2] - 1e-6) for first in (1, 0))
    return rows[:, None] & columns


def nearby_largest(values: np.ndarray, reach: int = 1) -> np.ndarray:
    """The largest within so many rows and columns, along the last two axes."""
    for _ in range(reach):
        for _ in range(2):
            values, before = values.copy(), values
            np.maximum(values[..., 1:], before[..., :-1], out=values[..., 1:])
            np.maximum(values[..., :-1], before[..., 1:], out=values[..., :-1])
            values = values.swapaxes(-1, -2)
    return values


def connected(seed: np.ndarray, within: np.ndarray) -> np.ndarray:
    """The seed, and the marks that touch it directly or through others."""
    while ((grown := seed | (nearby_largest(seed) & within)) != seed).any():
        seed = grown
    return seed
