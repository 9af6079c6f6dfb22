"""Reading a sensor table: its rows in time order, on the recording's clock."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from scusum.dates import Date
from scusum.errors import ScusumError, some
from scusum.sources.recording import End, Fault, Frame, Recording, Rows
from scusum.sources.tables.blocks import Block, PartialRow, Unreadable, packed, unpacked
from scusum.sources.tables.holding import held_rows
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.layout import Layout, Sensor, usual_step
from scusum.sources.tables.order import SHUFFLED_SHARE, RepeatedHours, repaired, spooled
from scusum.sources.tables.parsing import RowParser, array_blocks

# Dates that differ by less are the same.
DATE_TOLERANCE = 1e-3
# Fewer rows are timed sooner one by one.
FEW_ROWS = 16


def _blocks(
    recording: Recording, layout: Layout, sensors: list[Sensor], note: Callable[[str], None]
) -> Iterator[Block]:
    if layout.sheet is None:
        yield from array_blocks(recording.paths[0], layout.count, [each.place for each in sensors])
        return
    parser, failures, moved = RowParser(layout, sensors), list[ScusumError](), list[int]()

    def parsed() -> Iterator[Block]:
        """A failure to read on is put off, until the rows before it have come out of their queues."""
        try:
            yield from parser.blocks()
        except ScusumError as error:
            failures.append(error)

    blocks: Iterable[Block] = parsed()
    if layout.clock:
        unsorted = layout.falling_share > (0 if layout.name_places else SHUFFLED_SHARE) and len(layout.times) > 8
        if unsorted or layout.newest_first:
            lines = spooled(unpacked(blocks), backwards=True) if layout.newest_first else unpacked(blocks)
            if layout.name_places or not layout.newest_first:
                local = layout.name_places and layout.clock.kind == "moment" and not layout.clock.zoned
                lines = spooled(lines, backwards=False, hours=RepeatedHours() if local else None)
            blocks = packed(lines, parser.width)
        blocks = repaired(blocks, usual_step(layout.times), layout.sane_times, moved)
    yield from packed(held_rows(unpacked(blocks), layout, sensors), len(sensors)) if layout.held else blocks
    if moved:
        numbers = some(list(map(str, dict.fromkeys(moved))))
        note(
            f"{recording.name}: times that were out of order or absurd were mended at {layout.sheet.row_word} {numbers}"
        )
    if failures:
        raise failures[0]


class _Timer:
    """Gives rows their times, which begin at zero and never go back."""

    def __init__(self, layout: Layout, rate: float | None) -> None:
        self.clock, self.stated = layout.clock, rate is not None
        self.period, self.count, self.last = 1 / (rate or 1.0), 0, -math.inf
        self.shift: float | None = None
        self.zero: Date | None = None
        self.unreadable: set[int] = set()
        """The sensors that have had a cell which cannot be read. Only the first of each is a gap."""

    def step(self, stamp: float) -> float:
        time = self.count * self.period if self.shift is None else self.last + self.period
        if self.clock and not math.isnan(stamp):
            if not self.stated:
                if self.shift is None or stamp + self.shift < self.last:
                    self.shift = time - stamp
                time = stamp + self.shift
                self.period = time - self.last if self.count and time > self.last else self.period
            if self.clock.dated and not (self.zero and abs(self.zero.seconds - (stamp - time)) <= DATE_TOLERANCE):
                self.zero = Date(stamp - time, self.clock.zoned)
        self.count, self.last = self.count + 1, time
        return time

    def steps(self, stamps: np.ndarray) -> np.ndarray | None:
        """What `step` gives for each, unless it would have to set the clock or its date anew."""
        if not self.clock or self.stated:
            times = (self.count + np.arange(len(stamps))) * self.period
        elif self.shift is None or not (np.diff(times := stamps + self.shift, prepend=self.last) >= 0).all():
            return None
        if self.clock and self.clock.dated:
            drift = np.abs(self.zero.seconds - (stamps - times)) if self.zero else np.inf
            if not np.all(drift <= DATE_TOLERANCE):
                return None
        if self.shift is not None and (rises := np.diff(times, prepend=self.last)).any():
            self.period = float(rises[rises > 0][-1])
        self.count, self.last = self.count + len(times), float(times[-1])
        return times

    def timed(self, block: Block, file: str, word: str, names: Sequence[str]) -> Iterator[Frame | Rows | Fault]:
        start, count = 0, len(block.times)
        for stop in [*(place for place, each in enumerate(block.others.tolist()) if each is not None), count]:
            if stop - start >= FEW_ROWS and (times := self.steps(block.times[start:stop])) is not None:
                yield Rows(times, block.values[start:stop], file, self.zero)
            else:
                for stamp, values in zip(block.times[start:stop].tolist(), block.values[start:stop], strict=True):
                    yield Frame(self.step(stamp), values.copy(), file, self.zero)
            if stop < count:
                time, where = self.step(float(block.times[stop])), f"{word} {block.numbers[stop]}"
                yield from self._odd_row(time, block.others[stop], file, where, names)
            start = stop + 1

    def _odd_row(
        self, time: float, row: str | PartialRow, file: str, where: str, names: Sequence[str]
    ) -> Iterator[Frame | Fault]:
        if isinstance(row, str):
            yield Fault(time, f"{where}: {row}", file, True, self.zero)
            return
        blind = len(row.causes) == len(names)
        for place, cause in row.causes.items():
            if blind or (isinstance(cause, Unreadable) and place not in self.unreadable):
                others = ", and no other sensor has a reading" * (blind and len(names) > 1)
                yield Fault(time, f"{where}: column '{names[place]}' {cause}{others}", file, blind, self.zero)
                if blind:
                    return
                self.unreadable.add(place)
        yield Frame(time, np.array(row.values), file, self.zero, row.causes, row.held)


def _with_absent(item: Frame | Rows | Fault, lacking: dict[int, str], width: int) -> Iterator[Frame | Fault]:
    """With the sensors that the table has no column for."""
    if isinstance(item, Fault):
        yield item
        return
    places = [place for place in range(width) if place not in lacking]
    for frame in [item] if isinstance(item, Frame) else item.frames():
        values = np.full(width, np.nan)
        values[places] = frame.content
        causes = lacking | {places[place]: cause for place, cause in (frame.causes or {}).items()}
        yield frame._replace(content=values, causes=causes, held=tuple(places[place] for place in frame.held))


def read_rows(
    recording: Recording, wanted: Sequence[str] | None, note: Callable[[str], None] = lambda text: None
) -> Iterator[Frame | Rows | Fault | End]:
    """Many at a time, where they follow each other plainly. Rows without times come one a second, or at the rate."""
    layout = table_layout(recording)
    sensors, lacking = layout.present(recording.paths[0], wanted)
    yield from timed_rows(recording, layout, sensors, lacking, _blocks(recording, layout, sensors, note))


def timed_rows(
    recording: Recording, layout: Layout, sensors: Sequence[Sensor], lacking: dict[int, str], blocks: Iterable[Block]
) -> Iterator[Frame | Rows | Fault | End]:
    """It takes a block only once it has given the rows of the one before."""
    file, names = str(recording.paths[0]), [each.name for each in sensors]
    timer, word, found = _Timer(layout, recording.rate), layout.sheet.row_word if layout.sheet else "row", False
    start, end = recording.start - 1e-9, math.inf if recording.end is None else recording.end - 1e-9
    for block in blocks:
        items = timer.timed(block, file, word, names)
        if lacking:
            items = (own for item in items for own in _with_absent(item, lacking, len(names) + len(lacking)))
        for item in items:
            if isinstance(item, Rows):
                if (within := slice(*np.searchsorted(item.times, [start, end]))).start < within.stop:
                    found = True
                    yield item._replace(times=item.times[within], values=item.values[within])
            elif start <= item.time < end:
                found = True
                yield item
            if recording.end is not None and item.time >= end:
                yield End(recording.end)
                return
    if found:
        yield End(timer.last + timer.period)
    else:
        yield Fault(recording.start, f"has no rows from {recording.start:g} s on", file)


def read_table(
    recording: Recording, wanted: Sequence[str] | None, note: Callable[[str], None] = lambda text: None
) -> Iterator[Frame | Fault | End]:
    """A row at a time."""
    for item in read_rows(recording, wanted, note):
        yield from item.frames() if isinstance(item, Rows) else [item]
