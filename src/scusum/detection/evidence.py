"""From what the score models read to evidence for each change."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from scusum.detection.increments import Increment
from scusum.detection.naming import Signature

UNKNOWN = "unknown"
# A model's readings of n observations have shape (n, 3): the Hyvärinen score, then two signs of misfit.
HYVARINEN, MISFIT = 0, slice(1, None)
# Loss of detail barely varies within a day, so its own spread would make a small drift look like defocus.
LEAST_MISFIT_SPREAD = (1e-6, 0.1)
# A named change fits an observation whose novelty under that change's model is below this.
FIT_LIMIT = 6.0

Pass = tuple[str, float]
"""A regime's model at one noise level."""


@dataclass(frozen=True)
class Novelty:
    """How badly a model fits, in standard deviations of its fit to its own held-out footage."""

    mean: tuple[float, ...]
    spread: tuple[float, ...]

    @classmethod
    def fit(cls, readings: np.ndarray) -> "Novelty":
        misfit = readings[:, MISFIT]
        return cls(tuple(misfit.mean(0).tolist()), tuple(np.maximum(misfit.std(0), LEAST_MISFIT_SPREAD).tolist()))

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        misfit = readings[:, MISFIT]
        # A sign that is identically zero does not apply to this kind of observation.
        applies = np.array([True, self.mean[1] != 0])
        return ((misfit - self.mean) / self.spread)[:, applies].max(1)


@dataclass(frozen=True)
class Histogram:
    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        counts, edges = np.histogram(values, bins=48)
        return cls(edges.tolist(), counts.tolist())


@dataclass(frozen=True)
class Candidate:
    """One change that a stream may undergo, calibrated."""

    change: str
    sigma: float
    increment: Increment
    novelty: Novelty
    """Under the change's own model; for `unknown`, under the normal one."""
    normal_evidence: Histogram
    changed_evidence: Histogram | None = None
    separation: float | None = None
    drift: float | None = None
    """The mean increment after the change."""
    leaning: float = 0.0
    """Evidence above this leans towards the change: halfway from its normal mean to the centre."""
    signature: Signature | None = None
    """Only where there are several named changes to tell apart."""


@dataclass(frozen=True)
class Watch:
    """A normal regime and its candidate changes. Streams that share these share one Watch."""

    normal: str
    candidates: list[Candidate]
    held_out: int
    """The normal observations that stand behind the false-alarm figure."""

    @property
    def changes(self) -> list[str]:
        return [candidate.change for candidate in self.candidates]

    @property
    def passes(self) -> list[Pass]:
        named = [(each.change, each.sigma) for each in self.candidates if each.change != UNKNOWN]
        return list(dict.fromkeys([(self.normal, each.sigma) for each in self.candidates] + named))

    @property
    def needs_misfit(self) -> bool:
        return UNKNOWN in self.changes

    def weigh(self, readings: Mapping[Pass, np.ndarray]) -> np.ndarray:
        """Shape (n, 3, candidates): each observation's evidence, increments, and whether each change fits it."""
        columns = []
        for candidate in self.candidates:
            normal = readings[self.normal, candidate.sigma]
            fits = np.ones(len(normal))
            if candidate.change == UNKNOWN:
                evidence = candidate.novelty(normal)
            else:
                changed = readings[candidate.change, candidate.sigma]
                evidence = normal[:, HYVARINEN] - changed[:, HYVARINEN]
                if self.needs_misfit:
                    fits = (candidate.novelty(changed) < FIT_LIMIT) & (evidence > candidate.leaning)
            columns.append(np.stack([evidence, candidate.increment(evidence), fits], axis=1))
        return np.stack(columns, axis=2)
