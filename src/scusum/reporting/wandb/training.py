"""What training records in W&B, beside the losses that Lightning logs."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch

from scusum.reporting.wandb.run import WandbRun, group_of
from scusum.site.schema import Site
from scusum.storage import file_name
from scusum.training.learner import encode
from scusum.training.saved_model import CARD, load_regime


class TrainingRun(WandbRun, lightning.Callback):
    def __init__(self, site: Site, regime: str, active: bool, warn: Callable[[str], None]) -> None:
        super().__init__(site, "train", f"train {regime}", warn, active)
        self.regime, self.began = regime, (time.monotonic(), 0)
        self.record(lambda run: run.config.update({"regime": regime, **site.training.model_dump()}))

    def __enter__(self) -> "TrainingRun":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def callbacks(self) -> list[lightning.Callback]:
        return [self] if self.logger else []

    def on_train_epoch_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self.began = time.monotonic(), trainer.global_step

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: Any) -> None:
        observations = (trainer.global_step - self.began[1]) * module.recipe.batch_size * trainer.world_size
        values = {"throughput/observations_per_second": observations / (time.monotonic() - self.began[0])}
        self.record(lambda run: run.log(values | {"trainer/global_step": trainer.global_step}))
        validation = trainer.datamodule.validation  # type: ignore[attr-defined]
        if self.site.wandb and self.site.wandb.frames and validation.ndim == 4:
            self.record(lambda run: run.log({"denoised": _denoised_grid(module, validation)}))

    def add_model(self, folder: Path) -> None:
        def upload(run: Any) -> None:
            import wandb

            card = load_regime(folder).card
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
