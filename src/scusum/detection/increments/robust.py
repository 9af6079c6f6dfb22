"""Increments that keep the false-alarm rate on dependent data."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from scusum.detection.increments.increment import LARGEST_INCREMENT, Increment
from scusum.detection.increments.multiplier import dependence_limit, long_run_variance, positive_root, replay_limit
from scusum.errors import ScusumError

# The least allowance that kept the promised rate on simulated AR(1) data with only 150 held-out observations.
STANDARD_ERRORS = 1.5
# How far from normal towards a clear change the centre lies: changes build up, so less than half.
USUAL_MARGIN = 1 / 3
SLOW_DRIFT = 0.25
# `unknown` aims at a change of this many deviations, or at the next size if that would take too many
# observations for each unit of threshold.
MODERATE_CHANGES, SLOWEST_UNKNOWN = (6, 12, 24), 20
CEILINGS = (1.0, 0.5, 0.25, 0.125)


def _pessimistic(normal: np.ndarray) -> np.ndarray:
    """The sample with its mean and spread raised by their standard errors, which are large for short footage."""
    deviations = normal - normal.mean()
    # Measured without the wildest values, which would hide the correlation and are clipped in any case.
    tame = np.clip(normal, *np.quantile(normal, [0.01, 0.99]))
    mean_error = math.sqrt(long_run_variance(tame) / len(normal))
    spread_error = mean_error / max(float(tame.std()), 1e-300) / math.sqrt(2)
    return normal.mean() + STANDARD_ERRORS * mean_error + deviations * (1 + STANDARD_ERRORS * spread_error)


def _safe_increments(
    normal: np.ndarray, margins: np.ndarray, threshold: float, seen: np.ndarray | None, ceiling: float = 1.0
) -> Iterator[Increment]:
    """For each margin, the fastest safe increment whose centre is that far above the normal mean."""
    doubted = _pessimistic(normal)
    for margin in margins.tolist():
        shape = Increment(1.0, float(normal.mean()) + margin, max(margin, float(normal.std())), ceiling)
        clipped = shape(doubted)
        limits = [_cap(shape, threshold), positive_root(clipped), dependence_limit(clipped, threshold)]
        limits += [replay_limit(clipped)] + ([] if seen is None else [replay_limit(shape(seen))])
        yield replace(shape, multiplier=min(limits))


def _cap(increment: Increment, threshold: float) -> float:
    """The λ beyond which one observation would count for too much."""
    assert increment.limit is not None
    return min(LARGEST_INCREMENT, threshold / 2) / increment.limit


def robust_increment(
    normal: np.ndarray, changed: np.ndarray, threshold: float, seen: np.ndarray | None = None
) -> Increment:
    """Centre, clip and scale the evidence for a named change.

    `seen` is evidence on the normal training footage. It is optimistic, so it can only lower λ.
    """
    gap = float(changed.mean() - normal.mean())
    # The centre is usually at most midway. For a change that varies much more than normal does, it may come as low as
    # the point that is equally many deviations from both.
    spread = float(normal.std() / max(normal.std() + changed.std(), 1e-300))
    margins = np.unique(np.geomspace(gap * min(max(spread, 1e-6), USUAL_MARGIN), gap / 2, 24))
    options = list(_safe_increments(normal, margins, threshold, seen))
    drifts = [float(option(changed).mean()) for option in options]
    if max(drifts) < SLOW_DRIFT:
        # Normal footage that now and then comes near midway is better met by a centre beyond it than by a tiny λ.
        beyond = list(_safe_increments(normal, gap * np.linspace(0.55, 0.85, 7), threshold, seen))
        quickest = max(beyond, key=lambda option: float(option(changed).mean()))
        if quickest(changed).mean() > max(2 * max(drifts), SLOW_DRIFT):
            return quickest
    if max(drifts) <= 0:
        raise ScusumError(
            "they cannot be told apart safely: much of the change's held-out footage looks normal. "
            "Trim it to the event with start and end, or give more normal footage."
        )
    fastest = [place for place, drift in enumerate(drifts) if drift >= 0.99 * max(drifts)]
    return options[min(fastest, key=lambda place: abs(margins[place] - USUAL_MARGIN * gap))]


def unknown_increment(normal: np.ndarray, threshold: float, seen: np.ndarray | None = None) -> Increment:
    """The safe increment that is quickest for a moderate change and a gross one together.

    Normal footage can hold short, tall bursts, such as someone passing close to the lens. A low ceiling outlasts
    those, where a high centre would give up every moderate change.
    """
    mean, deviation = float(normal.mean()), max(float(normal.std()), 1e-6)
    best, quickest = Increment(0.0, mean, deviation), math.inf
    for moderate in MODERATE_CHANGES:
        levels, margins = mean + deviation * np.array([moderate, 1e6]), np.geomspace(moderate / 3, moderate, 20)[:-1]
        for ceiling in CEILINGS:
            for increment in _safe_increments(normal, deviation * margins, threshold, seen, ceiling):
                if increment.multiplier and (delay := float((1 / increment(levels)).sum())) < 0.99 * quickest:
                    best, quickest = increment, delay
                # From here on a higher centre only costs speed.
                if increment.multiplier >= _cap(increment, threshold):
                    break
        if quickest < SLOWEST_UNKNOWN:
            break
    return best
