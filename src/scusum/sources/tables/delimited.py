"""Splitting delimited text into rows of cells, however it was saved. Sensor tables and truth files share this."""

import csv
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path

from scusum.errors import ScusumError
from scusum.sources.tables.lines import Batch, is_remark, text_batches

SAMPLE_ROWS = 200
# An instrument's settings may fill this many lines, and end where this many in a row begin with a number.
MOST_SETTINGS, LEAST_ROWS = 5000, 8
_BEGINS_WITH_NUMBER = re.compile(r"""[\s"',;|]*[-+]?[.,]?\d""")
_COMMA_DECIMAL = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_POINT_DECIMAL = re.compile(r"[-+]?\d*\.\d+([eE][-+]?\d+)?")
# Thousands that cannot be decimals: after a space or an apostrophe, in several groups, or before a decimal part.
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}([ \xa0\u202f'’.,])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
# Padding, soft hyphens, zero-width spaces, marks of direction and of byte order, and a terminal's colours.
_UNSEEN = re.compile(r"[\0\xad\u200b\u200e\u200f\ufeff]|\x1b\[[\d;]*m")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
WITH_UNIT = re.compile(r"([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*((?![eE][-+]?\d)[^\d\s.,:/_+-][^\s,;:]{0,11})")

Row = tuple[int, list[str]]
"""A line number and its cells."""


@lru_cache(1 << 14)
def name_key(name: str) -> str:
    """Column names match whatever their case, spacing or Unicode form."""
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", _UNSEEN.sub("", name)).strip().casefold())


def _first_lines(path: Path) -> Iterator[str]:
    return (line for batch in text_batches(path, remarks=True) for line in batch.records)


def _split(line: str, delimiter: str | None) -> list[str]:
    if '"' in line:
        with suppress(csv.Error):
            text = line if delimiter else " ".join(line.split())
            cells = next(csv.reader([text], delimiter=delimiter or " ", skipinitialspace=True))
            return [cell.strip() for cell in cells]
    return [cell.strip() for cell in line.split(delimiter)]


def _delimiter(lines: list[str]) -> str | None:
    """The first delimiter that most lines hold. Commas come last, as they may be decimal marks."""
    for delimiter in "\t;|,":
        if 2 * sum(len(_split(line, delimiter)) > 1 for line in lines) > len(lines):
            decimals = [len(words) for words in map(str.split, lines) if all(map(_COMMA_DECIMAL.fullmatch, words))]
            spaced = 2 * sum(count > 1 for count in decimals) >= len(lines)
            # One column of decimal commas shows itself by a header without any.
            lone = "," not in lines[0] and " " not in lines[0] and len(decimals) >= 0.9 * (len(lines) - 1)
            return None if delimiter == "," and (spaced or lone) else delimiter
    return None


@dataclass(frozen=True)
class Delimited:
    path: Path
    delimiter: str | None
    decimal_comma: bool
    width: int
    """The usual number of cells in a row."""
    settings: int = 0
    """How many records are known to come before the rows, where they would outvote those."""
    row_word = "line"

    @classmethod
    def sniff(cls, path: Path) -> "Delimited":
        remaining = itertools.filterfalse(is_remark, _first_lines(path))
        if not (lines := list(itertools.islice(remaining, SAMPLE_ROWS))):
            raise ScusumError(f"{path}: the file is empty. Remove it, or export it again.")
        whole = cls._of(path, lines)
        if 2 * sum(bool(_BEGINS_WITH_NUMBER.match(line)) for line in lines) > len(lines):
            return whole
        with suppress(ScusumError):
            lines.extend(itertools.islice(remaining, MOST_SETTINGS))
        marks = "".join("n" if _BEGINS_WITH_NUMBER.match(line) else " " for line in lines)
        if (start := marks.find("n" * LEAST_ROWS)) > 0:
            later = cls._of(path, rows := lines[start : start + SAMPLE_ROWS])
            # Rows that begin with a name are as full as those that begin with a number.
            if later._usually_filled(rows) != later._usually_filled(lines[:start]):
                return replace(later, settings=start)
        return whole

    def _usually_filled(self, lines: list[str]) -> int:
        return Counter(sum(map(bool, self.cells(line))) for line in lines).most_common(1)[0][0]

    @classmethod
    def _of(cls, path: Path, lines: list[str]) -> "Delimited":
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

    def batches(self) -> Iterator[Batch]:
        return text_batches(self.path)

    def cells(self, record: str) -> list[str]:
        return _split(record, self.delimiter)

    def rows(self) -> Iterator[Row]:
        """Every row that has something in it."""
        for batch in self.batches():
            yield from ((number, cells) for number, line in zip(*batch, strict=True) if any(cells := self.cells(line)))

    def comments(self) -> list[list[str]]:
        """The cells of the comments that the file begins with. Some programs write their header as one."""
        lines = itertools.takewhile(is_remark, itertools.islice(_first_lines(self.path), MOST_SETTINGS))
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
