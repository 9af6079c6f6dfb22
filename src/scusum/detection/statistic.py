"""The CUSUM of one (stream, change) pair, an observation at a time."""

from dataclasses import dataclass, field

import numpy as np

from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.members import RECOVERY_THRESHOLDS, Members
from scusum.detection.stopping import advanced, stops


@dataclass
class Statistic:
    value: float = 0.0
    onset_index: int = 0
    onset_time: float = 0.0
    raised: bool = False
    recovery: float = 0.0
    """While raised, the mirror-image CUSUM that looks for the way back."""
    members: Members = field(default_factory=Members)
    """Of a change with several statistics. The fields above then follow the largest."""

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

    def hand_down(self) -> None:
        """If it was raised under other signs, or as a single statistic, its first member now holds the alarm."""
        if self.raised and not self.members:
            self.members = Members.restored({0: vars(self)})

    def update_members(
        self,
        index: int,
        time: float,
        increments: np.ndarray,
        threshold: float,
        steps: np.ndarray,
        persistence: np.ndarray | None = None,
        beside: Members | None = None,
    ) -> float:
        """Returns the one increment that would have moved the largest statistic so.

        The members run through the signs once for each speed, and `persistence` does so once. Those `beside` them
        have already taken this observation.
        """
        if beside is None:
            self.hand_down()
        own, before = self.members, self.value
        if own.advance(index, time, increments):
            if own.raised.any():
                # A slow statistic should not take longer to clear than a quick one.
                lasting = increments.astype(float) * LARGEST_INCREMENT / steps
                if persistence is not None:
                    shown = np.resize(persistence, len(lasting))
                    lasting = np.where(shown > 0, np.maximum(lasting, shown), lasting + shown)
                own.recover(lasting, threshold)
            own.raised |= own.value >= threshold
        self.value, self.onset_index, self.onset_time, raised = 0.0, index, time, False
        for each in filter(None, (own, beside)):
            raised |= bool(each.raised.any())
            if each.value[top := each.value.argmax()] > self.value:
                self.value = float(each.value[top])
                self.onset_index, self.onset_time = int(each.onset_index[top]), float(each.onset_time[top])
        # One that is well on its way would only raise the same change again.
        self.raised = raised or (self.raised and 2 * self.value >= threshold)
        return (own.reached if beside is None else max(own.reached, beside.reached)) - before
