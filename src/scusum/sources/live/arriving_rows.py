"""A table's lines as they arrive, on their way to rows. Unlike a finished table's, none can wait for later ones."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from scusum.dates import DAY
from scusum.sources.observations import Notice, Observation
from scusum.sources.tables.blocks import Line, PartialRow
from scusum.sources.tables.delimited import SAMPLE_ROWS
from scusum.sources.tables.holding import held_rows
from scusum.sources.tables.layout import Layout, Sensor
from scusum.sources.tables.order import LATE_SECONDS
from scusum.sources.tables.pace import MEAN_STEPS, REGULAR_STEPS

# A date this far from the one before is from a clock that was not set.
ABSURD_SECONDS = 365 * DAY


def longest_wait(layout: Layout, sensors: Iterable[Sensor]) -> float:
    """The seconds without a row after which these sensors have fallen silent. It is 0 for a table without times."""
    if not layout.clock:
        return 0.0
    if layout.held:
        return min(map(layout.hold_limit, sensors), default=0.0)
    steps = np.abs(np.diff(layout.times[:SAMPLE_ROWS]))
    steps = steps[(steps > 0) & (steps < ABSURD_SECONDS)]
    return float(min(REGULAR_STEPS * steps.max(), MEAN_STEPS * steps.mean())) if len(steps) else 0.0


def as_they_come(lines: Iterable[Line], layout: Layout) -> Iterator[Line]:
    """A line that is a little late, or absurdly dated, takes the time of the one before."""
    last = math.nan
    for line in lines:
        if line.time is not None and layout.clock:
            absurd = layout.clock.dated and abs(line.time - last) > ABSURD_SECONDS
            absurd = absurd and not layout.sane_times[0] <= line.time <= layout.sane_times[1]
            line = line._replace(time=last if absurd or 0 < last - line.time <= LATE_SECONDS else line.time)
            last = line.time or 0.0
        yield line


class ArrivingRows:
    """One stream's. The values that it holds outlast a file or a connection."""

    def __init__(self) -> None:
        self.latest: dict[str, tuple[float, float]] = {}
        """Each sensor's last time and value."""
        self.patience = 0.0
        """The longest wait for the next row, by the sensors that were present in the last."""
        self.awaited: set[str] = set()
        """The sensors that the last row lacks only because their first reading is not yet due."""

    def of(self, lines: Iterable[Line], layout: Layout, sensors: Sequence[Sensor]) -> Iterator[Line]:
        self.patience, self.awaited = longest_wait(layout, sensors), set()
        if not layout.held:
            yield from lines
            return
        absent: Mapping[int, str] = {}
        unheard, began = set(range(len(sensors))), None
        for row in held_rows(self._noted(lines, sensors), layout, list(map(self._primed, sensors))):
            causes = row.content.causes if isinstance(row.content, PartialRow) else {}
            if causes.keys() != absent.keys():
                present = [each for number, each in enumerate(sensors) if number not in causes]
                absent, self.patience = causes, longest_wait(layout, present or sensors)
            if row.time is not None and not isinstance(row.content, str):
                held = row.content.held if isinstance(row.content, PartialRow) else ()
                began = row.time if began is None else began
                unheard = {n for n in unheard.intersection(held) if row.time - began < layout.hold_limit(sensors[n])}
                self.awaited = {sensors[number].name for number in unheard}
            yield row

    def excused(self, item: Observation | Notice) -> Observation | Notice:
        """What came of the last row, with no cause against the sensors that are awaited."""
        if isinstance(item, Observation) and item.absent and self.awaited:
            item.absent = {name: cause * (name not in self.awaited) for name, cause in item.absent.items()}
        return item

    def _primed(self, sensor: Sensor) -> Sensor:
        if sensor.name not in self.latest:
            return sensor
        time, value = self.latest[sensor.name]
        return replace(sensor, first=(time, f"{value:.17e}"))

    def _noted(self, lines: Iterable[Line], sensors: Sequence[Sensor]) -> Iterator[Line]:
        for line in lines:
            for number, value in () if isinstance(line.content, str) or line.time is None else line.content:
                self.latest[sensors[number].name] = line.time or 0.0, math.nan if isinstance(value, str) else value
            yield line
