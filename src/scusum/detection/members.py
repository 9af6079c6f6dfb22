"""Many CUSUMs that advance together, each of which is raised at the threshold and clears by itself."""

from typing import Any, Self

import numpy as np

from scusum.storable import Storable

# An alarm clears on this many thresholds' worth of evidence for normal, so that a lull does not split it in two.
RECOVERY_THRESHOLDS = 3
_FIELDS = {"value": float, "onset_index": int, "onset_time": float, "raised": bool, "recovery": float}


class Members(Storable):
    """The arrays are as the fields of a `Statistic`. They are empty while every member is at rest."""

    value: np.ndarray
    onset_index: np.ndarray
    onset_time: np.ndarray
    raised: np.ndarray
    recovery: np.ndarray

    def __init__(self) -> None:
        vars(self).update({name: np.zeros(0, kind) for name, kind in _FIELDS.items()})
        self.reached = 0.0
        """The largest value of the last step, which may be below zero."""

    def __bool__(self) -> bool:
        return bool(len(self.value))

    def stored(self) -> dict[str, dict[str, Any]]:
        if not self:
            return {}
        moving = np.flatnonzero((self.value > 0) | self.raised)
        rows = zip(moving.tolist(), *(getattr(self, name)[moving].tolist() for name in _FIELDS), strict=True)
        return {str(number): dict(zip(_FIELDS, row, strict=True)) for number, *row in rows}

    @classmethod
    def restored(cls, stored: dict[Any, dict[str, Any]]) -> Self:
        (own := cls()).resize(max(map(int, stored), default=-1) + 1)
        for number, fields in stored.items():
            for name in _FIELDS:
                getattr(own, name)[int(number)] = fields[name]
        return own

    def resize(self, count: int) -> None:
        if (had := len(self.value)) != count:
            for name, kind in _FIELDS.items():
                own: np.ndarray = np.zeros(count, kind)
                own[:had] = getattr(self, name)[:count]
                setattr(self, name, own)

    def inherit(self, heirs: np.ndarray, sources: np.ndarray) -> None:
        for name in _FIELDS:
            getattr(self, name)[heirs] = getattr(self, name)[sources]

    def advance(self, index: int, time: float, increments: np.ndarray) -> bool:
        """Whether any is now above zero or raised."""
        if not self and (largest := float(increments.max())) <= 0:
            self.reached = largest
            return False
        self.resize(len(increments))
        resting = self.value == 0
        self.onset_index[resting], self.onset_time[resting] = index, time
        self.value += increments
        self.reached = float(self.value.max())
        np.maximum(self.value, 0, out=self.value)
        if self.reached <= 0 and not self.raised.any():
            self.resize(0)
        return bool(self)

    def recover(self, lasting: np.ndarray, threshold: float) -> None:
        """From the evidence that each raised one's change goes on."""
        self.recovery = np.maximum(self.recovery - lasting, 0) * self.raised
        cleared = self.recovery >= RECOVERY_THRESHOLDS * threshold
        self.value[cleared], self.recovery[cleared], self.raised[cleared] = 0, 0, False

    def values(self, count: int) -> np.ndarray:
        (own := np.zeros(count))[: len(self.value)] = self.value[:count]
        return own
