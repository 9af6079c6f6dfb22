"""What it takes to be a score model."""

from typing import Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class ScoreModel(Protocol):
    """Any object with this `score` method can be a regime. It need not inherit from this class.

    Example:
        >>> class Logistic:
        ...     def score(self, x, sigma):
        ...         return -torch.tanh(x / 2)
        >>> isinstance(Logistic(), scusum.ScoreModel)
        True
    """

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        """∇ log p_σ(x) for each observation. Observations must not interact.

        Args:
            x: A batch of observations.
            sigma: One noise level for each: the `Detector`'s `sigma`, or else zeros.
        """


def per_observation(values: Tensor, like: Tensor) -> Tensor:
    """Shape one value per observation so that it broadcasts against a batch."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
