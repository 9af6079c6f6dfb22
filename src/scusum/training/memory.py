"""A bounded sample of what is normal, in short runs, which a refresh trains on beside the new observations."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError
from scusum.storage import NewerFormatError, write_bytes
from scusum.training.split import Stretch, blocks, count

MEMORY_VERSION = 1
# The most observations and the length of a run. A row's prediction needs more of a past than a frame's motion does.
FRAME_MEMORY, ROW_MEMORY = (512, 16), (8192, 256)


def renewed(memory: Sequence[Stretch], new: Sequence[Stretch]) -> list[np.ndarray]:
    """The new footage takes up to half of the room, so what is older fades with every refresh."""
    most, run = ROW_MEMORY if np.asarray(new[0][:1]).ndim == 2 else FRAME_MEMORY
    kept = blocks(new, most // 2 if memory else most, run)
    return [np.asarray(each) for each in (*blocks(memory, most - count(kept), run), *kept) if len(each) > 2]


def save_memory(path: Path, runs: Sequence[np.ndarray]) -> None:
    file, values = io.BytesIO(), np.concatenate(runs) if runs else np.empty(0)
    np.savez(file, format_version=MEMORY_VERSION, values=values, lengths=[len(each) for each in runs])
    write_bytes(path, file.getvalue())


def load_memory(path: Path) -> list[np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            if arrays["format_version"] > MEMORY_VERSION:
                raise NewerFormatError(f"{path}: was written by a later scusum. Upgrade scusum.")
            return np.split(arrays["values"], np.cumsum(arrays["lengths"], dtype=int))[:-1]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ScusumError(f"{path}: is missing or damaged. Restore it, calibrate again, or set `adapt: off`.") from None
