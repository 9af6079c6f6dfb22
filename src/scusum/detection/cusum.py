"""The CUSUM recursion over whole arrays."""

import numpy as np


def cusum(increments: np.ndarray) -> np.ndarray:
    """Z(n) = max(0, Z(n-1) + increment(n)) from Z(0) = 0, along the last axis."""
    sums = np.cumsum(increments, axis=-1)
    return sums - np.minimum(np.minimum.accumulate(sums, axis=-1), 0.0)


def excursion_peaks(increments: np.ndarray) -> np.ndarray:
    """The height of each excursion of the statistic away from zero."""
    statistic = np.concatenate([[0.0], cusum(increments)])
    peaks = np.maximum.reduceat(statistic, np.flatnonzero(statistic == 0))
    return peaks[peaks > 0]
