"""The network for the score of a frame given the frames before it."""

import torch
from torch import Tensor

from scusum.scores.unet import UNet

# Differences are small, and 8-bit scoring resolves them only if they fill more of its range.
GAIN = 4.0
LEAST_DEVIATION = 0.02


class MotionUNet(UNet):
    """Denoises the grey difference to the last frame, given that frame and the difference before.

    These are its three channels. Only the first is noised and judged, so it runs on a frame network's kernels.
    """

    def encode(self, observations: Tensor, past: Tensor | None = None) -> Tensor:
        assert past is not None
        red, green, blue = observations.unbind(3)
        # Rounded, as the earlier frames' grey is, so that a still scene has no difference at all.
        grey = (red * 0.299).add_(green, alpha=0.587).add_(blue, alpha=0.114).round_()
        earlier, last = past.to(grey.dtype).unbind(1)
        now, before = (
            (later - sooner).mul_(GAIN / 255).clamp_(-1, 1) for later, sooner in ((grey, last), (last, earlier))
        )
        return torch.stack([now, last / 510, before], dim=3).permute(0, 3, 1, 2)

    def target(self, values: Tensor) -> Tensor:
        return values[:, :1]

    def perturb(self, x: Tensor, noise: Tensor, sigma: Tensor | float) -> Tensor:
        y = x.clone()
        self.target(y).add_(self.target(noise) * sigma)
        return y

    def score(self, x: Tensor, sigma: Tensor) -> Tensor:
        return super().score(x, sigma) * x.new_tensor([1, 0, 0])[:, None, None]

    def adapt(self, x: Tensor) -> None:
        self.mean[:, 1].copy_(x[:, 1].mean(0))
        self.deviation.copy_(self.target(x).std().clamp_min(LEAST_DEVIATION))
