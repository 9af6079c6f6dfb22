"""How fast things move in each place, against what is usual at that depth of the scene.

A camera looks down on level ground, so a row of places lies at about one depth.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import FAST, Problem
from scusum.detection.evidence.signs.placed import USUAL, PlacedSign, cross_fit, rounded

# A row in which nothing has moved gets this share of the fastest row's level, and at least this many pixels a frame.
LEAST_SHARE, LEAST_SPEED = 0.3, 0.1
# Seen from about 45° above, a step away from the camera looks this much shorter than one across.
FORESHORTENING = 1.4


def speeds(flows: np.ndarray) -> np.ndarray:
    return np.asarray(np.sqrt(np.square(flows[:, 0] / FORESHORTENING) + np.square(flows[:, 1])))


def row_levels(flows: np.ndarray) -> np.ndarray:
    usual = np.quantile(speeds(flows).max(2), USUAL, axis=0)
    usual = np.convolve(np.pad(usual, 1, "edge"), np.ones(3) / 3, "valid")
    return np.asarray(np.maximum(usual, max(LEAST_SHARE * usual.max(), LEAST_SPEED)))


@dataclass(frozen=True)
class LocalSpeed(PlacedSign):
    levels: list[float]
    """Of each row of places."""
    kind: Literal["local speed"] = "local speed"
    cross_fitted: ClassVar[bool] = True
    field, seen, rank = "flow", FAST, 1
    # As a share of the level.
    least_margin = 0.1

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := cls.normal_values(problem)) is None:
            return None
        (sigma, flows), least = found, first.levels if (first := problem.first_source(cls)) else 0
        return cross_fit(flows, lambda sample: cls(sigma, rounded(np.maximum(row_levels(sample), least))))

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.array(self.levels, np.float32)[:, None]

    def in_places(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(speeds(values) / self._levels)
