"""Where a table's data begins, and which of the lines above it names the columns."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from scusum.dates import read_any_stamp
from scusum.errors import ScusumError
from scusum.sources.tables.cells import is_missing, is_value
from scusum.sources.tables.delimited import SAMPLE_ROWS, Delimited, Row, name_key
from scusum.sources.tables.roles import is_counter_name
from scusum.sources.tables.sheets import InMemory, Parquet, Sheet
from scusum.sources.tables.time_names import is_time_name, mentions_time

# So many of the last lines of an instrument's settings may be a header.
HEADER_LINES = 32


@dataclass(frozen=True)
class Header:
    start: int
    """The number of rows above the data."""
    names: list[str] | None
    units: list[str]
    """For each column, what stands between its name and its data."""
    commented: bool = False
    """Whether the names are from a comment, which may be no header after all."""
    width: int = 0
    """How many columns it names, with those that the rows leave off."""
    unnamed: tuple[int, ...] = ()
    """The columns with something in them that it does not name. They are called by their number."""
    shifted: bool = False
    """Whether its names begin at the second column, as they do above row names."""


def _is_datum(cell: str, sheet: Sheet) -> bool:
    return is_value(cell, sheet) or bool(read_any_stamp(cell))


def _first_data_row(sheet: Sheet, sample: Sequence[list[str]]) -> int:
    """Above it are titles, settings, names and units."""
    forms = [tuple(_is_datum(cell, sheet) for cell in cells) for cells in sample]
    counts = list(map(sum, forms))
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
    # Without a name for the time, settings are told from rows by where they have their numbers.
    form = Counter(forms).most_common(1)[0][0]
    for n in itertools.takewhile(lambda n: forms[n] != form, range(start, len(sample) - 1)):
        if not counts[n] and sample[n] not in sample[:start] and sum(not is_missing(cell) for cell in sample[n]) > 1:
            first = start = n + 1
    start = next((n for n in range(start, len(counts)) if counts[n] >= usual and not names_time(sample[n])), start)
    # The first rows may have bad cells. They are data, to be reported, unless they are a header with numbers in it.
    while start > first and counts[start - 1] and len(cells := sample[start - 1]) == sheet.width:
        is_title = counts[start - 1] == 1 and not all(cells) and not is_value(cells[0], sheet) and ":" not in cells[0]
        words = sum(not is_missing(cell) for cell in cells) - counts[start - 1]
        if is_title or names_time(cells) or (words > counts[start - 1] and not any(map(read_any_stamp, cells))):
            break
        start -= 1
    # pandas names its columns 0, 1, ... when it is given no names.
    return start + (len(sample) > 1 and start == 0 and sample[0][:2] == ["", "0"])


@dataclass(frozen=True)
class _Line:
    """One that may be the header."""

    cells: list[str]
    """Moved to stand above their columns."""
    shifted: bool
    full: bool
    """Whether it names every column, but perhaps the first."""
    wordy: bool
    paragraph: int
    """Lines of words that follow each other, as names and units do, have the same."""


class _Columns:
    """What the rows of data say about the lines above them."""

    def __init__(self, sheet: Sheet, rows: Sequence[list[str]]) -> None:
        self.sheet, self.spaced = sheet, isinstance(sheet, Delimited) and sheet.delimiter is None
        places = range(sheet.width)
        self.used = [n for n in places if any(n < len(row) and not is_missing(row[n]) for row in rows)]
        self.first = [row for row in rows[:HEADER_LINES] if len(row) >= sheet.width]

    def timelike(self, place: int) -> int:
        """2 for dates and times of day, 1 for numbers that rise, and else 0."""
        cells = [row[place] for row in self.first if place < len(row)]
        numbers = [value for cell in cells if (value := self.sheet.number(cell)) is not None]
        if 2 * len(numbers) > len(cells):
            return int(sum(a < b for a, b in itertools.pairwise(numbers)) >= 0.8 * (len(numbers) - 1))
        return 2 * (2 * sum(bool(read_any_stamp(cell)) for cell in cells) > len(cells))

    def _lacks_row_names(self, cells: list[str]) -> bool:
        """A line that is one short lacks either the first name or the last."""
        timed = [place for place, name in enumerate(cells) if is_time_name(name) or mentions_time(name)]
        if better := sum(self.timelike(place + 1) - self.timelike(place) for place in timed):
            return better > 0
        firsts = [row[0] for row in self.first]
        named = len(set(firsts)) == len(firsts) and not any(is_value(cell, self.sheet) for cell in firsts)
        numbered = all(map(str.isdecimal, firsts)) and self.timelike(0) > 0
        return (named or numbered or self.timelike(0) == 2) and not is_counter_name(cells[0])

    def _regrouped(self, words: list[str]) -> list[str]:
        """Between spaces, a comment's mark is no name, and a unit in brackets belongs to the name before it."""
        return re.findall(r"\S+(?: [(\[][^)\]]*[)\]])?", re.sub(r"^\W+ ", "", " ".join(words)))

    def candidates(self, above: Sequence[Row]) -> list[_Line]:
        lines, width, paragraph, previous = [], self.sheet.width, 0, -1
        for number, cells in above:
            cells = self._regrouped(cells) if self.spaced and len(cells) > width else cells
            words = [cell for cell in cells[:width] if cell]
            wordy = not any(_is_datum(cell, self.sheet) or cell[-1] in ":=" for cell in words)
            shifted = wordy and len(cells) == width - 1 and len(words) > 1 and self._lacks_row_names(cells)
            # Between spaces a title's words would pass for names, and the nameless column may be any, such as AM or PM.
            fitting = not self.spaced or len(cells) == width or shifted
            cells = [""] * shifted + cells + [""] * (width - len(cells) - shifted)
            full = all(cells[place] for place in self.used[1:] or self.used)
            enough = len(words) > 1 and (2 * len(words) >= len(self.used) or any(map(is_time_name, words)))
            paragraph += not wordy or number != previous + 1
            if fitting and (full or (wordy and enough)):
                lines.append(_Line(cells, shifted, full, wordy, paragraph))
                previous = number if wordy else -1
        return lines

    def distinct(self, cells: list[str]) -> bool:
        """Each channel may have a time of its own, under the same name."""
        keys = [(name_key(cells[place]), place) for place in self.used if cells[place] or place == self.used[0]]
        counts = Counter(key for key, _ in keys)
        return all(counts[key] == 1 or (len(counts) > 1 and self.timelike(place)) for key, place in keys)

    def merit(self, line: _Line) -> tuple[int, ...]:
        cells = line.cells
        timed = [place for place, name in enumerate(cells[: self.sheet.width]) if is_time_name(name)]
        # Settings speak of time too, but beside a date, or above some other column.
        names_time = bool(timed) and not any(map(read_any_stamp, cells))
        names_time &= any(map(self.timelike, timed)) or not any(map(self.timelike, self.used[:1]))
        spare = any(cells[self.sheet.width :])
        return self.distinct(cells), names_time, line.wordy, line.full, line.paragraph, not spare


def find_header(sheet: Sheet, surveyed: Sequence[Row]) -> Header:
    width, sample, skipped = sheet.width, [cells for _, cells in surveyed], max(sheet.settings - HEADER_LINES, 0)
    if isinstance(sheet, Parquet | InMemory):
        start = 1
    else:
        start = skipped + _first_data_row(sheet, sample[skipped : skipped + SAMPLE_ROWS])
    columns = _Columns(sheet, sample[start:])
    lines, commented = columns.candidates(surveyed[:start]), False
    if any(each.full and each.wordy and each.paragraph == lines[-1].paragraph for each in lines):
        lines = [each for each in lines if each.full]
    if not lines and width > 1:
        lines, commented = columns.candidates(list(enumerate(sheet.comments()[-3:]))), True
        lines = [each for each in lines if each.full and each.wordy and not each.shifted and len(each.cells) == width]
        lines = [each for each in lines if not re.search("[:=]", "".join(each.cells))]
        lines = [each for each in lines if len({each.cells[place] for place in columns.used}) == len(columns.used)]
    if not lines:
        return Header(start, None, [""] * width)
    best = max(lines, key=lambda each: columns.merit(each)[commented:])
    names, stacked = best.cells, [each.cells for each in lines]
    below = stacked[stacked.index(names) + 1 :] if commented else sample[:start]
    below = [cells for cells in below if not (best.shifted and cells == names[1:])]
    units = [" ".join(cells[n] for cells in below if n < len(cells) and cells[n] != names[n]) for n in range(width)]
    if not commented and not columns.distinct(names):
        # Such as a line of devices over a line of quantities.
        names = [" ".join(dict.fromkeys(filter(None, parts))) for parts in zip(*stacked, strict=False)]
    unnamed = tuple(place for place in columns.used if not names[place])
    return Header(start, names[:width], units, commented, len(names), unnamed, best.shifted)
