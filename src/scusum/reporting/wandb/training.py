"""What training records in W&B, beside the losses that Lightning logs."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import fmean
from typing import Any

import lightning
import torch

from scusum.reporting.wandb.run import WandbRun, group_of, is_assigned_a_run
from scusum.site.schema import Site
from scusum.storage import file_name, path_from, write_bytes
from scusum.training.checkpoints import trial_flags
from scusum.training.learner import encode
from scusum.training.record import record_of_fit
from scusum.training.regime import RegimeTraining
from scusum.training.saved_model import CARD, read_card

STEP = "trainer/global_step"


def _config(record: Mapping[str, Any], above: str = "") -> dict[str, Any]:
    """With dotted keys, which are a sweep's parameters and the command line's settings."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        flat |= _config(value, f"{above}{key}.") if isinstance(value, dict) else {above + key: value}
    return flat


def _name_of(site: Site, regime: str) -> str:
    return " ".join(["train", *[regime] * (not is_assigned_a_run()), *map(_short, trial_flags(site))])[:128]


def _short(flag: str) -> str:
    return flag.removeprefix("--").removeprefix("training.")


def track_trial(site: Site, folders: Mapping[str, Path], warn: Callable[[str], None]) -> None:
    """What a sweep compares its trials by. A trial whose models were there already reports it too."""

    def log(run: Any) -> None:
        cards = {name: read_card(folder) for name, folder in folders.items()}
        for name, card in cards.items():
            own = card.record | {"model": path_from(site.path.parent, folders[name])}
            run.config.update(_config(own, f"regimes.{name}."), allow_val_change=True)
        losses = {f"{name}/held_out_loss": card.held_out_loss for name, card in cards.items()}
        run.log(losses | {"held_out_loss": fmean(losses.values())})

    tracker = WandbRun(site, "train", _name_of(site, ""), warn)
    tracker.record(log)
    tracker.close()


class TrainingRun(WandbRun, lightning.Callback):
    """A regime has a run to itself, except in a sweep. There its keys begin with its name."""

    def __init__(self, training: RegimeTraining, active: bool, warn: Callable[[str], None]) -> None:
        site, self.regime, self.training = training.footage.site, training.footage.name, training
        self.began, self.id_file, earlier = (time.monotonic(), 0), training.checkpoint.with_suffix(".run"), ""
        with suppress(OSError, ValueError):
            earlier = self.id_file.read_text().strip()
        super().__init__(site, "train", _name_of(site, self.regime), warn, active, earlier)
        self.record(lambda run: write_bytes(self.id_file, run.id.encode()))
        self.record(lambda run: run.define_metric("*", step_metric=STEP))

    def __enter__(self) -> "TrainingRun":
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if failure is None:
            self.close()
        else:
            self.finish(failed=True)

    def keyed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {f"{self.regime}/{key}" if is_assigned_a_run() else key: value for key, value in values.items()}

    def callbacks(self) -> Sequence[lightning.Callback]:
        return [self] if self.logger else []

    def on_fit_start(self, trainer: lightning.Trainer, module: Any) -> None:
        record = self.training.record | record_of_fit(self.site.training, module.recipe, trainer)
        record["model"] = path_from(self.site.path.parent, self.training.folder)
        if is_assigned_a_run():
            config = _config(record, f"regimes.{self.regime}.")
        else:
            # These have been there without their section's name, and workspaces may filter by them.
            plain = {"preset", "seed", "steps", "accelerator", "devices", "nodes", "precision", "cache"}
            config = self.site.training.model_dump(include=plain) | _config(record)
        self.record(lambda run: run.config.update(config, allow_val_change=True))

    def on_train_epoch_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self.began = time.monotonic(), trainer.global_step

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        observations = (trainer.global_step - self.began[1]) * module.recipe.batch_size * trainer.world_size
        values = {"throughput/observations_per_second": observations / (time.monotonic() - self.began[0])}
        self.record(lambda run: run.log(self.keyed(values) | {STEP: trainer.global_step}))
        validation = trainer.datamodule.validation  # type: ignore[attr-defined]
        if self.site.wandb and self.site.wandb.frames and validation.ndim == 4:
            self.record(lambda run: run.log(self.keyed({"denoised": _denoised_grid(module, validation)})))

    def add_model(self, folder: Path) -> None:
        def upload(run: Any) -> None:
            import wandb

            card = read_card(folder)
            name = file_name(f"{group_of(self.site)}-{self.regime}").replace("%", "_").replace("~", "_")
            artifact = wandb.Artifact(name, "model", metadata={"held_out_loss": card.held_out_loss})
            for file in (CARD, card.weights_file):
                artifact.add_file(str(folder / file))
            run.log_artifact(artifact)

        if self.site.wandb and self.site.wandb.models:
            self.record(upload)


@torch.no_grad()
def _denoised_grid(module: Any, frames: torch.Tensor) -> Any:
    import wandb
    from torchvision.utils import make_grid

    x = encode(module.main.average, frames[:: max(1, len(frames) // 8)][:8].to(module.device))
    sigma, noise = module.perturbation(x, 0)
    noisy = x + sigma[:, None, None, None] * noise
    grid = make_grid(torch.cat([x, noisy, module.main.average(noisy, sigma)]).clamp(0, 1), nrow=len(x))
    pixels = (255 * grid).byte().permute(1, 2, 0).cpu().numpy()
    return wandb.Image(pixels, caption="held out, with rising noise, denoised")
