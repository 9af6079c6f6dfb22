"""One network in training, with its moving average and the best average so far."""

import copy
import math

import numpy as np
import torch
from torch import Tensor, nn

from scusum.scores.denoiser import Denoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.protocol import per_observation

# A held-out loss this far above its best means that a short recording is being memorised.
OVERFITTED = 1.5
LARGEST_SHIFT = 8


def denoising_loss(network: Denoiser, x: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    error = network.target(network(network.perturb(x, noise, per_observation(sigma, x)), sigma) - x)
    return (error.square().mean(tuple(range(1, x.ndim))) * network.loss_weight(sigma)).mean()


def encode(network: Denoiser, batch: Tensor) -> Tensor:
    """Of rows, of frames, or of frames that carry their past in the channels after the third."""
    if batch.ndim == 2:
        return network.encode(batch)
    return network.encode(batch[..., :3], batch[..., 3:].movedim(3, 1))


def displaced(network: MotionUNet, x: Tensor, generator: np.random.Generator) -> Tensor:
    """The same movement shifted and perhaps mirrored, so that a few seconds of it stand for more."""
    shifts = generator.integers(-LARGEST_SHIFT, LARGEST_SHIFT + 1, 2).tolist()
    moved = (x - network.mean).roll(shifts, (2, 3))
    return (moved.flip(3) if generator.integers(2) else moved) + network.mean


class Learner(nn.Module):
    best_loss: Tensor

    def __init__(self, network: Denoiser) -> None:
        super().__init__()
        self.network = network
        self.average = copy.deepcopy(network).requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.register_buffer("best_loss", torch.tensor(math.inf))

    @torch.no_grad()
    def follow(self, decay: float) -> None:
        torch._foreach_lerp_(list(self.average.parameters()), list(self.network.parameters()), 1 - decay)

    def overfits(self, loss: Tensor) -> bool:
        """Take the average's held-out loss, and keep the average if it is the best yet."""
        if loss < self.best_loss:
            self.best_loss.copy_(loss)
            self.best.load_state_dict(self.average.state_dict())
        return bool(loss > OVERFITTED * self.best_loss)
