"""A normal regime with its candidate changes, and the list of the kinds of evidence."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import get_args

import numpy as np

from scusum.detection.evidence.interface import UNKNOWN, Assessment, Candidate, InPlaces, Problem
from scusum.detection.evidence.named import NamedChange
from scusum.detection.evidence.single_sign import SingleSign
from scusum.detection.evidence.unknown import UnknownChange
from scusum.readings import Measures, Pass, Scored

AnyCandidate = NamedChange | UnknownChange | SingleSign
"""The list of the kinds of evidence. The first that serves a change is fitted for it."""
LARGEST_LEVEL = 1e9


def fit_candidate(change: str, problem: Problem) -> AnyCandidate:
    return next(kind for kind in get_args(AnyCandidate) if kind.serves(change)).fit(change, problem)


@dataclass(frozen=True)
class Trial:
    """A standard change, applied to held-out footage at several moments or to several sensors."""

    name: str
    delays: list[int | None]
    """In observations, counting the one that raised the alarm; None where none was raised."""
    length: int
    """The observations that each attempt was given."""
    missed: list[str] = field(default_factory=list)
    """The sensors on which it went unseen."""

    @property
    def share_caught(self) -> float:
        return sum(delay is not None for delay in self.delays) / len(self.delays)


@dataclass(frozen=True)
class HypothesisSet:
    """Streams with the same normal regime, changes and rate share one."""

    normal: str
    candidates: list[AnyCandidate]
    held_out: int
    """The normal observations that stand behind the false-alarm figure."""
    warnings: list[str] = field(default_factory=list)
    trials: list[Trial] = field(default_factory=list)
    normal_length: int = 0
    """The observations that all the normal footage spans. It is 0 in calibrations that cannot adapt."""
    fitted_for: float = 0.0
    """The threshold that the increments were fitted for. They keep their promise at any higher one."""
    slack: float = 0.0
    """How far below that a simulated threshold lies."""

    @property
    def changes(self) -> list[str]:
        return [candidate.change for candidate in self.candidates]

    def candidate(self, change: str) -> Candidate:
        return self.candidates[self.changes.index(change)]

    @property
    def present(self) -> Pass:
        """The pass that knows the scene as it is now: that of `unknown`, which follows it, if there is one."""
        own = self.candidate(UNKNOWN) if UNKNOWN in self.changes else self.candidates[0]
        return own.mapped(self.normal, None)[0]._replace(motion=False)

    def with_unknown(self, candidate: UnknownChange) -> "HypothesisSet":
        return replace(self, candidates=[candidate if each.change == UNKNOWN else each for each in self.candidates])

    @cached_property
    def passes(self) -> dict[Pass, Measures]:
        passes: dict[Pass, Measures] = {}
        for candidate in self.candidates:
            for each, measures in candidate.passes(self.normal).items():
                passes[each] = passes.get(each, Measures.NONE) | measures
        return passes

    def needs_past(self, values: np.ndarray) -> bool:
        """Of a batch with these values."""
        return values.ndim == 2 or any(each.motion or Measures.PLACES in own for each, own in self.passes.items())

    def _scores(self, candidate: Candidate, scored: Scored, dtype: type) -> list[list[float]]:
        scores = [scored.readings[each]["hyvarinen"] for each in candidate.mapped(self.normal, None) if each]
        largest = np.finfo(dtype).max
        return np.column_stack(scores).clip(-largest, largest).astype(dtype).tolist()

    def assess(self, scored: Scored, dtype: type = float) -> list[Assessment | None]:
        """Each observation's assessment, rounded to `dtype`; None where a score is not finite."""
        with np.errstate(over="ignore", invalid="ignore"):
            own = [each.assess(self.normal, scored) for each in self.candidates]
            evidence: np.ndarray = np.column_stack([each.evidence for each in own]).astype(dtype)
            increments: list[np.ndarray] = [each.increments.astype(dtype) for each in own]
        usable = np.isfinite(np.hstack([evidence, *increments])).all(1).tolist()
        fits = np.column_stack([each.fits for each in own]).astype(float).tolist()
        columns = [each[:, 0].tolist() if each.shape[1] == 1 else each for each in increments]
        clues = next((each.clues for each in own if each.clues is not None), [None] * len(fits))

        def joined(parts: list[np.ndarray | None]) -> np.ndarray:
            filled = [np.full((len(fits), 1), -np.inf) if each is None else each for each in parts]
            return np.hstack(filled).clip(-LARGEST_LEVEL, LARGEST_LEVEL).astype(dtype)

        levels, persistence = joined([each.levels for each in own]), joined([each.persistence for each in own])
        scores = zip(*(self._scores(each, scored, dtype) for each in self.candidates), strict=True)
        rows = zip(evidence.tolist(), zip(*columns, strict=True), fits, clues, levels, persistence, scores, strict=True)
        placed = next((each.places for each in own if each.places), None)
        found = [Assessment(*row) if finite else None for row, finite in zip(rows, usable, strict=True)]
        if (standardised := next((each.rows for each in own if each.rows is not None), None)) is not None:
            return [
                each and each._replace(row=row) for each, row in zip(found, standardised.astype(dtype), strict=True)
            ]
        if placed is None:
            return found
        return [each and each._replace(places=InPlaces(*own)) for each, *own in zip(found, *placed, strict=True)]
