"""The evidence for a change that has no footage: how badly the normal network fits."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scusum.detection.evidence.interface import UNKNOWN, Assessment, Histogram, Problem
from scusum.detection.evidence.novelty import Novelty
from scusum.detection.increments.increment import Increment
from scusum.detection.increments.robust import unknown_increment
from scusum.detection.naming import Signature
from scusum.readings import Pass, Readings


@dataclass
class UnknownChange:
    change: str
    sigma: float
    increment: Increment
    novelty: Novelty
    normal_evidence: Histogram
    changed_evidence: Histogram | None = None
    separation: float | None = None
    drift: float | None = None
    signature: Signature | None = None

    @staticmethod
    def serves(change: str) -> bool:
        return change == UNKNOWN

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self:
        normal, reader = problem.normal, problem.reader
        scored = Pass(normal, reader.sigmas(normal)[0])
        held_out, seen = reader.read(scored, normal, "holdout"), reader.read(scored, normal, "seen")
        novelty = Novelty.fit(held_out)
        increment = unknown_increment(novelty(held_out), problem.threshold, novelty(seen) if len(seen) > 1 else None)
        return cls(change, scored.sigma, increment, novelty, Histogram.of(novelty(held_out)))

    @property
    def regime(self) -> None:
        return None

    def assess(self, normal: str, readings: Readings) -> Assessment[np.ndarray]:
        evidence = self.novelty(readings[Pass(normal, self.sigma)])
        return Assessment(evidence, self.increment(evidence), np.ones(len(evidence)))
