"""How far apart the evidence of two regimes lies."""

import math

import numpy as np

from scusum.detection.increments.multiplier import long_run_variance
from scusum.errors import ScusumError

LEAST_SEPARATION = 0.1


def separation(normal: np.ndarray, changed: np.ndarray) -> float:
    """The distance between the two means of the evidence, in pooled standard deviations."""
    return float(changed.mean() - normal.mean()) / max(math.sqrt((normal.var() + changed.var()) / 2), 1e-300)


def require_separation(normal: np.ndarray, changed: np.ndarray) -> None:
    """Refuse regimes whose evidence differs by no more than chance."""
    # Ranks, so that a few huge values neither hide nor fake a difference.
    pooled = np.sort(np.concatenate([normal, changed]))
    low, high = (np.searchsorted(pooled, values).astype(float) for values in (normal, changed))
    error = math.sqrt(long_run_variance(low) / len(low) + long_run_variance(high) / len(high))
    gap = high.mean() - low.mean()
    if changed.mean() <= normal.mean() or separation(low, high) < LEAST_SEPARATION or gap <= 3 * error:
        raise ScusumError(
            f"they cannot be told apart on held-out footage (separation {separation(normal, changed):.2f} standard "
            "deviations, within chance). Check that their footage differs, trim it to the event, crop to where the "
            "change shows, try the other view, or give more footage."
        )
