"""What scoring hands to detection. It stands below both, so that neither imports the other."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np


class Pass(NamedTuple):
    """A regime's network at one noise level."""

    regime: str
    sigma: float


READING = np.dtype([("hyvarinen", float), ("log_error", float), ("detail_loss", float)])
"""What one pass finds in one observation: its Hyvärinen score and, where asked for, how badly the network fits."""

Readings = Mapping[Pass, np.ndarray]
"""For each pass, a READING of each observation."""


def finite(readings: np.ndarray) -> np.ndarray:
    """For each READING, whether all of it is finite."""
    return np.asarray(np.isfinite(readings.view((float, READING.itemsize // 8))).all(-1))
