"""One site of the benchmark, with its known changes."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Truth:
    """A change, in seconds of its stream. An alarm from `start` until `end` catches it."""

    stream: str
    start: float
    end: float = math.inf
    change: str | None = None
    box: tuple[float, float, float, float] | None = None
    """If this is given, only an alarm whose box touches it counts."""


@dataclass(frozen=True)
class Case:
    row: str
    """The row of the table that this case adds to."""
    split: str
    folder: Path
    """Cases in one folder share their models."""
    settings: dict[str, Any]
    truth: list[Truth] = field(default_factory=list)
    rate: float = 1.0
    """Observations a second."""
    ranked: bool = False
    """Whether the truth labels every frame, so that the evidence's AUC can be taken."""
    follows: str | None = None
    moments: dict[str, int] = field(default_factory=dict)
    """For clips of another case's stream: that case's name, and the index at which each clip's tampering begins."""
    apart: bool = False
    """Whether each stream stands for the whole site by itself, and is calibrated for all of the time between alarms."""
    by_rows: bool = False
    """Whether the truth counts a table's rows, whatever their dates, and is scored as NAB scores."""
    rows: dict[str, str] = field(default_factory=dict)
    """If this is given, each stream is a split of its own, and adds to this row of the table."""

    @property
    def name(self) -> str:
        return "-".join(f"{self.row} {self.split}".replace(",", "").split())

    def write_site(self, training: dict[str, Any]) -> Path:
        self.folder.mkdir(parents=True, exist_ok=True)
        path = self.folder / f"{self.name}.yaml"
        path.write_text(json.dumps(self.settings | {"training": training}, indent=1))
        return path


def stream(source: object, *changes: str, normal: str = "normal") -> dict[str, Any]:
    return {"source": source, "normal": normal, "changes": list(changes or ["unknown"])}
