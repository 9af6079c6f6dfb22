"""What a source of signs must provide."""

from typing import ClassVar, NamedTuple, Protocol, Self

import numpy as np

from scusum.detection.evidence.interface import Finding, Problem
from scusum.readings import Measures, Pass, Scored


class Measured(NamedTuple):
    signs: np.ndarray
    """Shape (observations, signs). More is stranger."""
    clues: np.ndarray
    """A row for each observation, for `describe`."""
    persistence: np.ndarray | None = None
    """Only for signs that fade while a change lasts: by how many deviations it still shows.

    Above zero it holds an alarm, and below zero it hastens the clearing. The last column says that of any change, and
    serves the other sources' signs too.
    """
    places: np.ndarray | None = None
    """Of a source whose one sign is the highest of its places: shape (observations, PLACES, PLACES)."""


class Signs(Protocol):
    """A dataclass of plain values, with a `kind` that names it in the calibration file."""

    cross_fitted: ClassVar[bool]
    """Whether its evidence on the training footage is as fair as that on the held-out footage."""

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        """With its signs on the normal training footage and then the held-out footage; None if it does not apply."""

    @property
    def least_margins(self) -> np.ndarray:
        """For each sign, how far it may come to lie above all that the normal footage showed, without a change."""

    @property
    def clue_count(self) -> int: ...

    def passes(self, normal: str) -> dict[Pass, Measures]: ...

    def measure(self, normal: str, scored: Scored) -> Measured: ...

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        """From each sign's statistic as a share of the threshold. Of several findings, the highest rank is told."""
