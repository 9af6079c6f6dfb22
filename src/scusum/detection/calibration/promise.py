"""The false-alarm promise that a threshold and the increments amount to."""

import math
from collections.abc import Collection

from scusum.detection.calibration.fitting import HIGHEST_THRESHOLD, Request
from scusum.detection.evidence.hypotheses import HypothesisSet


def promise_ratio(streams: Collection[tuple[Request, HypothesisSet]], threshold: float) -> float | None:
    """The least mean time between false alarms, over the time that was asked for. None if nothing is promised.

    It is the paper's bound, summed over the pairs: each raises at most e^-θb false alarms an observation.
    """
    alarms = 0.0
    for request, own in streams:
        for candidate in own.candidates:
            if not (exponent := candidate.summary.exponent):
                return None
            level = threshold + own.slack if own.slack else exponent * threshold
            alarms += request.exposure * math.exp(-min(level, HIGHEST_THRESHOLD))
    # To allow a false alarm at every tick is to promise nothing.
    return 1 / alarms if alarms < max((request.exposure for request, _ in streams), default=0) else None
