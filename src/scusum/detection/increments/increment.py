"""The function that turns one observation's evidence into a CUSUM increment."""

from dataclasses import dataclass

import numpy as np

LARGEST_INCREMENT = 2.0


@dataclass(frozen=True)
class Increment:
    """λ · clip(U - centre, -limit, ceiling · limit). The paper's rule has no centre and no limit."""

    multiplier: float
    centre: float = 0.0
    limit: float | None = None
    ceiling: float = 1.0
    """The share of the limit at which evidence for a change is clipped. Only format version 1 lowers it."""

    def __call__(self, evidence: np.ndarray) -> np.ndarray:
        centred = evidence - self.centre
        if self.limit is None:
            return self.multiplier * centred
        return self.multiplier * np.clip(centred, -self.limit, self.ceiling * self.limit)
