"""Whether a picture shows what a lesson's did, by its departure: what the normal network cannot account for in it.

Networks that were trained on one occurrence are no judge of that. They know a parked thing only to the pixel, and
after a moving one they take anything new for it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

# This share of the normal footage says what is usual, since the rest may even show the event.
USUAL = 0.95


def _directions(departures: np.ndarray) -> np.ndarray:
    return np.asarray(departures / np.maximum(np.linalg.norm(departures, axis=1, keepdims=True), 1e-9))


def _energies(departures: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(departures).sum(1))


@dataclass(frozen=True)
class Appearance:
    departures: list[list[int]]
    """Of the event's frames, in grey levels."""
    least_likeness: float
    """Halfway from what normal footage reaches to a perfect match."""

    @classmethod
    def fit(cls, event: np.ndarray, normal: np.ndarray) -> Self:
        # Where the thing is hardly in the picture, it would match any other day.
        shown = event[_energies(event) >= np.median(_energies(event)) / 2].round().astype(int).tolist()
        return cls(shown, (1 + float(np.quantile(cls(shown, 0).likeness(normal), USUAL))) / 2)

    @cached_property
    def _directions(self) -> np.ndarray:
        return _directions(np.array(self.departures, float))

    def likeness(self, departures: np.ndarray) -> np.ndarray:
        """The cosine with the nearest of the event's. Each is taken by itself, so that none depends on its batch."""
        return np.array([(self._directions @ each).max() for each in _directions(departures)])


@dataclass(frozen=True)
class PlainPicture:
    """For an event that shows only in how things move: nothing new is in the picture."""

    most_energy: float
    """Beyond it, more than half of a departure is not the usual."""

    @classmethod
    def fit(cls, normal: np.ndarray) -> Self:
        return cls(2 * float(np.quantile(_energies(normal), USUAL)))

    def holds(self, departures: np.ndarray) -> np.ndarray:
        return _energies(departures) <= self.most_energy
