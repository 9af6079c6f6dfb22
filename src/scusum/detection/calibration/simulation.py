"""A threshold from simulated false alarms, which trades the bound's slack for shorter delay."""

import math
from collections.abc import Sequence

import numpy as np

from scusum.detection.cusum import excursion_peaks
from scusum.detection.increments.multiplier import long_run_variance

SIMULATED_TICKS, LEAST_TICKS = 2_000_000, 100_000
# A level that the held-out data would reach fewer times than this is extrapolated, not read off.
TRUSTED_CROSSINGS = 30


def block_bootstrap(values: np.ndarray, length: int, generator: np.random.Generator) -> np.ndarray:
    """A longer series of circular blocks, each many correlation times long."""
    correlation_time = long_run_variance(values) / max(float(values.var()), 1e-300)
    block = int(np.clip(20 * (correlation_time - 1), 1, max(1, len(values) // 10)))
    starts = generator.integers(len(values), size=(math.ceil(length / block), 1))
    return values[(starts + np.arange(block)) % len(values)].ravel()[:length]


def simulated_threshold(increments: Sequence[np.ndarray], exposures: Sequence[float], seed: int) -> float:
    """The threshold at which one false alarm is expected.

    Each entry of `increments` is one candidate's on normal data, with a row for each of its statistics. Its exposure
    is how many observations such candidates take in, over all streams, during the time allowed per false alarm.
    """
    generator, peaks, shares = np.random.default_rng(seed), [], []
    for statistics, exposure in zip(map(np.atleast_2d, increments), exposures, strict=True):
        ticks = max(SIMULATED_TICKS // len(statistics), LEAST_TICKS)
        peaks += [excursion_peaks(block_bootstrap(values, ticks, generator)) for values in statistics]
        shares += [exposure / ticks] * len(statistics)
    rates = np.repeat(shares, [len(each) for each in peaks])
    heights = np.concatenate(peaks)
    order = np.argsort(-heights)
    trusted = TRUSTED_CROSSINGS * sum(
        each / values.shape[-1] for each, values in zip(exposures, increments, strict=True)
    )
    alarms = max(1.0, trusted)
    rank = int(np.searchsorted(np.cumsum(rates[order]), alarms))
    level = float(heights[order[rank]]) if rank < len(order) else 0.0
    # Beyond that level, alarms thin out by at least a factor of e for each unit of threshold.
    return level + math.log(alarms)
