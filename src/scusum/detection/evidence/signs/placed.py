"""What the signs of places share. Each place has its own level, and the sign is the place that is highest above it.

No place's statistic can then exceed that of the sign, so the places share the sign's false alarms.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeVar

import numpy as np

from scusum.detection.evidence.interface import Finding, Problem
from scusum.detection.evidence.signs.interface import Measured, Signs
from scusum.readings import Measures, Pass, Scored

# A level is what a place stays below in this share of the normal footage. The sign's centre allows for the rest.
USUAL = 0.99
FOLDS, MOST_SAMPLED, AT_ONCE = 5, 4000, 4096
Own = TypeVar("Own", bound="PlacedSign")


@dataclass(frozen=True)
class PlacedSign:
    sigma: float
    field: ClassVar[str]
    """The one of the readings that it is made from."""
    seen: ClassVar[str]
    rank: ClassVar[int]
    least_margin: ClassVar[float]
    local: ClassVar[bool] = True
    """Whether a place speaks for itself, and not for the whole picture."""

    @classmethod
    def normal_values(cls, problem: Problem) -> tuple[float, np.ndarray] | None:
        if (facts := problem.reader.facts(problem.normal)).view != "frame":
            return None
        return facts.sigmas[0], problem.field_on_normal(Pass(problem.normal, facts.sigmas[0]), cls.field)

    def in_places(self, values: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def highest(self, values: np.ndarray) -> np.ndarray:
        highest = (self.in_places(each.astype(np.float32)).max((1, 2)) for each in in_batches(values))
        return np.concatenate([np.empty(0), *highest])[:, None]

    @property
    def least_margins(self) -> np.ndarray:
        return np.array([self.least_margin])

    @property
    def clue_count(self) -> int:
        return 0

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.CELLS | Measures.PLACES}

    def measure(self, normal: str, scored: Scored) -> Measured:
        places = self.in_places(scored.readings[Pass(normal, self.sigma)][self.field].astype(np.float32))
        signs = places.max((1, 2))[:, None].astype(float)
        return Measured(signs, signs[:, :0], places=places)

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        return self.rank, Finding(self.seen)


def in_batches(values: np.ndarray) -> Iterator[np.ndarray]:
    """Days of footage would not fit in memory at full precision."""
    return (values[start : start + AT_ONCE] for start in range(0, len(values), AT_ONCE))


def normal_sample(problem: Problem, scored: Pass) -> np.ndarray:
    """Readings that are spread evenly over the normal footage."""
    parts = problem.normal_parts(scored)
    return np.concatenate([each[:: -(-sum(map(len, parts)) // MOST_SAMPLED)] for each in parts])


def normal_signs(source: Signs, problem: Problem, scored: Pass) -> np.ndarray:
    batches = (batch for part in problem.normal_parts(scored) for batch in in_batches(part))
    return np.concatenate([source.measure(problem.normal, Scored({scored: each})).signs for each in batches])


def cross_fit(values: np.ndarray, estimate: Callable[[np.ndarray], Own]) -> tuple[Own, np.ndarray]:
    """With its sign on each stretch of the footage, under levels that were taken from the others."""

    def without(left_out: np.ndarray) -> Own:
        others = np.delete(np.arange(len(values)), left_out)
        return estimate(values[others[:: -(-len(others) // MOST_SAMPLED)]].astype(np.float32))

    folds = np.array_split(np.arange(len(values)), FOLDS)
    signs = [without(fold).highest(values[fold[0] : fold[-1] + 1]) for fold in folds]
    return without(folds[0][:0]), np.concatenate(signs)


def rounded(values: np.ndarray) -> list:
    """Short in the calibration file."""
    return [*values.astype(float).round(4).tolist()]
