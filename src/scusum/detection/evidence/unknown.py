"""The evidence for a change that has no footage: several signs that something is not as it was."""

from dataclasses import dataclass
from typing import Literal, Self, get_args

import numpy as np

from scusum.detection.evidence.interface import UNKNOWN, Assessed, CandidateSummary, Finding, Histogram, Problem
from scusum.detection.evidence.signs import motion
from scusum.detection.evidence.signs.misfit import Misfit
from scusum.detection.evidence.signs.sensors import Sensors
from scusum.detection.evidence.signs.structure import Structure
from scusum.detection.evidence.signs.stuck import Stuck
from scusum.detection.increments.speeds import SignIncrements, fit_speeds
from scusum.readings import Measures, Pass, Scored

AnySigns = Misfit | Structure | motion.Motion | Sensors | Stuck
"""The list of the sources of signs."""


@dataclass(frozen=True)
class UnknownChange:
    change: str
    sigma: float
    sources: list[AnySigns]
    increments: SignIncrements
    normal_evidence: Histogram
    signature: None = None
    kind: Literal["signs"] = "signs"

    @staticmethod
    def serves(change: str) -> bool:
        return change == UNKNOWN

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self:
        sources, parts = zip(*filter(None, (kind.fit(problem) for kind in get_args(AnySigns))), strict=True)
        margins = np.concatenate([source.least_margins for source in sources])
        cross_fitted = [source.cross_fitted for source in sources for _ in source.least_margins]
        signs, sigma = np.hstack(parts), problem.reader.facts(problem.normal).sigmas[0]
        seen = len(problem.reader.read(Pass(problem.normal, sigma), problem.normal, "seen"))
        increments, costly = fit_speeds(signs.T, seen, problem.threshold, margins, cross_fitted)
        if costly:
            problem.warn_of(costly, seen, change)
        return cls(change, sigma, list(sources), increments, Histogram.of(increments(signs[seen:])[0]))

    @property
    def summary(self) -> CandidateSummary:
        step, width = self.increments.speeds[0]
        return CandidateSummary(self.sigma, step / width, self.normal_evidence)

    @property
    def steps(self) -> np.ndarray:
        return self.increments.steps

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {each: measures for source in self.sources for each, measures in source.passes(normal).items()}

    def mapped(self, normal: str, finding: str | None) -> tuple[Pass, None]:
        moving = [each for each in self.passes(normal) if each.motion and finding == motion.SEEN]
        return moving[0] if moving else Pass(normal, self.sigma), None

    def assess(self, normal: str, scored: Scored) -> Assessed:
        signs, clues = map(np.hstack, zip(*(source.measure(normal, scored) for source in self.sources), strict=True))
        return Assessed(*self.increments(signs), np.ones(len(signs)), clues)

    def describe(self, statistics: np.ndarray, clues: np.ndarray | None) -> Finding | None:
        # A named change may have raised the alarm, with no sign to speak of.
        if clues is None or statistics.max() < 1 / 4:
            return None
        signs, findings = statistics.reshape(len(self.increments.speeds), -1).max(0), []
        for source in self.sources:
            own, signs = np.split(signs, [len(source.least_margins)])
            own_clues, clues = np.split(clues, [source.clue_count])
            if own.max() >= min(statistics.max(), 1) / 2:
                findings.append(source.describe(own, own_clues))
        return max(findings, key=lambda each: each[0])[1]
