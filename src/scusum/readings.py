"""What scoring hands to detection. It stands below both, so that neither imports the other."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Flag, auto
from typing import NamedTuple

import numpy as np

GRID = 4
"""A frame is judged in this many rows and columns of cells."""
PLACES = 16
"""And in this many of places."""


class Pass(NamedTuple):
    """A regime's network at one noise level: its frame or table network, or its motion network."""

    regime: str
    sigma: float
    motion: bool = False


class Measures(Flag):
    """What a pass should measure beside the Hyvärinen score."""

    NONE = 0
    FIT = auto()
    """`log_error`, with `detail_loss` for a frame and `distance` for a row."""
    CELLS = auto()
    """`log_error`, `displacement`, `softness` and the fields for each cell of a frame."""


READING = np.dtype(
    [(name, float) for name in ("hyvarinen", "log_error", "detail_loss", "distance", "displacement", "softness")]
    + [(f"cell_{name}", float, GRID**2) for name in ("error", "correlation", "loss", "contrast")]
)
"""What one pass finds in one observation. What was not measured is zero. `scores/comparison.py` defines the cells'."""

Readings = Mapping[Pass, np.ndarray]
"""For each pass, a READING of each observation."""


@dataclass(frozen=True)
class Scored:
    """Observations as the evidence sees them."""

    readings: Readings
    rows: np.ndarray | None = None
    """Of sensors: shape (observations, sensors)."""
    past: np.ndarray | None = None
    """For each row and sensor, its moving averages before that row, and then for how many rows it has not changed."""

    @classmethod
    def of(cls, readings: Readings, values: np.ndarray, past: np.ndarray | None) -> "Scored":
        """Frames count only through their readings."""
        return cls(readings, values, past) if values.ndim == 2 else cls(readings)


def finite(readings: np.ndarray) -> np.ndarray:
    """For each READING, whether all of it is finite."""
    return np.asarray(np.isfinite(readings.view((float, READING.itemsize // 8))).all(-1))
