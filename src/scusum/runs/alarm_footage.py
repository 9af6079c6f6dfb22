"""An alarm's observations as the networks saw them, which is what a lesson is learned from."""

import io
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError
from scusum.runs.alarm_frames import AlarmFrames
from scusum.runs.events import Record
from scusum.runs.folder import FOOTAGE, alarm_folder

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


def footage_so_far(run: Path, alarm: Record) -> tuple[np.ndarray, np.ndarray] | None:
    """Until a live alarm has its folder, its frames up to the alarm stand in."""
    # In this order, since the frames are discarded only once the folder is there.
    frames = AlarmFrames(run, alarm["number"]).load()
    with suppress(ScusumError):
        return read_footage(alarm_folder(run, alarm["number"]) / FOOTAGE)
    own = {each.time: each.values for each in frames if each.values is not None and each.time >= alarm["onset_time"]}
    return (np.array([*own]), np.stack([*own.values()])) if own else None
