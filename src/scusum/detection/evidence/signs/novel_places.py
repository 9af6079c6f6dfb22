"""How badly the normal network denoises each place: that place's share of the Hyvärinen score."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import APPEARED, Problem
from scusum.detection.evidence.regions import nearby_largest
from scusum.detection.evidence.signs.placed import USUAL, PlacedSign, cross_fit, rounded

# About the error of one grey level. It keeps a masked place, which has none, from being divided by nothing.
LEAST_ERROR = 0.2


def growth_of(errors: np.ndarray, medians: np.ndarray, share: float = 1 / 2) -> np.ndarray:
    """For each frame, the factor by which this share of its places exceeds their usual error."""
    return np.sort(((errors + LEAST_ERROR) / medians).reshape(len(errors), -1))[:, round(medians.size * (1 - share))]


@dataclass(frozen=True)
class NovelPlaces(PlacedSign):
    levels: list[list[float]]
    medians: list[list[float]]
    kind: Literal["novel places"] = "novel places"
    cross_fitted: ClassVar[bool] = False
    field, seen, rank = "place_error", APPEARED, 2
    # In the logarithm of the error.
    least_margin = 1.0

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := cls.normal_values(problem)) is None:
            return None
        (sigma, errors), first = found, problem.first_source(cls)

        def estimate(sample: np.ndarray) -> Any:
            medians, usual = np.quantile(sample + LEAST_ERROR, [0.5, USUAL], axis=0)
            # What was seen in one place may next be seen beside it, and a little of it anywhere.
            levels = (levels := nearby_largest(usual)) + levels.mean()
            # A refresh's sample lacks most of what goes on.
            return cls(sigma, rounded(np.maximum(levels, first.levels if first else 0)), rounded(medians))

        return cross_fit(errors, estimate)

    @cached_property
    def _arrays(self) -> np.ndarray:
        return np.array([self.levels, self.medians], np.float32)

    def in_places(self, values: np.ndarray) -> np.ndarray:
        levels, medians = self._arrays
        # Light that changes over a large area raises the error in most places, and that much is no object.
        growth = np.maximum(growth_of(values, medians), 1)[:, None, None]
        return np.asarray(np.log((values + LEAST_ERROR) / levels / growth))
