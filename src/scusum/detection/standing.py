"""Watching for a further change while an alarm stands.

The statistics that raised the alarm say nothing more, since they compare with normal. So each sign gets another
CUSUM, which compares with the level that the sign has kept during the alarm.
"""

from dataclasses import dataclass, field

import numpy as np

from scusum.detection.increments.increment import LARGEST_INCREMENT

# Levels are averaged over blocks. The latest are left out, so that a jump does not become its own reference.
BLOCK, LATEST_BLOCKS, LEAST_BLOCKS, MOST_BLOCKS = 8, 2, 2, 16
# A jump this soon after the last one is taken for the same change, which is still spreading.
UNFOLDING_BLOCKS = 7
# A large change also varies more, by about this share of its size.
GROWTH = 0.25


@dataclass
class StandingChange:
    blocks: list[list[float]] = field(default_factory=list)
    sums: list[float] = field(default_factory=list)
    count: int = 0
    ceilings: list[float] = field(default_factory=list)
    statistics: list[float] = field(default_factory=list)
    onsets: dict[int, tuple[int, float]] = field(default_factory=dict)

    @property
    def unfolding(self) -> bool:
        return len(self.blocks) < UNFOLDING_BLOCKS

    def update(
        self, index: int, time: float, levels: np.ndarray, centres: np.ndarray, threshold: float
    ) -> tuple[int, float, float] | None:
        """The onset and the statistic of a further change. Both arrays are in deviations above the normal mean."""
        if self.ceilings:
            before = np.array(self.statistics or np.zeros(len(levels)))
            step = min(LARGEST_INCREMENT, threshold / 2)
            after = np.maximum(before + step * np.clip((levels - self.ceilings) / 2, -1, 1), 0)
            self.statistics = after.tolist()
            self.onsets = {place: self.onsets.get(place, (index, time)) for place in np.flatnonzero(after).tolist()}
            if after[top := int(after.argmax())] >= threshold:
                return *self.onsets[top], self.statistics[top]
        self.sums, self.count = (levels.astype(float) + (self.sums or 0)).tolist(), self.count + 1
        if self.count == BLOCK:
            self.blocks = [*self.blocks, [each / BLOCK for each in self.sums]][-MOST_BLOCKS - LATEST_BLOCKS :]
            self.sums, self.count = [], 0
            if len(reference := self.blocks[:-LATEST_BLOCKS]) >= LEAST_BLOCKS:
                low, high = np.quantile(reference, [0.25, 0.75], axis=0)
                self.ceilings = ((1 + GROWTH) * np.maximum(high, 0) + (high - low) + centres).tolist()
        return None
