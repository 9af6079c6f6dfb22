"""From a table's cells to each row's time and values, in the file's order."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scusum.sources.tables.blocks import Block, Line, packed
from scusum.sources.tables.cells import is_missing
from scusum.sources.tables.delimited import Delimited
from scusum.sources.tables.inference import load_array
from scusum.sources.tables.layout import Key, Layout, Sensor

# A mapped array's pages count as memory until it is opened anew.
MAPPED_VALUES = 100_000
# Fewer rows are read sooner than pyarrow is loaded.
MANY_ROWS = 10_000


def array_blocks(path: Path, count: int, places: list[int]) -> Iterator[Block]:
    rows = max(MAPPED_VALUES // len(places), 1)
    for start in range(0, count, rows):
        values = load_array(path)[start : start + rows, places]
        block = Block.of(range(start, start + len(values)), len(places))
        block.values[:] = values
        block.others[~np.isfinite(block.values).all(1)] = "a value is NaN or infinite"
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

    def blocks(self) -> Iterator[Block]:
        many = isinstance(self.sheet, Delimited) and not self.layout.held and self.layout.count >= MANY_ROWS
        return self.by_columns() if many else self.by_rows()

    def by_rows(self) -> Iterator[Block]:
        lines = (self._line(*row, count) for count, row in enumerate(self.layout.data()))
        return packed((line for line in lines if line.content), self.width)

    def by_columns(self) -> Iterator[Block]:
        from scusum.sources.tables.columnar import plain_rows

        for batch in (each for each in self.sheet.batches() if each.records):
            block, left = plain_rows(batch, self.layout, self.sensors)
            kept = block.numbers >= self.layout.first_line
            for place in left.tolist():
                if any(cells := self.sheet.cells(batch.records[place])) and cells not in self.layout.above:
                    block.put(place, self._line(batch.numbers[place], cells))
                else:
                    kept[place] = False
            yield block.part(kept)

    def _reading(self, sensor: Sensor, cell: str) -> float | str:
        if (value := sensor.spelling.value(cell, self.sheet)) is not None:
            return value
        return f"column '{sensor.name}' " + (f"holds '{cell[:40]}', not a plain number" if cell else "is empty")

    def _line(self, number: int, cells: list[str], count: int = 0) -> Line:
        layout, clock, width = self.layout, self.layout.clock, self.sheet.width
        # A column with a name may be left off while it is empty, as one for comments is.
        named = max(width, layout.header.width if layout.header else 0)
        extra = len(cells) != width and (self.spaced or any(cells[named:]))
        content: object = f"has {len(cells)} cells where {width} are usual" if extra else None
        cells += [""] * (width - len(cells))
        time = clock.read(cells) if clock else float(count) if layout.held else None
        if clock and time is None:
            content = f"'{clock.text(cells)[:40]}' is not a time"
        elif content is None and layout.held:
            own = ((n, each, cells[each.place]) for n, each in self.by_key.get(layout.key_of(cells), ()))
            content = [(n, self._reading(each, cell)) for n, each, cell in own if not is_missing(cell)]
        elif content is None:
            values = [self._reading(each, cells[each.place]) for each in self.sensors]
            content = next((each for each in values if isinstance(each, str)), values)
        return Line(number, time, content)
