"""The Lightning data module. A batch depends only on the seed, the rank and the step, so resuming is exact."""

from collections.abc import Iterator, Sequence

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, Sampler

from scusum.machine import core_count
from scusum.training.presets import Recipe
from scusum.training.split import Split, Stretch, count, spread_sample

IN_MEMORY_BYTES = 64 << 20
VALIDATION_FRAMES, VALIDATION_ROWS = 48, 8192


class RandomBatches(Dataset[Tensor]):
    """Item n is the whole batch of step n."""

    def __init__(self, stretches: Sequence[Stretch], batch_size: int, seed: int, rank: int) -> None:
        self.stretches, self.batch_size, self.seed, self.rank = stretches, batch_size, seed, rank
        self.starts = np.cumsum([0, *map(len, stretches)])
        small = count(stretches) * np.asarray(stretches[0][:1]).nbytes <= IN_MEMORY_BYTES
        self.whole = np.concatenate([np.asarray(stretch) for stretch in stretches]) if small else None

    def __getitem__(self, step: int) -> Tensor:
        picks = np.random.default_rng([self.seed, self.rank, step]).integers(self.starts[-1], size=self.batch_size)
        if self.whole is not None:
            return torch.from_numpy(self.whole[picks])
        places = np.searchsorted(self.starts, picks, side="right") - 1
        offsets = (picks - self.starts[places]).tolist()
        rows = [self.stretches[place][offset : offset + 1] for place, offset in zip(places, offsets, strict=True)]
        return torch.from_numpy(np.concatenate([np.asarray(row) for row in rows]))


class _NextSteps(Sampler[int]):
    """An epoch is the steps up to the next validation."""

    def __init__(self, trainer: lightning.Trainer, length: int) -> None:
        self.trainer, self.length = trainer, length

    def __iter__(self) -> Iterator[int]:
        return iter(range(self.trainer.global_step, self.trainer.global_step + self.length))

    def __len__(self) -> int:
        return self.length


class RegimeData(lightning.LightningDataModule):
    def __init__(self, split: Split, recipe: Recipe, seed: int, table: bool) -> None:
        super().__init__()
        self.split, self.recipe, self.seed = split, recipe, seed
        self.validation = torch.from_numpy(
            spread_sample(split.holdout, VALIDATION_ROWS if table else VALIDATION_FRAMES)
        )

    def train_dataloader(self) -> DataLoader[Tensor]:
        assert self.trainer is not None
        batches = RandomBatches(self.split.training, self.recipe.batch_size, self.seed, self.trainer.global_rank)
        cuda = self.trainer.strategy.root_device.type == "cuda"
        workers = min(4, core_count() - 1) if cuda and batches.whole is None else 0
        steps = _NextSteps(self.trainer, min(self.recipe.validate_every, self.recipe.steps))
        return DataLoader(
            batches, None, sampler=steps, num_workers=workers, pin_memory=cuda, persistent_workers=workers > 0
        )

    def val_dataloader(self) -> DataLoader[Tensor]:
        return DataLoader([self.validation], None)  # type: ignore[arg-type]
