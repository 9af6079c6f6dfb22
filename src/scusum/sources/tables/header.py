"""Where a table's data begins, and which of the lines above it names the columns."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from scusum.dates import read_any_stamp
from scusum.errors import ScusumError
from scusum.sources.tables.cells import is_missing, is_value
from scusum.sources.tables.delimited import SAMPLE_ROWS, Delimited, name_key
from scusum.sources.tables.sheets import InMemory, Parquet, Sheet
from scusum.sources.tables.time_names import is_time_name


@dataclass(frozen=True)
class Header:
    start: int
    """The number of rows above the data."""
    names: list[str] | None
    units: list[str]
    """For each column, what stands between its name and its data."""
    commented: bool = False
    """Whether the names are from a comment, which may be no header after all."""


def _first_data_row(sheet: Sheet, sample: Sequence[list[str]]) -> int:
    """Above it are titles, settings, names and units."""
    counts = [sum(is_value(cell, sheet) or bool(read_any_stamp(cell)) for cell in cells) for cells in sample]
    if not (usual := sorted(counts)[len(counts) // 2] if counts else 0) and not (counts and counts[-1]):
        raise ScusumError(f"{sheet.path}: has no rows of numbers. A table needs a row for each moment.")
    usual = usual or counts[-1]

    def names_time(cells: list[str]) -> bool:
        timed = any(map(is_time_name, cells)) and not any(map(read_any_stamp, cells))
        return timed and 2 * sum(map(bool, cells)) > sheet.width

    # A logger's settings may hold as many numbers as a row does, but its header comes after them.
    first = next((n + 1 for n, cells in enumerate(sample[:-1]) if not counts[n] and names_time(cells)), 0)
    first = 0 if first and 2 * sum(count >= usual for count in counts[:first]) > first > 8 else first
    start = next((n for n in range(first, len(counts)) if counts[n] >= usual and not names_time(sample[n])), first)
    # The first rows may have bad cells. They are data, to be reported, unless they are a header with numbers in it.
    while start > first and counts[start - 1] and len(cells := sample[start - 1]) == sheet.width:
        is_title = counts[start - 1] == 1 and not all(cells) and not is_value(cells[0], sheet) and ":" not in cells[0]
        words = sum(not is_missing(cell) for cell in cells) - counts[start - 1]
        if is_title or names_time(cells) or (words > counts[start - 1] and not any(map(read_any_stamp, cells))):
            break
        start -= 1
    # pandas names its columns 0, 1, ... when it is given no names.
    return start + (len(sample) > 1 and start == 0 and sample[0][:2] == ["", "0"])


def find_header(sheet: Sheet, sample: Sequence[list[str]]) -> Header:
    width = sheet.width
    start = 1 if isinstance(sheet, Parquet | InMemory) else _first_data_row(sheet, sample[:SAMPLE_ROWS])
    used = [n for n in range(width) if any(n < len(row) and not is_missing(row[n]) for row in sample[start:])]
    spaced = isinstance(sheet, Delimited) and sheet.delimiter is None

    def fitting(lines: Sequence[list[str]]) -> list[list[str]]:
        padded = [cells + [""] * (width - len(cells)) for cells in lines if not spaced or len(cells) == width]
        return [cells for cells in padded if all(cells[place] for place in used[1:] or used)]

    def distinct(cells: list[str]) -> bool:
        return len({name_key(cells[place]) for place in used}) == len(used)

    lines, commented = fitting(sample[:start]), False
    if not lines:
        lines = [cells for cells in fitting(sheet.comments()[-3:]) if len(cells) == width and distinct(cells)]
        lines = [
            cells for cells in lines if not any(is_value(cell, sheet) or re.search("[:=]", cell) for cell in cells)
        ]
        lines, commented = lines if width > 1 else [], True
    if not lines:
        return Header(start, None, [""] * width)
    names = max(lines, key=lambda cells: (distinct(cells), any(map(is_time_name, cells)), not any(cells[width:])))
    below = lines[lines.index(names) + 1 :] if commented else sample[:start]
    units = [" ".join(cells[n] for cells in below if n < len(cells) and cells[n] != names[n]) for n in range(width)]
    if not distinct(names):
        # Such as a line of devices over a line of quantities.
        names = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*lines, strict=False)]
    return Header(start, names[:width], units, commented)
