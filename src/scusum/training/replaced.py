"""The models that a folder held before its present one. Only the user deletes them."""

import filecmp
import shutil
from pathlib import Path

from scusum.storage import replacing, writing

CARD, WEIGHTS, REPLACED = "model.json", "weights-*.safetensors", ".replaced"


def replaced_models(folder: Path) -> list[Path]:
    """The latest first."""
    numbered = [each for each in (folder / REPLACED).glob("*") if each.name.isdecimal()]
    return sorted(numbered, key=lambda each: -int(each.name))


def card_bytes(folder: Path) -> bytes | None:
    return (folder / CARD).read_bytes() if (folder / CARD).exists() else None


def _kept_copy(folder: Path) -> Path | None:
    """Where the folder's present model is kept already."""
    names = [CARD, *(each.name for each in folder.glob(WEIGHTS))]
    return next(
        (each for each in replaced_models(folder) if filecmp.cmpfiles(folder, each, names, False)[0] == names), None
    )


def copy_model(source: Path, target: Path) -> None:
    """The card comes last, so the target holds one whole model whenever the process ends."""
    weights = list(source.glob(WEIGHTS))
    for file in (*weights, source / CARD):
        with replacing(target / file.name) as temporary:
            shutil.copyfile(file, temporary)
    for old in target.glob(WEIGHTS):
        if source / old.name not in weights:
            with writing(old):
                old.unlink()


def keep_model(folder: Path) -> Path | None:
    """Copy the folder's model, if it has one, to where nothing replaces it. Even a damaged one may be of use."""
    if not (folder / CARD).exists():
        return None
    if not (kept := _kept_copy(folder)):
        number = max((int(each.name) for each in replaced_models(folder)), default=0) + 1
        copy_model(folder, kept := folder / REPLACED / str(number))
    return kept
