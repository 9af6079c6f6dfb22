"""Denoising score matching as a LightningModule."""

import copy
import math

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from scusum.errors import ScusumError
from scusum.scores.denoiser import Denoiser
from scusum.scores.protocol import per_observation
from scusum.training.presets import Recipe

VALIDATION_LEVELS = 4
# A held-out loss this far above its best means that a short recording is being memorised.
OVERFITTED = 1.5


def denoising_loss(network: Denoiser, x: Tensor, sigma: Tensor, noise: Tensor) -> Tensor:
    error = network(x + per_observation(sigma, x) * noise, sigma) - x
    return (error.square().mean(tuple(range(1, x.ndim))) * network.loss_weight(sigma)).mean()


class ScoreMatching(lightning.LightningModule):
    """Trains `network`, follows it with a moving `average`, and keeps the `best` average on held-out footage."""

    best_loss: Tensor

    def __init__(self, network: Denoiser, recipe: Recipe, seed: int) -> None:
        super().__init__()
        self.network, self.recipe, self.seed = network, recipe, seed
        self.average = copy.deepcopy(network).requires_grad_(False)
        self.best = copy.deepcopy(self.average)
        self.register_buffer("best_loss", torch.tensor(math.inf))

    def perturbation(self, x: Tensor, *key: int) -> tuple[Tensor, Tensor]:
        """Log-uniform noise levels, and noise, made on the device from the seed and this key."""
        seed = int(np.random.SeedSequence([self.seed, *key]).generate_state(1)[0])
        generator = torch.Generator(x.device).manual_seed(seed)
        low, high = self.recipe.sigma_range
        # One level from each stratum steadies the gradient of a small batch.
        strata = torch.arange(len(x), device=x.device) + torch.rand(len(x), generator=generator, device=x.device)
        return low * (high / low) ** (strata / len(x)), torch.empty_like(x).normal_(generator=generator)

    def training_step(self, batch: Tensor) -> Tensor:
        x = self.network.encode(batch)
        loss = denoising_loss(self.network, x, *self.perturbation(x, 1 + self.global_rank, self.global_step))
        self.log("loss/training", loss, batch_size=len(x))
        return loss

    @torch.no_grad()
    def on_train_batch_end(self, *_: object) -> None:
        # The average forgets faster at first, when the weights move most.
        decay = min(self.recipe.average_decay, self.global_step / (self.global_step + 10))
        torch._foreach_lerp_(list(self.average.parameters()), list(self.network.parameters()), 1 - decay)

    def validation_step(self, batch: Tensor) -> None:
        x = self.average.encode(batch)
        _, noise = self.perturbation(x, 0)
        losses = {
            f"loss/held_out_sigma_{level:.2g}": denoising_loss(self.average, x, x.new_full((len(x),), level), noise)
            for level in np.geomspace(*self.recipe.sigma_range, VALIDATION_LEVELS).tolist()
        }
        loss = torch.stack(list(losses.values())).mean()
        if not loss.isfinite():
            raise ScusumError(
                f"the loss is not finite at step {self.global_step}, so nothing was saved. "
                "Lower the preset's learning_rate, or set training.precision: 32."
            )
        self.log_dict({"loss/held_out": loss, **losses}, batch_size=len(x), sync_dist=True)
        if loss < self.best_loss:
            self.best_loss.copy_(loss)
            self.best.load_state_dict(self.average.state_dict())
        elif loss > OVERFITTED * self.best_loss:
            self.trainer.should_stop = True

    def configure_optimizers(self) -> OptimizerLRScheduler:
        steps, warm_up = self.recipe.steps, max(1, self.recipe.steps // 10)
        # Lightning refuses to clip the gradients of a fused optimizer under mixed precision.
        fused = (self.device.type == "cpu" and self.trainer.precision == "32-true") or None
        optimizer = torch.optim.AdamW(self.network.parameters(), self.recipe.learning_rate, (0.9, 0.99), fused=fused)

        def one_cycle(step: int) -> float:
            return min((step + 1) / warm_up, (1 + math.cos(math.pi * step / steps)) / 2)

        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, one_cycle)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
