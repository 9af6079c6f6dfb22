"""The paper's increment λU: its λ, and what a λ is worth to the false-alarm bound."""

import math
from typing import NamedTuple

import numpy as np

from scusum.detection.increments.increment import Increment
from scusum.detection.increments.multiplier import positive_root


class PaperFit(NamedTuple):
    increment: Increment
    exponent: float
    """A θ with E[exp(θλU)] ≤ 1 on the normal footage, so that the paper's bound holds with θb for b. 0 if none does."""
    remark: str | None = None
    """How λ was chosen, unless it was given or is the root."""


def fit_paper(normal: np.ndarray, changed: np.ndarray, given: float | None = None) -> PaperFit:
    """From the evidence on each regime's held-out footage."""
    root = positive_root(normal)
    if 0 < root < math.inf:
        return PaperFit(Increment(given or root), root / (given or root))
    if given:
        return PaperFit(Increment(given), 1.0 if root else 0.0)
    size = float(np.abs(changed).mean()) or 1.0
    if not root:
        return PaperFit(Increment(1 / size), 0.0, f"λ = {1 / size:.3g} only scales the evidence to a mean size of 1")
    # What n normal observations never showed may still come once in n, so it is worth a likelihood ratio of n.
    multiplier = math.log(len(normal)) / size
    remark = (
        f"the evidence is never positive in {len(normal):,} held-out normal observations. That is case (b) of the "
        f"paper's lemma, in which every λ keeps its bound. λ = {multiplier:.3g} was chosen so that an observation "
        f"of the change adds log {len(normal):,} on average"
    )
    return PaperFit(Increment(multiplier), 1.0, remark)
