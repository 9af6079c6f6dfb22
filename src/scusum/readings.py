"""What scoring hands to detection. It stands below both, so that neither imports the other."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Flag, IntEnum, auto
from typing import NamedTuple

import numpy as np

GRID = 4
"""A frame is judged in this many rows and columns of cells."""
PLACES = 16
"""And in this many of places."""
WINDOW = 4
"""A cover is looked for in every square of this many rows and columns of places."""
LOOK_UNITS, LOOK_BLACK, LOOK_MIDDLE = 100, 40 / 255, -0.84
"""A look's grey is 100 (log(grey + black) - middle), rounded. With that black, noise in the dark changes no look."""
ERROR_UNITS = 255.0**2 / 16
"""A place's squared error is multiplied by this, to lie within the range of half precision."""


class Pass(NamedTuple):
    """A regime's network at one noise level: its frame or table network, or its motion network."""

    regime: str
    sigma: float
    motion: bool = False


class Verdict(IntEnum):
    """On an idle stream's key frame."""

    QUIET = 0
    STIRS = 1
    DOUBTFUL = 2
    """It shows something that may stay. If it does, the frames from before it came are needed."""
    LINGERS = 3
    """So did the last. In a busy scene that is mostly one passer-by in the place of another."""


class Measures(Flag):
    """What a pass should measure beside the Hyvärinen score."""

    NONE = 0
    FIT = auto()
    """`log_error`, with `detail_loss` for a frame and `distance` for a row."""
    CELLS = auto()
    """`log_error`, `displacement`, `softness` and the fields for each cell of a frame."""
    PLACES = auto()
    """Beside CELLS, the further fields of a PLACED_READING. The flow is zero without the frames before."""


READING = np.dtype(
    [(name, float) for name in ("hyvarinen", "log_error", "detail_loss", "distance", "displacement", "softness")]
    + [(f"cell_{name}", float, GRID**2) for name in ("error", "correlation", "loss", "contrast")]
)
"""What one pass finds in one observation. What was not measured is zero. `scores/comparison.py` defines the cells'."""
PLACE_FIELDS = [
    ("place_error", np.float16, (PLACES, PLACES)),
    ("window_loss", np.float16, (PLACES - WINDOW + 1,) * 2),
    ("flow", np.float16, (2, PLACES, PLACES)),
    ("look", np.int8, (6, PLACES, PLACES)),
]
PLACED_READING = np.dtype([*READING.descr, *PLACE_FIELDS])
"""`scores/places.py` defines these. They are many, and calibration holds them for days of footage."""

Readings = Mapping[Pass, np.ndarray]
"""For each pass, a READING or a PLACED_READING of each observation."""


def reading_kind(measures: Measures) -> np.dtype:
    return PLACED_READING if Measures.PLACES in measures else READING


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


def finite(readings: np.ndarray) -> bool:
    return all(np.isfinite(readings[name]).all() for name in READING.names or ())
