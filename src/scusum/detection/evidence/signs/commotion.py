"""How fast things move over the whole picture. When a crowd begins to run, that rises before any one runner is fast."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from scusum.detection.evidence.interface import MOTION
from scusum.detection.evidence.signs.local_speed import LocalSpeed

# About this many places share the motion of a calm scene, which brings the sign to the scale of a place's speed.
GAIN = 10.0


@dataclass(frozen=True)
class Commotion(LocalSpeed):
    kind: Literal["commotion"] = "commotion"  # type: ignore[assignment]
    seen, rank, local = MOTION, 0, False
    least_margin = 0.2

    def in_places(self, values: np.ndarray) -> np.ndarray:
        """It is laid to the places that are at least half as fast as the fastest, which gives it a box and a zone."""
        own = super().in_places(values)
        overall, fastest = GAIN * own.mean((1, 2), keepdims=True), own.max((1, 2), keepdims=True)
        return np.asarray(overall * np.minimum(2 * own / np.maximum(fastest, 1e-6), 1))
