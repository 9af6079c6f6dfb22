"""The paper's bounds, for independent observations."""

import math


def mean_time_to_false_alarm(threshold: float, pairs: int) -> float:
    """The lower bound e^b / N."""
    return math.exp(threshold) / pairs


def misidentification_bound(threshold: float, pairs: int, drift: float) -> float:
    """(N - 1) e^-b (1 + b)(1 + 1 / λI), where the drift λI is the mean increment after the change.

    The paper's term that vanishes as b grows is left out.
    """
    return (pairs - 1) * math.exp(-threshold) * (1 + threshold) * (1 + 1 / drift)


def misidentification_threshold(tolerance: float, pairs: int, drift: float) -> float:
    """The least b at which the misidentification bound is within the tolerance β."""
    from scipy.optimize import brentq

    if misidentification_bound(0.0, pairs, drift) <= tolerance:
        return 0.0
    return brentq(lambda threshold: misidentification_bound(threshold, pairs, drift) - tolerance, 0.0, 800.0)
