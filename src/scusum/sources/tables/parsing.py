"""From a table's cells to each row's time and values, in the file's order."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from scusum.sources.tables.blocks import Block, Line, PartialRow, Unreadable, packed
from scusum.sources.tables.cells import is_missing
from scusum.sources.tables.delimited import Delimited
from scusum.sources.tables.inference import load_array
from scusum.sources.tables.layout import Key, Layout, Sensor
from scusum.sources.tables.text import UNDECODABLE

# A mapped array's pages count as memory until it is opened anew.
MAPPED_VALUES = 100_000
# Fewer rows are read sooner than pyarrow is loaded.
MANY_ROWS = 10_000
# More lines of words in a row are no events, but a logger that has stopped reading.
MOST_EVENTS = 10
_WORD = re.compile(r"[^\W\d_]{4}")
_SUMMARY = re.compile(r"(?i)((grand )?totals?|sum|average|avg|mean|median|min(imum)?|max(imum)?|std ?dev|count)\W*")


def array_blocks(path: Path, count: int, places: list[int]) -> Iterator[Block]:
    rows = max(MAPPED_VALUES // len(places), 1)
    for start in range(0, count, rows):
        values = load_array(path)[start : start + rows, places]
        block = Block.of(range(start, start + len(values)), len(places))
        block.values[:] = np.where(np.isfinite(values), values, np.nan)
        block.others[np.isnan(block.values).all(1)] = "every value is NaN or infinite"
        yield block


class RowParser:
    def __init__(self, layout: Layout, sensors: Sequence[Sensor]) -> None:
        assert layout.sheet is not None
        self.layout, self.sheet, self.sensors = layout, layout.sheet, sensors
        self.spaced = isinstance(self.sheet, Delimited) and self.sheet.delimiter is None
        self.width = 0 if layout.held else len(sensors)
        """Of its blocks. Where values are held, a row has pairs of a sensor's number and its reading instead."""
        self.by_key: dict[Key, list[tuple[int, Sensor]]] = defaultdict(list)
        for number, sensor in enumerate(sensors):
            self.by_key[sensor.key].append((number, sensor))
        self.events = range(0)
        """The latest lines in a row that told of events."""

    def blocks(self) -> Iterator[Block]:
        many = isinstance(self.sheet, Delimited) and not self.layout.held and self.layout.count >= MANY_ROWS
        return self.by_columns() if many else self.by_rows()

    def by_rows(self) -> Iterator[Block]:
        lines = (self.line(*row, count) for count, row in enumerate(self.layout.data()))
        return packed((line for line in lines if line.content is not None), self.width)

    def by_columns(self) -> Iterator[Block]:
        from scusum.sources.tables.columnar import plain_rows

        for batch in (each for each in self.sheet.batches() if each.records):
            block, left = plain_rows(batch, self.layout, self.sensors)
            kept = block.numbers >= self.layout.first_line
            for place in left.tolist():
                cells = self.sheet.cells(batch.records[place])
                line = self.line(batch.numbers[place], cells) if any(cells) and cells not in self.layout.above else None
                if line and line.content is not None:
                    block.put(place, line)
                else:
                    kept[place] = False
            yield block.part(kept)

    def _reading(self, sensor: Sensor, cell: str) -> float | str:
        """Its value, or why it has none."""
        if (value := sensor.spelling.value(cell, self.sheet)) is not None:
            return value
        if any(map(str.isdigit, cell)) and not cell.startswith("#"):
            return Unreadable(f"holds '{cell[:40]}', not a plain number")
        return f"holds '{cell[:40]}'" if cell else "is empty"

    def _tells_of_event(self, number: int, cells: list[str], timed: bool) -> bool:
        """Whether a row has words and no reading, as where a logger notes that it was stopped or read out."""
        layout = self.layout
        if layout.name_places or any(
            each.spelling.value(cells[each.place], self.sheet) is not None for each in self.sensors
        ):
            return False
        usual = {*layout.worded, *(layout.clock.places if layout.clock and timed else ())}
        # The same word in every sensor's cell says that the reading failed.
        words = {cells[each.place] for each in self.sensors}
        if len(words) == 1 and (len(self.sensors) > 1 or " " not in words.pop()):
            usual |= {each.place for each in self.sensors}
        own = {place: cell for place, cell in enumerate(cells) if place not in usual and not is_missing(cell)}
        # Elsewhere than in a column for remarks, it may be a damaged reading.
        remark = timed and any(each.left_out in ("text", "empty") and each.place in own for each in layout.columns)
        if not (
            remark
            or any(_WORD.search(cell) and cell.isprintable() and UNDECODABLE not in cell for cell in own.values())
        ):
            return False
        self.events = range(self.events.start if number == self.events.stop else number, number + 1)
        return len(self.events) <= MOST_EVENTS

    def _pairs(self, cells: list[str]) -> list[tuple[int, float | str]] | None:
        """None for a row of other sensors. One that is of a single sensor says so when that has no value."""
        own = self.by_key.get(self.layout.key_of(cells), [])
        single = bool(self.layout.name_places) and len(own) == 1
        pairs = [
            (n, self._reading(each, cell))
            for n, each in own
            if not is_missing(cell := cells[each.place]) or (single and cell)
        ]
        return pairs if pairs or not self.layout.name_places else None

    def _values(self, cells: list[str]) -> list[float] | PartialRow:
        values = [self._reading(each, cells[each.place]) for each in self.sensors]
        if not (causes := {place: each for place, each in enumerate(values) if isinstance(each, str)}):
            return cast(list[float], values)
        return PartialRow([math.nan if isinstance(each, str) else each for each in values], causes)

    def line(self, number: int, cells: list[str], count: int = 0) -> Line:
        """Its content is None if it is no row of the stream."""
        layout, clock, width = self.layout, self.layout.clock, self.sheet.width
        # A column with a name may be left off while it is empty, as one for comments is.
        named, given = max(width, layout.header.width if layout.header else 0), len(cells)
        extra = given != width and (self.spaced or any(cells[named:]))
        cells += [""] * (width - given)
        time = clock.read(cells) if clock else float(count) if layout.held else None
        content: object
        summary = clock and time is None and _SUMMARY.fullmatch(next(filter(None, cells), ""))
        if summary or self._tells_of_event(number, cells, time is not None):
            content = None
        elif clock and time is None:
            content = f"'{clock.text(cells)[:40]}' is not a time"
        elif extra:
            content = f"has {given} cells where {width} are usual"
        else:
            content = self._pairs(cells) if layout.held else self._values(cells)
        return Line(number, time, content)
