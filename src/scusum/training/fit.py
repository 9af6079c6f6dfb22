"""One training run: from split observations to a trained regime."""

import logging
import pickle
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.loggers import Logger

from scusum.errors import ScusumError
from scusum.fallbacks import say_once
from scusum.scores.device import choose_device, has_bf16
from scusum.scores.network_code import NetworkCode
from scusum.scores.returns import Returns
from scusum.site.schema import Training
from scusum.sources.preprocessing import Preprocessing
from scusum.storage import replacing
from scusum.training.data import RegimeData
from scusum.training.footage import LEAST_OBSERVATIONS
from scusum.training.learner import record_peaks
from scusum.training.module import ScoreMatching
from scusum.training.network_check import check_network
from scusum.training.presets import Recipe
from scusum.training.record import record_of_fit
from scusum.training.saved_model import Architecture, ModelCard, NetworkRecord, TrainedRegime
from scusum.training.split import BRIEF_FOOTAGE, Split, count, spread_sample
from scusum.training.start import frame_networks, recipe_from_normal

SAMPLE_FRAMES, SAMPLE_ROWS = 1024, 50_000


@dataclass(frozen=True)
class Hooks:
    """How the caller watches a run, and where it may be resumed from."""

    progress: Callable[[int, int, float | None], None] = lambda step, steps, held_out_loss: None
    logger: Logger | None = None
    callbacks: Sequence[lightning.Callback] = ()
    checkpoint: Path | None = None


class _HookCaller(lightning.Callback):
    def __init__(self, hooks: Hooks) -> None:
        self.hooks, self.loss = hooks, None

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.hooks.progress(trainer.global_step, trainer.max_steps, self.loss)

    def on_train_epoch_end(self, trainer: lightning.Trainer, _: Any) -> None:
        if (loss := trainer.callback_metrics.get("loss/held_out")) is not None:
            self.loss = float(loss)  # type: ignore[assignment]
        # A signal ends an epoch early, and a run resumed from there would validate at other steps.
        if self.hooks.checkpoint is None or trainer.received_sigterm or trainer.should_stop:
            return
        if not trainer.is_global_zero:
            # Every rank must make the call; only the first writes.
            trainer.save_checkpoint(self.hooks.checkpoint, weights_only=False)
            return
        with replacing(self.hooks.checkpoint) as temporary:
            trainer.save_checkpoint(temporary, weights_only=False)


def standardisation(split: Split) -> tuple[np.ndarray, np.ndarray]:
    """Each column's origin and unit. A constant column gets a small unit, so that any move of it shows."""
    sample = spread_sample(split.training, SAMPLE_ROWS)
    if (np.isfinite(sample).sum(0) < LEAST_OBSERVATIONS).any():
        sample = spread_sample([*split.training, *split.holdout], SAMPLE_ROWS)
    origin, varies = np.nanmean(sample, 0), np.nanmax(sample, 0) > np.nanmin(sample, 0)
    return origin, np.where(varies, np.nanstd(sample, 0), 1e-3 * np.maximum(np.abs(origin), 1))


def _resumable(path: Path | None, module: ScoreMatching) -> Path | None:
    if path is None or not path.exists():
        return None
    try:
        saved = torch.load(path, "cpu", weights_only=True)["state_dict"]
    except (OSError, RuntimeError, EOFError, KeyError, IndexError, pickle.UnpicklingError):
        raise ScusumError(f"{path}: is damaged. Delete it to train this regime from the start.") from None
    # A user's class may have been given other layers since.
    before, now = ({name: each.shape for name, each in state.items()} for state in (saved, module.state_dict()))
    return path if before == now else None


def _trainer(training: Training, recipe: Recipe, hooks: Hooks, table: bool) -> lightning.Trainer:
    device = choose_device(training.accelerator, training=True)
    if table and device.type == "mps":
        say_once("Tables are trained on the processor, since Apple's GPU has no double precision.")
        device = torch.device("cpu")
    precision: Any = {"bf16": "bf16-mixed", "16": "16-mixed", "32": "32-true"}.get(
        training.precision, training.precision
    )
    if precision == "auto":
        precision = "bf16-mixed" if has_bf16(device) and not table else "32-true"
    try:
        return lightning.Trainer(
            accelerator=device.type,
            devices=training.devices,
            num_nodes=training.nodes,
            precision=precision,
            max_steps=recipe.steps,
            gradient_clip_val=1.0,
            logger=hooks.logger or False,
            log_every_n_steps=10,
            callbacks=[_HookCaller(hooks), *hooks.callbacks],
            # The untrained network is a Wiener filter, which on little data can be the best there is.
            num_sanity_val_steps=1,
            use_distributed_sampler=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
        )
    except (lightning.fabric.utilities.exceptions.MisconfigurationException, TypeError, ValueError) as error:
        raise ScusumError(f"training: {' '.join(str(error).split())} Change devices, nodes or precision.") from None


def fit(
    split: Split,
    preprocessing: Preprocessing,
    recipe: Recipe,
    training: Training,
    hooks: Hooks,
    reference: Split | None = None,
    normal: TrainedRegime | None = None,
    network_given: tuple[NetworkCode, Returns] | None = None,
) -> TrainedRegime:
    """Train on table rows, standardised as `reference` is; or on frames, from any `normal` model's weights.

    A Python caller's network takes the place of the recipe's.
    """
    shape = np.asarray(split.training[0][:1]).shape[1:]
    table = len(shape) == 1
    code, returns = network_given or (recipe.network_code(), recipe.network.returns if recipe.network else "correction")
    record = NetworkRecord(code.name, returns) if code else None
    architecture = Architecture("mlp" if table else "unet", shape, recipe.widths, recipe.depth, record)
    if code:
        check_network(code, architecture.input_shape)
    split = split.with_past() if not table and shape[2] == 3 else split
    sample = torch.from_numpy(spread_sample(split.training, SAMPLE_ROWS if table else SAMPLE_FRAMES))
    if table:
        network, motion = architecture.build(training.seed, code), None
        network.origin, network.unit = map(torch.from_numpy, standardisation(reference or split))
        if sample.isnan().all(0).any():
            # A sensor was installed late, and only the held-out rows show it.
            sample = torch.from_numpy(spread_sample([*split.training, *split.holdout], SAMPLE_ROWS))
        network.adapt(network.encode(sample))
    else:
        network, motion = frame_networks(architecture, training.seed, sample, normal, code)
    if normal is not None and training.steps is None:
        recipe = recipe_from_normal(recipe, count(split.training))

    brief = normal is not None and count(split.training) < BRIEF_FOOTAGE
    module = ScoreMatching(network, recipe, training.seed, motion, displace=brief)
    data = RegimeData(split, recipe, training.seed, table)
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    with warnings.catch_warnings():
        # Lightning's advice on workers and logging is for whoever writes the training loop, not for its users.
        warnings.filterwarnings("ignore", module=r"lightning\.|torch\.utils\.data")
        trainer = _trainer(training, recipe, hooks, table)
        try:
            trainer.fit(module, data, ckpt_path=_resumable(hooks.checkpoint, module), weights_only=True)
        except SystemExit:
            # Lightning exits on Ctrl-C and SIGTERM; the caller has something to say first.
            raise KeyboardInterrupt from None
        except torch.OutOfMemoryError:
            raise ScusumError("the device ran out of memory. Use a preset with a smaller batch_size.") from None
        if recipe.steps % min(recipe.validate_every, recipe.steps):
            trainer.validate(module, data, verbose=False)

    for learner in module.learners.values():
        trained = learner.network.cpu().eval().requires_grad_(False)
        trained.load_state_dict(learner.best.state_dict())
        record_peaks(trained, sample, training.seed)
    loss = float(module.main.best_loss)
    made = record_of_fit(training, recipe, trainer)
    card = ModelCard(architecture, preprocessing, recipe.sigma_range, loss, motion=motion is not None, record=made)
    return TrainedRegime(card, network, motion)
