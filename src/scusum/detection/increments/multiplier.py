"""The paper's multiplier λ, and the variance of sums of dependent data."""

import math

import numpy as np


def _log_mean_exp(values: np.ndarray) -> float:
    top = values.max()
    # expm1 and log1p keep the sign right near λ = 0, where the function is nearly flat.
    return float(top + np.log1p(np.expm1(values - top).mean()))


def positive_root(evidence: np.ndarray) -> float:
    """The λ > 0 with mean(exp(λU)) = 1: zero if U does not drift down, infinite if U is never positive."""
    # Imported here, since detecting with a saved calibration would wait half a second for it.
    from scipy.optimize import brentq

    mean, top = float(evidence.mean()), float(evidence.max())
    if mean >= 0:
        return 0.0
    if top <= 0:
        return math.inf
    # Dividing the convex log-moment function by λ removes the root at 0 and leaves an increasing function.
    scaled = evidence / top

    def slope(multiplier: float) -> float:
        return _log_mean_exp(multiplier * scaled) / multiplier if multiplier else mean / top

    return brentq(slope, 0.0, math.log(len(evidence)) + 1, xtol=1e-300, rtol=1e-12, maxiter=1000) / top


def window_variances(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Window lengths up to a quarter of the sample, and the variance of a sum over each."""
    count = len(values)
    lengths = np.unique(np.geomspace(1, max(1, count // 4), 24).astype(int))
    sums = np.concatenate([[0.0], np.cumsum(values - values.mean())])
    variances = np.array([np.mean((sums[length:] - sums[:-length]) ** 2) for length in lengths])
    # Centring on the sample's own mean hides variance, and that mean is itself uncertain.
    return lengths, variances * (count + lengths) / np.maximum(count - lengths, 1)


def long_run_variance(values: np.ndarray) -> float:
    """Variance per observation of long sums, from windows of about a tenth of the sample or its root."""
    lengths, variances = window_variances(values)
    chosen = np.searchsorted(lengths, min(len(values) / 10, 2 * math.sqrt(len(values))), side="right") - 1
    return float((variances / lengths)[max(chosen, 0)])
