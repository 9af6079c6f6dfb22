"""What one stream has learned, as a folder: a model, the calibration of `unknown` for it, and a memory."""

import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scusum.detection.evidence.unknown import UnknownChange
from scusum.scores.network_code import NetworkCode
from scusum.storage import read_document, write_document, writing
from scusum.training.memory import save_memory
from scusum.training.saved_model import TrainedRegime, load_regime

LEARNED_VERSION = 2
RECORD, MEMORY = "learned.json", "memory.npz"
REMEDY = "Restore it, or start a new run."


@dataclass(frozen=True)
class LearnedRecord:
    origin: str
    """A fingerprint of the model and settings that the stream began with."""
    unknown: UnknownChange
    missed: list[str]
    """The standard trials that the first calibration caught and this one does not."""


@dataclass(frozen=True)
class Learned:
    model: TrainedRegime
    record: LearnedRecord

    def save(self, folder: Path, memory: Sequence[np.ndarray]) -> None:
        self.model.save(folder)
        save_memory(folder / MEMORY, memory)
        write_document(folder / RECORD, self.record, LEARNED_VERSION, indent=None)

    @classmethod
    def load(cls, folder: Path, code: NetworkCode | None = None) -> "Learned":
        record = read_record(folder)
        return cls(load_regime(folder, code), record)


def read_record(folder: Path, remedy: str = REMEDY) -> LearnedRecord:
    return read_document(folder / RECORD, LearnedRecord, LEARNED_VERSION, remedy)


def copy_learned(source: Path, target: Path) -> None:
    """The target is whole or absent, whenever the process ends."""
    partial, old = (target.with_name(f".{state}-{target.name}") for state in ("partial", "old"))
    with writing(target):
        for leftover in (partial, old):
            shutil.rmtree(leftover, ignore_errors=True)
        shutil.copytree(source, partial)
        if target.exists():
            target.rename(old)
        partial.rename(target)
        shutil.rmtree(old, ignore_errors=True)
