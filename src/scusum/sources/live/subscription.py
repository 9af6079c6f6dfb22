"""MQTT topics as a stream of rows. They are put together as those of the normal regime's table were."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path

from scusum.durations import describe_seconds
from scusum.errors import ScusumError, redact, some
from scusum.sources.live.arriving_rows import ArrivingRows, longest_wait
from scusum.sources.live.broker import BrokerAddress, Heard, Lost, Message, listen
from scusum.sources.live.payloads import NO_NUMBER, SHEET, readings
from scusum.sources.observations import Item, NewReason, Notice
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Fault, Frame, Recording
from scusum.sources.tables.blocks import Line, packed
from scusum.sources.tables.clock import RowClock
from scusum.sources.tables.delimited import name_key
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.layout import Layout, Sensor, usual_step
from scusum.sources.tables.pace import REGULAR_STEPS
from scusum.sources.tables.rows import timed_rows

# A table with a column for each sensor is matched by taking one reading a step, which may be early by this share of it.
EARLY_SHARE = 0.25
_ARRIVAL = RowClock((), lambda _: None, "moment", dated=True, zoned=True)
Pairs = list[tuple[int, float | str]]


def subscribed_layout(normal: Recording, columns: tuple[str, ...] | None) -> Layout:
    """The normal table's, with just these sensors, each of which holds its value between messages."""
    layout = table_layout(normal)
    if not (layout.clock and layout.named):
        raise ScusumError(
            f"{normal.name}: has no times or no names, so it cannot say which topics to watch, and at what pace. "
            "Remove the stream's `normal`, and it learns from the topics themselves."
        )
    sensors, step = layout.choose(normal.name, columns), usual_step(layout.times)
    if not layout.held:
        sensors = [replace(each, interval=step, hold=REGULAR_STEPS * step) for each in sensors]
    own = tuple(replace(each, first=(0.0, ""), left_out="") for each in sensors)
    return replace(layout, columns=own, sheet=SHEET, clock=_ARRIVAL, held=True)


def rows_a_second(layout: Layout) -> float:
    """A regular sensor's step is known from its hold, and unlike its mean interval leaves out the outages."""
    return 1 / min(min(each.interval, each.hold / REGULAR_STEPS) for each in layout.columns)


class Subscription:
    """Iterates for ever, through outages."""

    finite = False

    def __init__(
        self, template: str, normal: Recording, reader: StreamReader, timeout: float, stop: threading.Event
    ) -> None:
        self.address, self.name = BrokerAddress.of(template), redact(template)
        self.reader, self.timeout, self.stop = reader, timeout, stop
        self.layout, self.rows = subscribed_layout(normal, reader.preprocessing.columns), ArrivingRows()
        self.sensors, self.step = self.layout.columns, min(each.interval for each in self.layout.columns)
        self.rows.patience = longest_wait(self.layout, self.sensors)
        self.period = 0.0 if self.layout.name_places else 1 / rows_a_second(self.layout)
        self.numbers = {name_key(each.name): number for number, each in enumerate(self.sensors)}
        self.numbers |= {each.name: number for number, each in enumerate(self.sensors)}
        self.due, self.others = [-math.inf] * len(self.sensors), dict[str, None]()
        self.heard_at = self.last_change = time.monotonic()
        """When the last reading came, and until when all was known to be well."""
        self.lost: Lost | None = None

    def _number(self, name: str) -> int | None:
        """A table of the user's may name its columns without the part that all the topics share."""
        names = [name]
        for root in filter(name.startswith, self.address.roots):
            names.append(name[len(root) + 1 :] if name != root else name.rpartition("/")[2])
        return next((self.numbers[key] for own in names for key in (own, name_key(own)) if key in self.numbers), None)

    def _value(self, sensor: Sensor, cell: str) -> float | str:
        value = sensor.spelling.value(cell, SHEET)
        return ("sends no number" if cell == NO_NUMBER else f"sends '{cell}'") if value is None else value

    def _pairs(self, heard: Heard) -> Pairs:
        """A retained value is of unknown age. It stands for a sensor until that is first heard, and makes no row."""
        if not isinstance(heard, Message):
            return []
        pairs: Pairs = []
        for name, cell in readings(heard.topic, heard.payload):
            if (number := self._number(name)) is None:
                self.others |= {name: None} if cell != NO_NUMBER and len(self.others) < 3 else {}
            elif heard.retained:
                if not isinstance(value := self._value(self.sensors[number], cell), str):
                    self.rows.latest.setdefault(self.sensors[number].name, (heard.time, value))
            elif (now := time.monotonic()) >= self.due[number]:
                self.due[number] = max(self.due[number], now - EARLY_SHARE * self.period) + self.period
                pairs.append((number, self._value(self.sensors[number], cell)))
        if pairs:
            self.heard_at = time.monotonic()
        return pairs

    def _silence(self) -> str | None:
        now, patience = time.monotonic(), max(self.timeout, self.rows.patience)
        # A slow sensor is not late before its next reading is due.
        self.last_change = min(now, self.heard_at + patience - self.timeout)
        if now - self.last_change <= self.timeout:
            return None
        others = f", only others such as {some(list(self.others))}" * (bool(self.others) and not self.rows.latest)
        return f"none of its sensors has sent anything for {describe_seconds(patience)}{others}"

    def _lines(self, first: Line, heard: Iterator[Heard]) -> Iterator[Line]:
        """Until the connection or all the sensors are lost."""
        yield first
        last = first.time or 0.0
        for number, each in enumerate(heard, first.number + 1):
            if isinstance(each, Message) and (pairs := self._pairs(each)):
                yield Line(number, last := each.time, pairs)
            elif isinstance(each, Lost) or self._silence():
                self.lost = each if isinstance(each, Lost) else None
                return
            elif time.time() > (due := last + 1.001 * self.step):
                # An empty line closes the row that would otherwise wait for the next reading.
                yield Line(number, due, [])
                last = math.inf

    def _stretch(self, first: Line, heard: Iterator[Heard]) -> Iterator[Item]:
        rows = self.rows.of(self._lines(first, heard), self.layout, self.sensors)
        blocks = (block for row in rows for block in packed([row], len(self.sensors)))
        read = timed_rows(Recording("table", (Path(),)), self.layout, self.sensors, {}, blocks)
        for each in self.reader.observe(x._replace(file=self.name) for x in read if isinstance(x, Frame | Fault)):
            if isinstance(each, Notice):
                # Messages have no lines to point to.
                each = replace(each, reason=each.reason.split(": column ", 1)[-1])
            yield self.rows.excused(each)

    def __iter__(self) -> Iterator[Item]:
        reader, outage = self.reader, None
        epoch = time.monotonic() - reader.time
        with closing(listen(self.address, self.timeout, self.stop)) as heard:
            for each in heard:
                self.lost = each if isinstance(each, Lost) else None
                if isinstance(each, Message) and (pairs := self._pairs(each)):
                    reader.time, outage = max(reader.time, time.monotonic() - epoch), None
                    yield from self._stretch(Line(0, each.time, pairs), heard)
                reason = self.lost.reason if self.lost else self._silence()
                if reason and reason != outage and not self.stop.is_set():
                    kind, outage = NewReason if outage else Notice, reason
                    yield kind("offline", reader.index, round(reader.time, 6), reason, self.name)
