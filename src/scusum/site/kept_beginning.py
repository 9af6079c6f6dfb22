"""Which footage a stream without a `normal` regime learns from. It is settled once, since its source goes on."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from scusum.sources.recording import Footage
from scusum.storage import file_name, path_from, read_document, write_document

BEGINNING_VERSION = 1
RECORD = ".beginning.json"
# What MQTT topics are recorded as, and its column that names the sensors.
READINGS, SENSOR_COLUMN = "readings.tsv", "sensor"


@dataclass(frozen=True)
class KeptBeginning:
    parts: list[tuple[str, float | None]]
    """Each one's path and end."""
    seconds: float
    """Of the stream's recordings, where watching begins. It is 0 for a camera."""

    @property
    def footage(self) -> list[Footage]:
        return [Footage(path, end=end) for path, end in self.parts]


def beginning_folder(checkpoints: Path, stream: str) -> Path:
    """A camera's first minutes are recorded here."""
    return checkpoints / f"{file_name(stream)}.beginning"


def keep_beginning(checkpoints: Path, stream: str, footage: Sequence[Footage], seconds: float) -> None:
    parts = [(path_from(checkpoints.parent, Path(each.path)), each.end) for each in footage]
    write_document(beginning_folder(checkpoints, stream) / RECORD, KeptBeginning(parts, seconds), BEGINNING_VERSION)


def read_beginning(checkpoints: Path, stream: str) -> KeptBeginning | None:
    if not (path := beginning_folder(checkpoints, stream) / RECORD).exists():
        return None
    kept = read_document(path, KeptBeginning, BEGINNING_VERSION, "Delete its folder, to learn the stream again.")
    home = checkpoints.parent.resolve()
    return replace(kept, parts=[(os.path.normpath(home / part), end) for part, end in kept.parts])
