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
    stride, count, first = RUN, 0, sheet.settings + SAMPLE_ROWS
    # What can be read before any damage is read, and reading it reports the damage.
    with suppress(ScusumError):
        for numbers, records in sheet.batches():
            last.extend(zip(numbers[-RUN:], records[-RUN:], strict=True))
            place = count
            while place < count + len(records):
                if place % stride >= RUN and place >= first:
                    place += stride - place % stride
                    continue
                kept[place] = numbers[place - count], records[place - count]
                place += 1
                if len(kept) > most + first:
                    stride *= 2
                    kept = {own: each for own, each in kept.items() if own % stride < RUN or own < first}
            count += len(records)
    found = dict([*kept.values(), *last])
    return Survey([(line, cells) for line in sorted(found) if any(cells := sheet.cells(found[line]))], count)
