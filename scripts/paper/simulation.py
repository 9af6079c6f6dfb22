"""Monte Carlo runs of min-SCUSUM. A pool holds one stream's increments on independent samples, and is drawn from."""

from collections.abc import Sequence

import numpy as np


def _draw(pools: Sequence[np.ndarray], paths: int, generator: np.random.Generator) -> np.ndarray:
    return np.stack([pool[generator.integers(len(pool), size=paths)] for pool in pools])


def mean_stopping_times(
    pools: Sequence[np.ndarray], thresholds: Sequence[float], paths: int, generator: np.random.Generator
) -> np.ndarray:
    """The mean of T(b) for each of these increasing thresholds. Every path runs until it stops."""
    levels = np.append(thresholds, np.inf)
    statistics, passed = np.zeros((len(pools), paths)), np.zeros(paths, int)
    totals, tick = np.zeros(len(thresholds)), 0
    while len(passed):
        tick += 1
        statistics = np.maximum(statistics + _draw(pools, len(passed), generator), 0)
        largest = statistics.max(0)
        if (largest >= levels[passed]).any():
            while (crossing := largest >= levels[passed]).any():
                np.add.at(totals, passed[crossing], tick)
                passed[crossing] += 1
            running = passed < len(thresholds)
            statistics, passed = statistics[:, running], passed[running]
    return totals / paths


def after_change(
    before: Sequence[np.ndarray],
    after: Sequence[np.ndarray],
    threshold: float,
    change_point: int,
    paths: int,
    generator: np.random.Generator,
) -> tuple[float, float]:
    """The mean delay, and how often a stream other than the first is named, given no false alarm."""
    statistics = np.zeros((len(before), paths))
    for _ in range(change_point):
        statistics = np.maximum(statistics + _draw(before, paths, generator), 0)
        # At a low threshold hardly a path lasts 100 ticks, so each false alarm is replaced by a survivor's copy.
        false = statistics.max(0) >= threshold
        statistics[:, false] = statistics[:, generator.choice(np.flatnonzero(~false), false.sum())]
    ticks = wrong = 0
    while running := statistics.shape[1]:
        ticks += running
        statistics = np.maximum(statistics + _draw(after, running, generator), 0)
        stopped = statistics.max(0) >= threshold
        wrong += np.count_nonzero(statistics[:, stopped].argmax(0))
        statistics = statistics[:, ~stopped]
    return ticks / paths, wrong / paths
