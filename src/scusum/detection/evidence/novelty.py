"""How badly a network fits, in standard deviations of its fit to its own held-out footage."""

from dataclasses import dataclass

import numpy as np

# Loss of detail barely varies within a day, so its own spread would make a small drift look like defocus.
LEAST_DETAIL_SPREAD = 0.1


def _misfit(readings: np.ndarray) -> np.ndarray:
    return np.column_stack([readings["log_error"], readings["detail_loss"]])


@dataclass(frozen=True)
class Novelty:
    mean: tuple[float, ...]
    spread: tuple[float, ...]

    @classmethod
    def fit(cls, readings: np.ndarray, least_error_spread: float) -> "Novelty":
        misfit, least = _misfit(readings), (least_error_spread, LEAST_DETAIL_SPREAD)
        return cls(tuple(misfit.mean(0).tolist()), tuple(np.maximum(misfit.std(0), least).tolist()))

    def __call__(self, readings: np.ndarray) -> np.ndarray:
        # A loss of detail that is identically zero does not apply to this kind of observation.
        applies = np.array([True, self.mean[1] != 0])
        return ((_misfit(readings) - self.mean) / self.spread)[:, applies].max(1)
