"""What the learned score models share: a denoiser D gives the score (D(y) - y) / σ²."""

import torch
from torch import Tensor, nn

from scusum.scores.protocol import per_observation

EMBEDDING_WIDTH = 16


class NoiseEmbedding(nn.Sequential):
    def __init__(self) -> None:
        super().__init__(nn.Linear(1, EMBEDDING_WIDTH), nn.SiLU())

    def forward(self, sigma: Tensor) -> Tensor:
        return super().forward(sigma.log()[:, None] / 2 + 1)


class Denoiser(nn.Module):
    """`forward(y, sigma)` estimates the clean x behind y = x + σε."""

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return (self(x, sigma) - x) / per_observation(sigma, x) ** 2

    def encode(self, observations: Tensor, past: Tensor | None = None) -> Tensor:
        """From observations as sources give them to the coordinates in which the score is taken."""
        raise NotImplementedError

    def correction(self, scaled: Tensor, sigma: Tensor) -> Tensor:
        """The learned part. It takes and gives values of about unit size."""
        raise NotImplementedError

    def target(self, values: Tensor) -> Tensor:
        """The coordinates that the score is of. Any others are what it is conditioned on."""
        return values

    def perturb(self, x: Tensor, noise: Tensor, sigma: Tensor | float) -> Tensor:
        return x + sigma * noise if isinstance(sigma, Tensor) else torch.add(x, noise, alpha=sigma)

    def loss_weight(self, sigma: Tensor) -> Tensor:
        """The weight per observation that makes the squared error about 1 before training."""
        raise NotImplementedError


def preconditioning(sigma: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The skip, input and output scales of Karras et al. (2022). An untrained network is a Wiener filter."""
    scale_in = torch.rsqrt(sigma**2 + deviation**2)
    return (deviation * scale_in) ** 2, scale_in, sigma * deviation * scale_in
