"""Splitting delimited text into rows of cells, however it was saved. Sensor tables and truth files share this."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from scusum.errors import ScusumError
from scusum.sources.tables.text import DAMAGED_ARCHIVE, open_text

SAMPLE_ROWS = 200
LONGEST_LINE = 1 << 20
_COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
# Thousands that cannot be decimals: after a space or an apostrophe, in several groups, or before a decimal part.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f'’.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
WITH_UNIT = re.compile(r"([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*((?![eE][-+]?\d)[^\d\s.,:/_+-][^\s,;:]{0,11})")

Row = tuple[int, list[str]]
"""A line number and its cells."""


def name_key(name: str) -> str:
    """Column names match whatever their case, spacing or Unicode form."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", name).strip().casefold())


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    try:
        with open_text(path) as file:
            for number, line in enumerate(iter(lambda: file.readline(LONGEST_LINE), ""), 1):
                if len(line) == LONGEST_LINE:
                    raise ScusumError(f"{path}, line {number}: is over {LONGEST_LINE:,} characters. Is this a table?")
                if line.strip(" \t\n\x1a\xa0,;|\0") or line.count(",") + line.count(";") + line.count("\t"):
                    yield number, line.strip("\n\x1a\0")
    except DAMAGED_ARCHIVE:
        raise ScusumError(f"{path}: the compressed file is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return line.split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True)) if '"' in line else None
    except csv.Error:
        cells = None
    return [cell.strip() for cell in cells or line.split(delimiter)]


def _delimiter(lines: list[str]) -> str | None:
    """The first delimiter that most lines hold. Commas come last, as they may be decimal marks."""
    for delimiter in "\t;|,":
        if 2 * sum(len(_split(line, delimiter)) > 1 for line in lines) > len(lines):
            spaced = all(_COMMA_DECIMAL.fullmatch(word) for word in lines[-1].split()) and " " in lines[-1].strip()
            # One column of decimal commas shows itself by a header without any.
            lone = "," not in lines[0] and " " not in lines[0] and all(map(_COMMA_DECIMAL.fullmatch, lines[1:]))
            return None if delimiter == "," and (spaced or lone) else delimiter
    return None


@dataclass(frozen=True)
class Delimited:
    path: Path
    delimiter: str | None
    decimal_comma: bool
    width: int
    """The usual number of cells in a row."""
    row_word = "line"

    @classmethod
    def sniff(cls, path: Path) -> "Delimited":
        lines = [line for _, line in itertools.islice(_lines(path), SAMPLE_ROWS) if not _is_remark(line)]
        if not lines:
            raise ScusumError(f"{path}: the file is empty. Remove it, or export it again.")
        delimiter = _delimiter(lines)
        rows = [_split(line, delimiter) for line in lines]
        cells = [cell for row in rows for cell in row]
        cells = [match[1] if (match := WITH_UNIT.fullmatch(cell)) else cell for cell in cells]
        commas = [cell for cell in cells if _COMMA_DECIMAL.fullmatch(cell)]
        # 1,234 alone could be either; a semicolon between cells is the sign of a decimal-comma locale.
        certain = any(not _GROUPED.fullmatch(cell) for cell in commas)
        decimal_comma = (certain or (bool(commas) and delimiter == ";")) and (
            len(commas) > sum(bool(_POINT_DECIMAL.fullmatch(cell)) for cell in cells)
        )
        return cls(path, delimiter, decimal_comma, Counter(map(len, reversed(rows))).most_common(1)[0][0])

    def records(self) -> Iterator[tuple[int, str]]:
        return ((number, line) for number, line in _lines(self.path) if not _is_remark(line))

    def cells(self, record: str) -> list[str]:
        return _split(record, self.delimiter)

    def rows(self) -> Iterator[Row]:
        """Every row that has something in it."""
        for number, line in self.records():
            if any(cells := _split(line, self.delimiter)):
                yield number, cells

    def comments(self) -> list[list[str]]:
        """The cells of the comments that the file begins with. Some programs write their header as one."""
        lines = itertools.takewhile(_is_remark, (line for _, line in itertools.islice(_lines(self.path), SAMPLE_ROWS)))
        return [self.cells(line.lstrip("# ")) for line in lines]

    def number(self, cell: str) -> float | None:
        # Beside decimal commas, the point of 1.234 may group thousands.
        if "_" in cell or (self.decimal_comma and re.fullmatch(r"[-+]?[1-9]\d{0,2}\.\d{3}", cell)):
            return None
        try:
            return float(cell.replace(",", ".") if self.decimal_comma else cell)
        except ValueError:
            if "\u2212" in cell:
                return self.number(cell.replace("\u2212", "-"))
        if (match := _THOUSANDS.fullmatch(cell)) and not _GROUPED.fullmatch(cell):
            return float(cell.replace(match[1], "").replace(",", "."))
        return None


def _is_remark(line: str) -> bool:
    """A comment, or the line with which spreadsheets declare the delimiter."""
    return line[:1] == "#" or (len(line) < 8 and bool(re.fullmatch(r'"?sep=.?"?', line)))
