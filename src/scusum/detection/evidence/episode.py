"""What is remembered of an excursion that has ended, and those that the normal footage holds."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.detection.cusum import cusum
from scusum.detection.increments.speeds import SignIncrements

# A repeat is never exact. It is news when it is so many times as tall, or as long, as any before it.
TALLER, LONGER = 1.25, 2.0
# In observations. How long a briefer one lasts is mostly chance.
LEAST_LENGTH = 16


@dataclass(frozen=True)
class Episode:
    """Of one sign."""

    sign: int
    limit: float
    """In deviations above the normal mean: the height up to which another is no taller."""
    length: int
    places: list[int] = field(default_factory=list)
    last_seen: int = 0

    def ended(self, index: int) -> "Episode":
        return replace(self, length=max(self.length, LEAST_LENGTH), last_seen=index)


def episodes_in(signs: np.ndarray, increments: SignIncrements, threshold: float) -> Iterator[Episode]:
    """Where these signs, of shape (observations, signs), would have raised an alarm."""
    levels, (steps, widths) = increments.levels(signs).T, np.array(increments.speeds).T[..., None]
    for sign, (own, centres) in enumerate(zip(levels, np.transpose(increments.centres), strict=True)):
        statistics = cusum(steps * ((own - centres[:, None]) / widths).clip(-1, 1))
        for statistic in statistics[statistics.max(1) >= threshold]:
            rests = np.flatnonzero(np.pad(statistic, 1) == 0)
            for rest in np.unique(rests.searchsorted(np.flatnonzero(statistic >= threshold) + 1)):
                start, stop = rests[rest - 1], rests[rest] - 1
                length = int(statistic[start:stop].argmax()) + 1
                yield Episode(sign, TALLER * float(own[start:stop].max()), length).ended(0)
