"""How badly the normal network denoises most of the picture, unless only the light has changed."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import WHOLE, Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.evidence.signs.novel_places import LEAST_ERROR, growth_of
from scusum.detection.evidence.signs.placed import normal_sample, normal_signs, rounded
from scusum.readings import LOOK_BLACK, LOOK_MIDDLE, LOOK_UNITS, Measures, Pass, Scored

# In the logarithm of the error. Any scene is taken to reach the first, which short footage does not show. Footage that
# has shown more needs no allowance for that.
LEAST_GROWTH, LEAST_MARGIN = 0.7, 0.3
# The share of the places that must show it, so that no thing in a part of the picture does.
MOST = 3 / 4
# A cloud or a lamp moves all places the same way. The error is excused as this share of their moves comes to agree.
AGREEMENTS = 0.6, 0.85
# Between these factors of brightness that ends, since the lights have then gone off, or on.
GROSS_FACTORS = 2.5, 3.5


def _brightness(readings: np.ndarray) -> np.ndarray:
    """Of each place, from 0 to 1."""
    greys = readings["look"][:, :4].sum(1, np.int16).reshape(len(readings), -1)
    return np.asarray(np.exp(greys / (4 * LOOK_UNITS) + LOOK_MIDDLE) - LOOK_BLACK).clip(1e-3)


@dataclass(frozen=True)
class WideError:
    sigma: float
    medians: list[list[float]]
    brightness: list[float]
    """Each place's median error and brightness in the normal footage."""
    kind: Literal["wide error"] = "wide error"
    cross_fitted: ClassVar[bool] = False

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        sample = normal_sample(problem, scored := Pass(problem.normal, facts.sigmas[0]))
        medians = np.median(sample["place_error"].astype(np.float32), 0) + LEAST_ERROR
        own = cls(scored.sigma, rounded(medians), rounded(np.median(_brightness(sample), 0)))
        return own, normal_signs(own, problem, scored)

    @property
    def least_margins(self) -> np.ndarray:
        return np.array([LEAST_MARGIN])

    @property
    def clue_count(self) -> int:
        return 0

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS | Measures.PLACES}

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.medians, np.float32), np.array(self.brightness)

    def measure(self, normal: str, scored: Scored) -> Measured:
        readings, (medians, usual) = scored.readings[Pass(normal, self.sigma)], self._arrays
        growth, light = growth_of(readings["place_error"].astype(np.float32), medians, MOST), _brightness(readings)
        moves = light - usual
        excused = np.interp(np.abs(moves.sum(1)) / (np.abs(moves).sum(1) + 1e-9), AGREEMENTS, (0, 1))
        excused *= np.interp(np.abs(np.log(light.mean(1) / usual.mean())), np.log(GROSS_FACTORS), (1, 0))
        signs = np.maximum(np.log(growth) * (1 - excused), LEAST_GROWTH)[:, None]
        return Measured(signs, signs[:, :0])

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return 1, Finding("changed", WHOLE)
