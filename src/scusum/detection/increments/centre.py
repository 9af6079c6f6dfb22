"""The lowest centre at which clipped evidence keeps the false-alarm rate on dependent observations.

The paper asks that E[exp(increment)] ≤ 1. Here the same is asked of the sum of the increments over windows of every
length. For independent observations that is the paper's condition again. For others, bursts and slow wander make
some windows' sums positive, and the centre rises until they are rare enough.

Evidence has the shape (signs, observations), in time order.
"""

from typing import NamedTuple

import numpy as np

# The centre is raised by this many standard errors of the normal mean. On autoregressive data with 450 held-out
# observations and a correlation of 0.9, fewer break the promised rate.
STANDARD_ERRORS = 3.0
_BLOCKS, _BISECTIONS, _VALUES_AT_ONCE = 8, 12, 1 << 19


class Speed(NamedTuple):
    """An increment of `step` for evidence `width` deviations or more above the centre, and -`step` as far below."""

    step: float
    width: float


def tamed(evidence: np.ndarray) -> np.ndarray:
    """Without the wildest values, which are clipped in any case and would decide every moment."""
    low, high = np.quantile(evidence, [0.01, 0.99], axis=-1, keepdims=True)
    return np.clip(evidence, low, high)


def standard_error(evidence: np.ndarray) -> np.ndarray:
    """Of the mean, from the means of long blocks. It is large when the footage is short or its level wanders."""
    deviations = (own := tamed(evidence)) - own.mean(-1, keepdims=True)
    count = deviations.shape[-1]
    length, sums = max(1, count // _BLOCKS), np.cumsum(np.insert(deviations, 0, 0, axis=-1), axis=-1)
    means = (sums[..., length:] - sums[..., :-length]) / length
    return np.sqrt((means**2).mean(-1) / max(count / length - 1, 1))


def _safe(increments: np.ndarray) -> np.ndarray:
    """For each sign, whether mean(exp(sum)) ≤ 1 over windows of 1, 2, 4, ... observations that overlap by half."""

    def holds(sums: np.ndarray) -> np.ndarray:
        return np.exp(np.clip(sums, -50, 50)).mean(-1, dtype=float) <= 1

    safe, sums = holds(increments), increments[:, :-1] + increments[:, 1:]
    while sums.shape[1]:
        safe &= holds(sums)
        sums = sums[:, :-2:2] + sums[:, 2::2]
    return safe & (increments.sum(-1) < 0)


def lowest_centre(standardised: np.ndarray, speed: Speed) -> np.ndarray:
    """For each sign, in the deviations that its evidence is given in."""
    centres, together = [], max(1, _VALUES_AT_ONCE // standardised.shape[1])
    for first in range(0, len(standardised), together):
        evidence = np.clip(standardised[first : first + together] / speed.width, -1e6, 1e6).astype(np.float32)
        # Bisected on a scale that is even for small centres and logarithmic for large ones.
        low, high = np.arcsinh(np.median(evidence, axis=1) - 1), np.arcsinh(evidence.max(1)) + np.float32(1e-3)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            safe = _safe(np.float32(speed.step) * np.clip(evidence - np.sinh(middle)[:, None], -1, 1))
            low, high = np.where(safe, low, middle), np.where(safe, middle, high)
        centres.append(np.sinh(high).astype(float))
    return speed.width * np.concatenate(centres)
