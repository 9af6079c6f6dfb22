"""An alarm's observations as the networks saw them, which is what a lesson is learned from."""

import io
import zipfile
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError

FOOTAGE_VERSION = 1


def packed_footage(times: np.ndarray, values: np.ndarray) -> bytes:
    np.savez(file := io.BytesIO(), format_version=FOOTAGE_VERSION, times=times, values=values)
    return file.getvalue()


def read_footage(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            if arrays["format_version"] > FOOTAGE_VERSION:
                raise ScusumError(f"{path}: was written by a later scusum. Upgrade scusum.")
            return arrays["times"], arrays["values"]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise ScusumError(f"{path}: is missing or damaged. Teach with another alarm.") from None
