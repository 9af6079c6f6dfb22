"""A trained regime's rows as `scusum detect` takes them: sensors may be absent, and meters give their increase."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.monitor.health import sensor_news
from scusum.runs.state import Absence
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.tables.meters import Meter
from scusum.sources.tables.watched_values import NO_READING


@dataclass
class StreamSensors:
    meters: dict[int, Meter] = field(default_factory=dict)
    """By their places in a row."""
    absences: dict[str, Absence] = field(default_factory=dict)
    rows: int = 0

    @classmethod
    def of(cls, preprocessing: Preprocessing) -> "StreamSensors":
        names, meters = preprocessing.columns or (), preprocessing.meters or ()
        return cls({place: Meter() for place, name in enumerate(names) if name in meters})

    def copy(self) -> "StreamSensors":
        meters = {place: replace(each) for place, each in self.meters.items()}
        return StreamSensors(meters, {name: replace(each) for name, each in self.absences.items()}, self.rows)

    def news(self, row: np.ndarray, names: Sequence[str]) -> list[str]:
        """Of the sensors that have gone or come back with this row."""
        absent = {names[place]: NO_READING for place in np.flatnonzero(np.isnan(row)).tolist()}
        return [each["reason"] for each in sensor_news(self.absences, absent)]

    def watched(self, rows: np.ndarray) -> np.ndarray:
        """The stream's next rows, without any that hold nothing but a meter's first reading."""
        rows = rows.copy()
        for place, meter in self.meters.items():
            readings = enumerate(rows[:, place].tolist(), self.rows)
            rows[:, place] = [each if math.isnan(each) else meter.advance(each, row, 1) for row, each in readings]
        self.rows += len(rows)
        return rows[~np.isnan(rows).all(1)]
