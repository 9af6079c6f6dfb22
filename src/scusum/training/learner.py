"""One network in training, with its moving average and the best average so far."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext

import numpy as np
import torch
from torch import Tensor, nn

from scusum.scores.denoiser import Denoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.protocol import per_observation
from scusum.scores.rows import RowDenoiser
from scusum.scores.seeding import seeded
from scusum.scores.unet import UNet
from scusum.scores.user_network import UserDenoiser
from scusum.training.saved_model import SIGMAS

# A held-out loss this far above its best means that a short recording is being memorised.
OVERFITTED = 1.5
LARGEST_SHIFT, LEAST_MOTION_FRAMES = 8, 8


def denoising_loss(network: Denoiser, x: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    error = network.target(network(network.perturb(x, noise, per_observation(sigma, x)), sigma) - x)
    return (error.square().mean(tuple(range(1, x.ndim))) * network.loss_weight(sigma)).mean()


def perturbation(x: Tensor, sigma_range: tuple[float, float], *key: int) -> tuple[Tensor, Tensor]:
    """Log-uniform noise levels, and noise, made on the device from this key."""
    generator = torch.Generator(x.device).manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
    low, high = sigma_range
    # One level from each stratum steadies the gradient of a small batch.
    strata = torch.arange(len(x), device=x.device) + torch.rand(len(x), generator=generator, device=x.device)
    # Drawn in the order of memory, which is eight times as fast as filling a frame whose channels come last.
    noise = x.new_empty(x.movedim(1, -1).shape).normal_(generator=generator).movedim(-1, 1)
    return low * (high / low) ** (strata / len(x)), noise


def own_randomness(network: Denoiser, x: Tensor, *key: int) -> AbstractContextManager[None]:
    """Makes a user's dropout depend on this key alone, so that training can be repeated and resumed."""
    if not isinstance(network, UserDenoiser):
        return nullcontext()
    return seeded(int(np.random.SeedSequence(key).generate_state(2)[1]), x.device)


def record_peaks(network: Denoiser, sample: Tensor, seed: int) -> None:
    """Set a trained U-Net's 8-bit scales."""
    if isinstance(network, UNet):
        x = encode(network, sample[:: max(1, len(sample) // 256)])
        sigma = torch.tensor(SIGMAS["unet"]).repeat(len(x))[: len(x)]
        y = network.perturb(x, perturbation(x, (1, 1), seed, 0)[1], per_observation(sigma, x))
        network.record_activation_peaks(y, sigma)


def encode(network: Denoiser, batch: Tensor) -> Tensor:
    """Of rows, of frames, or of frames that carry their past in the channels after the third."""
    if isinstance(network, RowDenoiser):
        return network.completed(network.encode(batch))
    return network.encode(batch[..., :3], batch[..., 3:].movedim(3, 1))


def motion_share(batch: Tensor) -> Tensor:
    """Half serves, since a difference has a third of a frame's values. But fewer than 8 show too little motion."""
    return batch[:: 2 if len(batch) >= 2 * LEAST_MOTION_FRAMES else 1]


def displaced(network: MotionUNet, x: Tensor, generator: np.random.Generator) -> Tensor:
    """The same movement shifted and perhaps mirrored, so that a few seconds of it stand for more."""
    shifts = generator.integers(-LARGEST_SHIFT, LARGEST_SHIFT + 1, 2).tolist()
    moved = (x - network.mean).roll(shifts, (2, 3))
    return (moved.flip(3) if generator.integers(2) else moved) + network.mean


class Learner(nn.Module):
    best_loss: Tensor

    def __init__(self, network: Denoiser) -> None:
        super().__init__()
        self.network = network.train()
        self.average = copy.deepcopy(network).eval().requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.register_buffer("best_loss", torch.tensor(math.inf))

    @torch.no_grad()
    def follow(self, decay: float, step: int) -> None:
        # The average forgets faster at first, when the weights move most.
        decay = min(decay, step / (step + 10))
        pairs = zip(self.average.parameters(), self.network.parameters(), strict=True)
        averages, weights = zip(*(pair for pair in pairs if pair[1].requires_grad), strict=True)
        torch._foreach_lerp_(averages, weights, 1 - decay)
        # Such as batch norm's statistics, which are averages already.
        for average, buffer in zip(self.average.buffers(), self.network.buffers(), strict=True):
            average.copy_(buffer)

    def overfits(self, loss: Tensor) -> bool:
        """Take the average's held-out loss, and keep the average if it is the best yet."""
        if loss < self.best_loss:
            self.best_loss.copy_(loss)
            self.best.load_state_dict(self.average.state_dict())
        return bool(loss > OVERFITTED * self.best_loss)
