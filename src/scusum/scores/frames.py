"""What every denoiser of frames knows: the regime's mean frame, and the spread around it."""

import torch
from torch import Tensor

from scusum.scores.denoiser import Denoiser, preconditioning
from scusum.scores.protocol import per_observation


class FrameDenoiser(Denoiser):
    """A Wiener filter of the difference from the mean frame, plus a learned correction."""

    mean: Tensor
    deviation: Tensor

    def __init__(self, channels: int, size: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(1, channels, size, size))
        self.register_buffer("deviation", torch.tensor(0.1))

    def encode(self, observations: Tensor, past: Tensor | None = None) -> Tensor:
        return observations.permute(0, 3, 1, 2).to(self.mean.dtype, copy=True).div_(255)

    def adapt(self, x: Tensor) -> None:
        """Take the mean frame and the spread around it from a sample of the regime."""
        self.mean.copy_(x.mean(0, keepdim=True))
        self.deviation.copy_((x - self.mean).std().clamp_min(0.01))

    def loss_weight(self, sigma: Tensor) -> Tensor:
        return sigma**-2 + self.deviation**-2

    def forward(self, y: Tensor, sigma: Tensor) -> Tensor:
        skip, scale_in, scale_out = preconditioning(per_observation(sigma, y), self.deviation)
        residual = y - self.mean
        return self.mean + skip * residual + scale_out * self.correction(residual * scale_in, sigma)
