"""The paper's increment λU, as it stands."""

import math

import numpy as np

from scusum.detection.increments.increment import Increment
from scusum.detection.increments.multiplier import positive_root
from scusum.errors import ScusumError


def paper_increment(normal: np.ndarray, changed: np.ndarray) -> Increment:
    """The literal λ of the paper."""
    remedy = "Use the robust calibration, which is the default."
    multiplier = positive_root(normal)
    if multiplier == 0:
        raise ScusumError(
            f"the paper's λ does not exist: the drift before the change is {normal.mean():.3g}, not negative, "
            f"so the statistic would climb without a change. {remedy}"
        )
    if multiplier == math.inf:
        raise ScusumError(
            "the paper's λ does not exist: the evidence is never positive on held-out normal footage "
            f"(case (b) of its lemma), so E[exp(λU)] = 1 has no positive root. {remedy}"
        )
    if changed.mean() <= 0:
        raise ScusumError(f"the drift after the change is {changed.mean():.3g}, so it would be missed. {remedy}")
    return Increment(multiplier)
