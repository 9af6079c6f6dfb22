"""From the numbers in a stream's rows to the values that are watched: no codes, and each meter's increase."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Fault, Frame, Rows
from scusum.sources.tables.codes import MissingCodes
from scusum.sources.tables.meters import Meter

NO_READING = "has no reading"
# A sensor that has readings in fewer of the normal rows cannot be judged on any that it was not fitted to.
LEAST_SHARE = 0.25


def describe_absence(name: str, rows: int, cause: str) -> str:
    return f"'{name}' is absent from {rows:,} row{'s' * (rows > 1)}, where it {cause}; the other sensors are used"


@dataclass(frozen=True)
class SensorsSoFar:
    """What a resume keeps of the rows before."""

    ranges: list[list[float | None]] = field(default_factory=list)
    meters: list[Meter] = field(default_factory=list)


class WatchedValues:
    def __init__(self, preprocessing: Preprocessing, saved: SensorsSoFar) -> None:
        self.names, self.step = preprocessing.columns or (), preprocessing.meter_step or 1.0
        self.codes = MissingCodes(preprocessing.missing, saved.ranges)
        self.places = [self.names.index(name) for name in preprocessing.meters or () if name in self.names]
        self.meters = list(map(replace, saved.meters)) or [Meter() for _ in self.places]

    def saved(self) -> SensorsSoFar:
        return SensorsSoFar(self.codes.saved(), list(map(replace, self.meters)) if self._begun else [])

    @property
    def _begun(self) -> bool:
        return any(each.reading is not None for each in self.meters)

    def _row(self, frame: Frame, codes: np.ndarray, origin: float) -> Frame | Fault:
        assert isinstance(frame.content, np.ndarray)
        values, causes = np.where(codes, np.nan, frame.content), {}
        for place in np.flatnonzero(np.isnan(values)).tolist():
            coded = codes[place] and f"holds {frame.content[place]:.10g}, a code for no reading (input.missing)"
            causes[place] = coded or (frame.causes or {}).get(place, NO_READING)
        if len(causes) == len(values):
            reason = f"'{self.names[0]}' {causes[0]}" + ", and no other sensor has one" * (len(values) > 1)
            return Fault(frame.time, reason, frame.file, True, frame.zero)
        time = frame.time + (frame.zero.seconds if frame.zero else origin)
        for place, meter in zip(self.places, self.meters, strict=True):
            if place in causes:
                continue
            if place not in frame.held:
                meter.advance(float(values[place]), time, self.step)
            values[place] = math.nan if meter.increase is None else meter.increase
        return frame._replace(content=values, causes=causes or None)

    def of(self, item: Frame | Rows, origin: float) -> Iterator[Frame | Rows | Fault]:
        """`origin` is the stream's time at the rows' time zero. A row without any reading is a fault."""
        if isinstance(item, Frame):
            yield self._row(item, self.codes.find(np.asarray(item.content)[None])[0], origin)
            return
        codes, start = self.codes.find(item.values), 0
        odd = codes.any(1) | np.isnan(item.values).any(1) | bool(self.meters)
        for stop in [*np.flatnonzero(odd).tolist(), len(odd)]:
            if start < stop:
                yield item._replace(times=item.times[start:stop], values=item.values[start:stop])
            if stop < len(odd):
                yield self._row(Frame(float(item.times[stop]), item.values[stop], *item[2:]), codes[stop], origin)
            start = stop + 1
