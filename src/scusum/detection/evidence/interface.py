"""What a kind of evidence is given, and what it must provide."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, Literal, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from scusum.detection.increments.increment import Increment
from scusum.detection.naming import Signature
from scusum.readings import Pass, Readings

UNKNOWN = "unknown"
Method = Literal["robust", "paper"]
Part = Literal["sample", "holdout", "seen"]
"""Of a regime's footage: a little of the held-out part, all of it, or what the network was trained on."""
Values = TypeVar("Values")


class Reader(Protocol):
    """Runs score models over footage, for the calibration."""

    def sigmas(self, normal: str) -> Sequence[float]:
        """The noise levels to choose from. The first serves `unknown`."""

    def read(self, scored: Pass, footage: str, part: Part) -> np.ndarray:
        """The readings of one pass over a regime's footage, in time order."""


@dataclass(frozen=True)
class Problem:
    """What a stream's candidates are calibrated from."""

    normal: str
    named: list[str]
    """The stream's changes that have footage."""
    sigma: float
    """Their common noise level."""
    reader: Reader
    method: Method
    threshold: float


class Assessment(NamedTuple, Generic[Values]):
    """Of a batch for one candidate, as arrays; or of one observation for a stream's candidates, as lists."""

    evidence: Values
    increments: Values
    fits: Values
    """Whether the change's own model fits, as 1 or 0."""


@dataclass(frozen=True)
class Histogram:
    edges: list[float]
    counts: list[int]

    @classmethod
    def of(cls, values: np.ndarray) -> "Histogram":
        counts, edges = np.histogram(values, bins=48)
        return cls(edges.tolist(), counts.tolist())


class Candidate(Protocol):
    """One change that a stream may undergo, with its calibrated evidence."""

    change: str
    sigma: float
    increment: Increment
    normal_evidence: Histogram
    changed_evidence: Histogram | None
    separation: float | None
    drift: float | None
    """The mean increment after the change, where there is footage of it."""
    signature: Signature | None
    """Only where there are several named changes to tell apart."""

    @staticmethod
    def serves(change: str) -> bool:
        """Whether this kind of evidence is the one for a change of this name."""

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self: ...

    @property
    def regime(self) -> str | None:
        """The regime whose network is compared with the normal one, if there is one."""

    def assess(self, normal: str, readings: Readings) -> Assessment[np.ndarray]: ...
