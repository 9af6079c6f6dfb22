"""One quick pass over a table, which keeps its first and last rows and short runs from all over it.

The first rows alone do not say whether 01/02 is in January, or whether a column stays empty.
"""

from collections import deque
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from scusum.errors import ScusumError
from scusum.sources.tables.delimited import SAMPLE_ROWS, Row
from scusum.sources.tables.sheets import Sheet

RUN, SAMPLED_CELLS, FEWEST_ROWS, MOST_ROWS = 16, 40_000, 128, 1024


@dataclass(frozen=True)
class Survey:
    rows: list[Row]
    """In the file's order."""
    count: int


def survey(sheet: Sheet) -> Survey:
    most = min(max(SAMPLED_CELLS // max(sheet.width, 1), FEWEST_ROWS), MOST_ROWS)
    kept: dict[int, tuple[int, Any]] = {}
    last: deque[tuple[int, Any]] = deque(maxlen=RUN)
    stride, place = RUN, -1
    # What can be read before any damage is read, and reading it reports the damage.
    with suppress(ScusumError):
        for place, record in enumerate(sheet.records()):
            last.append(record)
            if place % stride < RUN or place < SAMPLE_ROWS:
                kept[place] = record
                if len(kept) > most + SAMPLE_ROWS:
                    stride *= 2
                    kept = {own: each for own, each in kept.items() if own % stride < RUN or own < SAMPLE_ROWS}
    records = dict([*kept.values(), *last])
    return Survey([(line, cells) for line in sorted(records) if any(cells := sheet.cells(records[line]))], place + 1)
