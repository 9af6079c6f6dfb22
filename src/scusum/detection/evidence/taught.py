"""What a lesson does to an observation's assessment. Neither kind can add a false alarm, as neither adds evidence."""

import numpy as np

from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import UNKNOWN, Assessment


def speaks_for_a_change(assessment: Assessment) -> bool:
    return any(np.max(each) > 0 for each in assessment.increments)


def under_either_normal(hypotheses: HypothesisSet, own: Assessment, taught: Assessment) -> Assessment:
    """An observation is judged by the normal that it contradicts less: the stream's, or one that was taught.

    `taught` is of `unknown` alone, with the same signs.
    """
    assert own.levels is not None and own.persistence is not None and taught.persistence is not None
    evidence, increments = list(own.evidence), list(own.increments)
    levels, persistence, excused, start = own.levels.copy(), own.persistence.copy(), False, 0
    for place, candidate in enumerate(hypotheses.candidates):
        signs = slice(start, start := start + len(candidate.centres))
        alike = candidate.change == UNKNOWN and np.shape(increments[place]) == np.shape(taught.increments[0])
        if alike and taught.evidence[0] < evidence[place]:
            evidence[place], increments[place], excused = taught.evidence[0], taught.increments[0], True
            levels[signs], persistence[signs] = taught.levels, taught.persistence
        elif not alike and taught.evidence[0] < 0:
            step = increments[place]
            increments[place], excused = -np.abs(step) if isinstance(step, np.ndarray) else -abs(step), True
            levels[signs], persistence[signs] = 0, -np.abs(persistence[signs])
    if not excused:
        return own
    return own._replace(evidence=evidence, increments=increments, levels=levels, persistence=persistence, excused=True)
