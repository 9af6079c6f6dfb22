"""The records of a text table, many at a time. A record is a line, unless a quoted cell has line breaks."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from scusum.errors import ScusumError
from scusum.sources.tables.text import DAMAGED_ARCHIVE, open_text

LONGEST_LINE, BATCH_CHARACTERS, FIRST_BATCH, LARGEST_BATCH = 1 << 20, 1 << 19, 64, 8192
MOST_LINES_OF_A_CELL = 100
_BLANK_OR_REMARK = re.compile(r'\n(?:[ \xa0|]*\n|#|"?sep=)')
_QUOTED = r'(?:[^"]|"")*+'
_OPEN_CELL = re.compile(rf'(?:^|[,;\t| ])"{_QUOTED}$')
_CLOSED_CELL = re.compile(rf'{_QUOTED}"(?=[,;\t| \n]|$)')
Item = TypeVar("Item")


class Batch(NamedTuple):
    numbers: Sequence[int]
    """Of the line on which each record begins."""
    records: Sequence[Any]


def batched(
    items: Iterable[Item], size: int, resize: Callable[[list[Item]], int] | None = None
) -> Iterator[list[Item]]:
    """What came before a failure to read on is given first."""
    remaining = iter(items)
    while True:
        batch: list[Item] = []
        try:
            batch.extend(itertools.islice(remaining, size))
        except Exception:
            yield from filter(None, [batch])
            raise
        if not batch:
            return
        size = resize(batch) if resize else size
        yield batch


def is_remark(line: str) -> bool:
    """A comment, or the line with which spreadsheets declare the delimiter."""
    return line[:1] == "#" or (len(line) < 8 and bool(re.fullmatch(r'"?sep=.?"?', line)))


def _shape(line: str) -> tuple[object, ...]:
    return re.sub(r"\d", "0", line[:1]), *map(line.count, ",;\t|")


def _last_line(lines: Sequence[str], first: int) -> int:
    """Of the record that begins here. A stray quote, as in a row that was cut short, must not swallow other rows."""
    if not lines[first].count('"') % 2 or not _OPEN_CELL.search(lines[first]) or is_remark(lines[first]):
        return first
    for place in range(first + 1, min(first + MOST_LINES_OF_A_CELL, len(lines))):
        line = lines[place]
        if _shape(line) == _shape(lines[first]) and any(_shape(line)[1:]):
            break
        if (closed := _CLOSED_CELL.match(line)) and not line[closed.end() :].count('"') % 2:
            return place
        if not closed and '"' in line.replace('""', ""):
            break
    return first


def _next_size(lines: list[str]) -> int:
    return min(4 * len(lines), LARGEST_BATCH, BATCH_CHARACTERS // max(map(len, lines[-FIRST_BATCH:])) + 1)


def _lines(path: Path) -> Iterator[list[str]]:
    try:
        with open_text(path) as file:
            lines = iter(partial(file.readline, LONGEST_LINE), "")
            yield from batched(lines, FIRST_BATCH, _next_size)
    except DAMAGED_ARCHIVE:
        raise ScusumError(f"{path}: the compressed file is damaged or cut short. Copy it again.") from None
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None


def text_batches(path: Path, remarks: bool = False) -> Iterator[Batch]:
    """Without blank lines. A record may keep the end of its line."""
    lines: list[str] = []
    number = 1

    def taken(count: int) -> Batch:
        """The records that begin in so many lines."""
        nonlocal number
        text = "".join(["\n", *lines[:count]])
        odd = _BLANK_OR_REMARK.search(text) or "\x1a" in text or "\0" in text or not text.endswith("\n")
        if not odd and not ('"' in text and any(line.count('"') % 2 for line in lines[:count])):
            batch, place = Batch(range(number, number + count), lines[:count]), count
        else:
            numbers, records, place = [], [], 0
            while place < count:
                last = _last_line(lines, place)
                record = "".join(lines[place : last + 1]).strip("\n\x1a\0").replace("\n", " ")
                if record.strip(" \x1a\xa0|\0") and (remarks or not is_remark(record)):
                    numbers.append(number + place)
                    records.append(record)
                place = last + 1
            batch = Batch(numbers, records)
        del lines[:place]
        number += place
        return batch

    try:
        for more in _lines(path):
            if max(map(len, more), default=0) == LONGEST_LINE:
                lines += itertools.takewhile(lambda line: len(line) < LONGEST_LINE, more)
                where = f"{path}, line {number + len(lines)}"
                raise ScusumError(f"{where}: is over {LONGEST_LINE:,} characters. Is this a table?")
            lines += more
            if len(lines) > MOST_LINES_OF_A_CELL:
                yield taken(len(lines) - MOST_LINES_OF_A_CELL)
    except ScusumError:
        yield taken(len(lines))
        raise
    yield taken(len(lines))
