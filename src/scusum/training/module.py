"""Denoising score matching as a LightningModule."""

import lightning
import numpy as np
import torch
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor

from scusum.errors import ScusumError
from scusum.scores.denoiser import Denoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.user_network import UserDenoiser
from scusum.training.learner import (
    Learner,
    denoising_loss,
    displaced,
    encode,
    motion_share,
    own_randomness,
    perturbation,
)
from scusum.training.optimizer import build_optimizer, one_cycle
from scusum.training.presets import Recipe

VALIDATION_LEVELS = 4


class ScoreMatching(lightning.LightningModule):
    """Trains a regime's network and, beside it, any motion network. With `displace`, motion is augmented."""

    def __init__(
        self, network: Denoiser, recipe: Recipe, seed: int, motion: MotionUNet | None = None, displace: bool = False
    ) -> None:
        super().__init__()
        self.recipe, self.seed, self.displace = recipe, seed, displace
        self.main, self.motion = Learner(network), None if motion is None else Learner(motion)

    @property
    def learners(self) -> dict[str, Learner]:
        """By the name under which their losses are logged."""
        return {"loss": self.main} | ({"motion_loss": self.motion} if self.motion else {})

    def perturbation(self, x: Tensor, *key: int) -> tuple[Tensor, Tensor]:
        return perturbation(x, self.recipe.sigma_range, self.seed, *key)

    def training_step(self, batch: Tensor) -> Tensor:
        key, losses = (1 + self.global_rank, self.global_step), {}
        for name, learner in self.learners.items():
            if isinstance(network := learner.network, MotionUNet):
                x = encode(network, motion_share(batch))
                x = displaced(network, x, np.random.default_rng([self.seed, *key])) if self.displace else x
            else:
                x = encode(network, batch)
            with own_randomness(network, x, self.seed, *key):
                losses[f"{name}/training"] = denoising_loss(network, x, *self.perturbation(x, *key))
        self.log_dict(losses, batch_size=len(batch))
        loss = torch.stack(list(losses.values())).sum()
        if isinstance(self.main.network, UserDenoiser) and self.trainer.world_size > 1:
            # The processes wait for every parameter's gradient, and a user's network may leave some unused.
            loss = loss + 0 * sum(each.sum() for each in self.main.network.parameters() if each.requires_grad)
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        for learner in self.learners.values():
            learner.follow(self.recipe.average_decay, self.global_step)

    def validation_step(self, batch: Tensor) -> None:
        # A list, so that every learner is validated.
        if all([self._validate(name, learner, batch) for name, learner in self.learners.items()]):  # noqa: C419
            self.trainer.should_stop = True

    def _validate(self, name: str, learner: Learner, batch: Tensor) -> bool:
        """Whether it overfits."""
        x = encode(learner.average, batch)
        _, noise = self.perturbation(x, 0)
        losses = {
            f"{name}/held_out_sigma_{level:.2g}": denoising_loss(
                learner.average, x, x.new_full((len(x),), level), noise
            )
            for level in np.geomspace(*self.recipe.sigma_range, VALIDATION_LEVELS).tolist()
        }
        # Unlike devices round differently, and a process that stopped alone would leave the others waiting.
        loss = self.trainer.strategy.reduce(torch.stack(list(losses.values())).mean(), reduce_op="mean")
        if not loss.isfinite():
            raise ScusumError(
                f"the loss is not finite at step {self.global_step}, so nothing was saved. "
                "Lower the preset's learning_rate, or set training.precision: 32."
            )
        self.log_dict({f"{name}/held_out": loss, **losses}, batch_size=len(x), sync_dist=True)
        return learner.overfits(loss)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        # Lightning refuses to clip the gradients of a fused optimizer under mixed precision.
        fused = self.device.type == "cpu" and self.trainer.precision == "32-true"
        optimizer = build_optimizer([each.network for each in self.learners.values()], self.recipe, fused)
        schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: one_cycle(step, self.recipe.steps))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
