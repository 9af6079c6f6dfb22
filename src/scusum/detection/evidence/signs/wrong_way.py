"""Motion against the one direction that much traffic has taken through a place."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import WRONG_WAY, Problem
from scusum.detection.evidence.signs.local_speed import LEAST_SPEED
from scusum.detection.evidence.signs.placed import PlacedSign, in_batches, rounded

# A place is one-way once things have travelled this many pixels through it, which takes about twenty of them, and
# their steps add up to this share of that.
LEAST_TRAVEL, LEAST_AGREEMENT = 200.0, 0.9


@dataclass(frozen=True)
class WrongWay(PlacedSign):
    against: list[list[list[float]]]
    """For each place, the opposite of its direction over its usual speed, or zero; across and then down."""
    kind: Literal["wrong way"] = "wrong way"
    cross_fitted: ClassVar[bool] = True
    field, seen, rank = "flow", WRONG_WAY, 3
    # As a share of the usual speed.
    least_margin = 0.3

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := cls.normal_values(problem)) is None:
            return None
        own = problem.first_source(cls) or cls._estimate(*found)
        return (own, own.highest(found[1])) if np.any(own.against) else None

    @classmethod
    def _estimate(cls, sigma: float, flows: np.ndarray) -> Self:
        steps, (travel, count) = np.zeros(flows.shape[1:]), np.zeros((2, *flows.shape[2:]))
        for each in in_batches(flows):
            batch = each.astype(np.float32)
            moving = (own := np.linalg.norm(batch, axis=1)) > LEAST_SPEED
            steps += (batch * moving[:, None]).sum(0)
            travel += (own * moving).sum(0)
            count += moving.sum(0)
        one_way = (travel >= LEAST_TRAVEL) & (np.hypot(*steps) >= LEAST_AGREEMENT * travel)
        return cls(sigma, rounded(-steps * one_way * count / np.maximum(travel, 1) ** 2))

    @cached_property
    def _against(self) -> np.ndarray:
        return np.array(self.against, np.float32)

    def in_places(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values * self._against).sum(1))
