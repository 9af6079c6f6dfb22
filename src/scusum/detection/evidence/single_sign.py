"""`unknown` as calibrations of format version 1 hold it: one statistic, on the larger of two signs of misfit."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from scusum.detection.evidence.interface import Assessed, CandidateSummary, Histogram
from scusum.detection.evidence.novelty import Novelty
from scusum.detection.increments.increment import Increment
from scusum.readings import Measures, Pass, Scored


@dataclass(frozen=True)
class SingleSign:
    """It is only ever loaded, never fitted."""

    change: str
    sigma: float
    increment: Increment
    novelty: Novelty
    normal_evidence: Histogram
    signature: None = None
    kind: Literal["single sign"] = "single sign"

    @property
    def summary(self) -> CandidateSummary:
        return CandidateSummary(self.sigma, self.increment.multiplier, self.normal_evidence)

    @property
    def steps(self) -> np.ndarray:
        return self.increment(np.array([np.inf]))

    @property
    def centres(self) -> np.ndarray:
        return np.full(1, np.inf)

    def mapped(self, normal: str, finding: str | None) -> tuple[Pass, None]:
        return Pass(normal, self.sigma), None

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {Pass(normal, self.sigma): Measures.FIT}

    def assess(self, normal: str, scored: Scored) -> Assessed:
        evidence = self.novelty(scored.readings[Pass(normal, self.sigma)])
        return Assessed(evidence, self.increment(evidence)[:, None], np.ones(len(evidence)))

    def describe(self, statistics: np.ndarray, clues: np.ndarray | None) -> None:
        """One statistic cannot say which sign rose."""
