"""A short run of further training, for a refresh. It needs no Lightning, and never looks at held-out footage."""

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from scusum.errors import ScusumError
from scusum.scores.device import has_bf16
from scusum.scores.frames import FrameDenoiser
from scusum.scores.motion import MotionUNet
from scusum.scores.rows import RowDenoiser
from scusum.training.learner import (
    Learner,
    denoising_loss,
    encode,
    motion_share,
    own_randomness,
    perturbation,
    record_peaks,
)
from scusum.training.optimizer import build_optimizer, one_cycle
from scusum.training.presets import Recipe
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split, Stretch

STEPS, MOST_FRAMES, AVERAGE_DECAY = 150, 16, 0.9
# Of the preset's learning rate.
PACE = 0.5


def _recentre(network: FrameDenoiser | RowDenoiser, x: Tensor) -> None:
    """The learned part is written in the network's units and axes, so those may only widen."""
    if isinstance(network, RowDenoiser):
        network.mean.copy_(x.mean(0))
        network.deviations.clamp_(min=((x - network.mean) @ network.axes).std(0))
        return
    least = network.deviation.clone()
    network.adapt(x)
    network.deviation.clamp_(min=least)


def with_lost_sensors(model: TrainedRegime, runs: list[Stretch], seed: int) -> list[Stretch]:
    """A sensor that most of these rows lack is drawn as the model knows it. Forgotten, its return would be a change."""
    if not isinstance(network := model.network, RowDenoiser):
        return runs
    rows = np.concatenate([np.asarray(each) for each in runs])
    if not (lost := np.isnan(rows) & (np.isnan(rows).mean(0) > 0.5)).any():
        return runs
    noise = torch.from_numpy(np.random.default_rng(seed).standard_normal(rows.shape))
    # Not given the others, which may have changed since.
    drawn = network.completed(torch.full_like(noise, torch.nan), noise) * network.unit + network.origin
    rows = np.where(lost, drawn.numpy(), rows)
    return [*np.split(rows, np.cumsum([len(each) for each in runs[:-1]], dtype=int))]


def fine_tune(
    model: TrainedRegime,
    recent: list[Stretch],
    memory: list[Stretch],
    recipe: Recipe,
    seed: int,
    device: torch.device,
    go_on: Callable[[], None],
) -> TrainedRegime:
    """A copy of the model that has also learned the recent observations. Half of each batch is from the memory."""
    split, frames = Split(recent, memory or recent), isinstance(model.network, FrameDenoiser)
    split = split.with_past() if model.motion else split
    pools = [np.concatenate([np.asarray(each) for each in part]) for part in (split.training, split.holdout)]
    generator, device = np.random.default_rng(seed), device if frames else torch.device("cpu")

    def draw(size: int) -> Tensor:
        halves = [pool[generator.integers(len(pool), size=-(-size // 2))] for pool in pools]
        return torch.from_numpy(np.concatenate(halves))

    network, motion, sample = copy.deepcopy(model.network), copy.deepcopy(model.motion), draw(512 if frames else 8192)
    _recentre(network, encode(network, sample))
    learners = [
        Learner(each.requires_grad_().to(device).to(memory_format=torch.channels_last))
        for each in (network, motion)
        if each is not None
    ]
    parameters = [each for learner in learners for each in learner.network.parameters()]
    optimizer = build_optimizer([each.network for each in learners], recipe, device.type == "cpu")
    steps = recipe.steps_worth(STEPS)
    # A user's network may need float32, and no setting says so here.
    mixed = frames and has_bf16(device) and model.code is None
    for step in range(steps):
        go_on()
        batch, losses = draw(min(recipe.batch_size, MOST_FRAMES) if frames else recipe.batch_size).to(device), []
        with torch.autocast(device.type if mixed else "cpu", torch.bfloat16, mixed):
            for own in (learner.network for learner in learners):
                x = encode(own, motion_share(batch) if isinstance(own, MotionUNet) else batch)
                with own_randomness(own, x, seed, step):
                    losses.append(denoising_loss(own, x, *perturbation(x, recipe.sigma_range, seed, step)))
        if not (loss := torch.stack(losses).sum()).isfinite():
            raise ScusumError("the loss is not finite. Check the stream for extreme values.")
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(parameters, 1.0)
        for group in optimizer.param_groups:
            group["lr"] = PACE * recipe.learning_rate * one_cycle(step, steps)
        optimizer.step()
        for learner in learners:
            learner.follow(AVERAGE_DECAY, step)

    for learner in learners:
        trained = learner.network.cpu().eval().requires_grad_(False)
        trained.load_state_dict(learner.average.state_dict())
        record_peaks(trained, sample, seed)
    return replace(model, network=network, motion=motion)
