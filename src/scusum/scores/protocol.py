"""What it takes to be a score model."""

from typing import Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class ScoreModel(Protocol):
    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        """∇ log p_σ(x) for a batch x, with one noise level per observation. Observations must not interact."""


def per_observation(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per observation so that it broadcasts against a batch."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
