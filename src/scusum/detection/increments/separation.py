"""How far apart the evidence of two regimes lies."""

import math

import numpy as np

from scusum.detection.increments.multiplier import long_run_variance

LEAST_SEPARATION = 0.1


def separation(normal: np.ndarray, changed: np.ndarray) -> float:
    """The distance between the two means of the evidence, in pooled standard deviations."""
    return float(changed.mean() - normal.mean()) / max(math.sqrt((normal.var() + changed.var()) / 2), 1e-300)


def separable(normal: np.ndarray, changed: np.ndarray) -> bool:
    """Whether the evidence of two regimes differs by more than chance."""
    # Ranks, so that a few huge values neither hide nor fake a difference.
    pooled = np.sort(np.concatenate([normal, changed]))
    low, high = (np.searchsorted(pooled, values).astype(float) for values in (normal, changed))
    error = math.sqrt(long_run_variance(low) / len(low) + long_run_variance(high) / len(high))
    gap = high.mean() - low.mean()
    return bool(changed.mean() > normal.mean() and separation(low, high) >= LEAST_SEPARATION and gap > 3 * error)
