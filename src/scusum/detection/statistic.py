"""The CUSUM of one (stream, change) pair, an observation at a time."""

from dataclasses import dataclass, field

import numpy as np

from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.stopping import advanced, stops

# An alarm clears on this many thresholds' worth of evidence for normal, so that a lull does not split it in two.
RECOVERY_THRESHOLDS = 3


@dataclass
class Statistic:
    value: float = 0.0
    onset_index: int = 0
    onset_time: float = 0.0
    raised: bool = False
    recovery: float = 0.0
    """While raised, the mirror-image CUSUM that looks for the way back."""
    members: dict[int, "Statistic"] = field(default_factory=dict)
    """Of a change with several statistics, those that are not at rest. The fields above then follow the largest."""

    def update(self, index: int, time: float, increment: float, threshold: float, lasting: float | None = None) -> None:
        """While raised, `lasting` takes the increment's place as the evidence that the change goes on."""
        if self.value == 0:
            self.onset_index, self.onset_time = index, time
        self.value = advanced(self.value, increment)
        if self.raised:
            self.recovery = max(0.0, self.recovery - (increment if lasting is None else lasting))
            if self.recovery >= RECOVERY_THRESHOLDS * threshold:
                self.value, self.recovery, self.raised = 0.0, 0.0, False
        elif stops(self.value, threshold):
            self.raised = True

    def update_members(
        self,
        index: int,
        time: float,
        increments: np.ndarray,
        threshold: float,
        steps: np.ndarray,
        persistence: np.ndarray | None = None,
    ) -> float:
        """Returns the one increment that would have moved the largest statistic so.

        The members run through the signs once for each speed, and `persistence` does so once.
        """
        if self.raised and not self.members:
            # Raised under a calibration that had a single statistic for this change.
            self.members[0] = Statistic(self.value, self.onset_index, self.onset_time, True, self.recovery)
        members, own = {}, increments.tolist()
        reached = max(own)
        moving = self.members.keys() | (np.flatnonzero(increments > 0).tolist() if reached > 0 else ())
        for place in sorted(each for each in moving if each < len(own)):
            member = self.members.get(place) or Statistic()
            reached = max(reached, member.value + own[place])
            lasting = None
            if member.raised:
                # A slow statistic should not take longer to clear than a quick one.
                lasting = own[place] * LARGEST_INCREMENT / float(steps[place])
                shown = 0.0 if persistence is None else float(persistence[place % len(persistence)])
                lasting = max(lasting, shown) if shown > 0 else lasting + shown
            member.update(index, time, own[place], threshold, lasting)
            if member.value or member.raised:
                members[place] = member
        before, top = self.value, max(members.values(), key=lambda each: each.value, default=Statistic(0, index, time))
        self.value, self.onset_index, self.onset_time, self.members = (
            top.value,
            top.onset_index,
            top.onset_time,
            members,
        )
        # One that is well on its way would only raise the same change again.
        self.raised = any(each.raised for each in members.values()) or (self.raised and 2 * top.value >= threshold)
        return reached - before

    def values(self, count: int) -> np.ndarray:
        """Of each of its `count` members."""
        return np.array([self.members[place].value if place in self.members else 0.0 for place in range(count)])
