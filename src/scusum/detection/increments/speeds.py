"""Increments for signs of a change whose size is not known: each sign at several speeds.

Every sign at every speed has a statistic of its own, as the paper's streams do, and they share one pair's false
alarms. Whichever suits the change crosses first.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from scusum.detection.increments.centre import Speed
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.increments.normal import Excursion, NormalEvidence

# The slower ones outlast bursts in normal footage, and so can have lower centres.
SPEEDS = [Speed(LARGEST_INCREMENT, 2.0), Speed(1.0, 2.0), Speed(0.3, 2.0)]
# Each speed's share of the false alarms. Pictures have many signs, and an even share would let a flash of a few frames
# in the normal footage, as when a camera turns to infrared, put the quickest out of use.
EVEN_SHARES, PICTURE_SHARES = (1 / 3, 1 / 3, 1 / 3), (1 / 2, 1 / 4, 1 / 4)
# In deviations. Anything smaller would take a very long time to find, and as long to clear.
LEAST_CENTRE = 0.4
# For a sign that hardly varies, its deviation is taken as this share of its least margin.
LEAST_DEVIATION_SHARE = 0.25


@dataclass(frozen=True)
class SignIncrements:
    means: list[float]
    deviations: list[float]
    """Of each sign on normal footage."""
    speeds: list[Speed]
    centres: list[list[float]]
    """For each speed and sign, in those deviations."""

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        return [np.array(each) for each in (self.means, self.deviations, self.centres, self.speeds)]

    @property
    def steps(self) -> np.ndarray:
        return np.repeat([speed.step for speed in self.speeds], len(self.means))

    def no_stricter_than(self, first: "SignIncrements") -> "SignIncrements":
        """A sample lacks the rare bursts that all the normal footage showed, so their room above the mean is kept."""
        (means, deviations, centres, _), (first_means, first_deviations, first_centres, _) = self._arrays, first._arrays
        room = np.maximum(centres * deviations, first_centres * first_deviations + np.maximum(first_means - means, 0))
        deviations = np.maximum(deviations, first_deviations)
        return SignIncrements(self.means, deviations.tolist(), self.speeds, (room / deviations).tolist())

    def with_room_of(self, other: "SignIncrements", signs: np.ndarray, means: np.ndarray) -> "SignIncrements":
        """These signs get these means, and the other's centres above them."""
        pairs = zip((means, *other._arrays[1:3]), self._arrays, strict=False)
        chosen, deviations, centres = (np.where(signs, *pair).tolist() for pair in pairs)
        return SignIncrements(chosen, deviations, self.speeds, centres)

    def without_slowest(self, signs: np.ndarray) -> "SignIncrements":
        """These signs' slowest statistics get the centres of the next, and so never cross before those."""
        return replace(self, centres=[*self.centres[:-1], np.where(signs, *self.centres[-2:]).tolist()])

    def levels(self, signs: np.ndarray) -> np.ndarray:
        means, deviations, *_ = self._arrays
        return (signs - means) / deviations

    def place_levels(self, places: np.ndarray, signs: list[int]) -> np.ndarray:
        """Of shape (observations, these signs, rows, columns)."""
        means, deviations = (each[signs, None, None].astype(np.float32) for each in self._arrays[:2])
        return (places - means) / deviations

    def __call__(self, signs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each row of signs: the strongest one's deviations above its first centre, and all the increments."""
        *_, centres, speeds = self._arrays
        excess = self.levels(signs)[:, None] - centres
        increments = speeds[:, :1] * np.clip(excess / speeds[:, 1:], -1, 1)
        return excess[:, 0].max(1), increments.reshape(len(signs), -1)


def fit_speeds(
    evidence: np.ndarray,
    seen: int,
    threshold: float,
    least_margins: np.ndarray | float = 0.0,
    cross_fitted: Sequence[bool] | bool = False,
    shares: Sequence[float] = EVEN_SHARES,
) -> tuple[SignIncrements, Excursion | None]:
    """From the signs' normal evidence as `NormalEvidence` takes it; with any stretch of it that costs much speed."""
    usual = NormalEvidence(evidence, seen, LEAST_DEVIATION_SHARE * least_margins, cross_fitted)
    # A statistic with 1/d of the false alarms needs the threshold b + log d. It is scaled to cross at b.
    speeds = [Speed(min(step, threshold / 2), width) for step, width in SPEEDS]
    scales = (1 + math.log(len(evidence) / share) / threshold for share in shares)
    strict = [Speed(scale * step, width) for scale, (step, width) in zip(scales, speeds, strict=True)]
    centres = usual.centres(strict, least_margins)
    increments = SignIncrements(
        usual.mean.tolist(), usual.deviation.tolist(), speeds, np.maximum(centres, LEAST_CENTRE).tolist()
    )
    return increments, usual.costly(strict[0], centres[0], least_margins)
