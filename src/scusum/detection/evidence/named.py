"""The paper's evidence for a change that has footage: the difference of two Hyvärinen scores."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from scusum.detection.evidence.interface import UNKNOWN, Assessment, Histogram, Part, Problem, Reader
from scusum.detection.evidence.novelty import Novelty
from scusum.detection.increments.increment import Increment
from scusum.detection.increments.paper import paper_increment
from scusum.detection.increments.robust import robust_increment
from scusum.detection.increments.separation import require_separation, separation
from scusum.detection.naming import Signature
from scusum.readings import Pass, Readings

# A named change fits an observation whose novelty under that change's model is below this.
FIT_LIMIT = 6.0


def held_out_evidence(reader: Reader, normal: str, change: str, sigma: float, footage: str, part: Part) -> np.ndarray:
    before, after = (reader.read(Pass(regime, sigma), footage, part)["hyvarinen"] for regime in (normal, change))
    return before - after


@dataclass
class NamedChange:
    change: str
    sigma: float
    increment: Increment
    novelty: Novelty
    """Under the change's own model."""
    normal_evidence: Histogram
    changed_evidence: Histogram | None
    separation: float | None
    drift: float | None
    least_evidence: float
    """For the change to fit: halfway from the normal mean to the centre."""
    signature: Signature | None

    @staticmethod
    def serves(change: str) -> bool:
        return change != UNKNOWN

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self:
        normal, sigma, reader = problem.normal, problem.sigma, problem.reader

        def evidence(regime: str, footage: str, part: Part = "holdout") -> np.ndarray:
            return held_out_evidence(reader, normal, regime, sigma, footage, part)

        before, after = evidence(change, normal), evidence(change, change)
        require_separation(before, after)
        if problem.method == "paper":
            increment = paper_increment(before, after)
        else:
            seen = evidence(change, normal, "seen")
            increment = robust_increment(before, after, problem.threshold, seen if len(seen) > 1 else None)
        signature = None
        if 1 < len(problem.named) <= len(after) / 5:
            signature = Signature.fit(np.column_stack([evidence(each, change) for each in problem.named]))
        return cls(
            change,
            sigma,
            increment,
            Novelty.fit(reader.read(Pass(change, sigma), change, "holdout")),
            Histogram.of(before),
            Histogram.of(after),
            separation(before, after),
            drift=float(increment(after).mean()),
            least_evidence=(float(before.mean()) + increment.centre) / 2,
            signature=signature,
        )

    @property
    def regime(self) -> str:
        return self.change

    def assess(self, normal: str, readings: Readings) -> Assessment[np.ndarray]:
        changed = readings[Pass(self.change, self.sigma)]
        evidence = readings[Pass(normal, self.sigma)]["hyvarinen"] - changed["hyvarinen"]
        fits = (self.novelty(changed) < FIT_LIMIT) & (evidence > self.least_evidence)
        return Assessment(evidence, self.increment(evidence), fits)
