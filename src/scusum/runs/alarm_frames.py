"""A live alarm's observations, kept on disk until its pictures are made, since a camera cannot be read again."""

import io
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from scusum.runs.folder import Number, alarm_folder
from scusum.sources.observations import Observation
from scusum.storage import write_bytes, writing


class AlarmFrames:
    def __init__(self, run: Path, number: Number) -> None:
        folder = alarm_folder(run, number)
        self.path = folder.with_name(f".frames-{folder.name}.npz")

    def save(self, observations: Sequence[Observation]) -> None:
        arrays: dict[str, Any] = {"times": np.array([each.time for each in observations])}
        arrays["indices"] = np.array([each.index for each in observations])
        for part in ("values", "past", "picture"):
            found = {each.index: array for each in observations if (array := getattr(each, part)) is not None}
            if part == "picture" and found:
                # JPEGs differ in length, and decode as well with zeros after their end.
                longest = max(map(len, found.values()))
                found = {index: np.pad(each, (0, longest - len(each))) for index, each in found.items()}
            arrays[part], arrays[f"{part}_indices"] = np.array(list(found.values())), np.array(list(found))
        np.savez(file := io.BytesIO(), **arrays)
        write_bytes(self.path, file.getvalue())

    def load(self) -> list[Observation]:
        """None are left once the pictures exist; a damaged file costs only the pictures."""
        try:
            with self.path.open("rb") as file, np.load(file) as arrays:
                values, pasts, pictures = (
                    dict(zip(arrays[f"{part}_indices"].tolist(), arrays[part], strict=True))
                    for part in ("values", "past", "picture")
                )
                moments = zip(arrays["indices"].tolist(), arrays["times"].tolist(), strict=True)
                return [
                    Observation(
                        index, time, "", 0.0, values.get(index), picture=pictures.get(index), past=pasts.get(index)
                    )
                    for index, time in moments
                ]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return []

    def discard(self) -> None:
        with writing(self.path):
            self.path.unlink(missing_ok=True)
