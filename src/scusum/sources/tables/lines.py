"""The records of a text table, many at a time. A record is a line, unless a quoted cell has line breaks."""

import codecs
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from scusum.errors import ScusumError
from scusum.sources.tables.text import DAMAGED_ARCHIVE, encoding_of, open_text, open_unpacked

LONGEST_LINE, BATCH_CHARACTERS, FIRST_BATCH, LARGEST_BATCH = 1 << 20, 1 << 19, 64, 8192
MOST_LINES_OF_A_CELL = 100
# So many bytes show a file's encoding, and so many of its last show that it is still the same file.
LEAST_BYTES, KEPT_BYTES = 4, 512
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


def _last_line(lines: Sequence[str], first: int, growing: bool) -> int | None:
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
    else:
        if growing and len(lines) < first + MOST_LINES_OF_A_CELL:
            return None
    return first


def _next_size(lines: list[str]) -> int:
    return min(4 * len(lines), LARGEST_BATCH, BATCH_CHARACTERS // max(map(len, lines[-FIRST_BATCH:])) + 1)


def _damaged(path: Path) -> ScusumError:
    return ScusumError(f"{path}: the compressed file is damaged or cut short. Copy it again.")


def _lines(path: Path) -> Iterator[list[str]]:
    try:
        with open_text(path) as file:
            lines = iter(partial(file.readline, LONGEST_LINE), "")
            yield from batched(lines, FIRST_BATCH, _next_size)
    except DAMAGED_ARCHIVE:
        raise _damaged(path) from None
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check the path and its permissions.") from None


class _Records:
    """Lines go in, and their records come out. Blank lines do not, and a record may keep the end of its line."""

    def __init__(self, path: Path, remarks: bool = False) -> None:
        self.path, self.remarks, self.lines, self.number = path, remarks, list[str](), 1

    def add(self, more: list[str]) -> None:
        if max(map(len, more), default=0) >= LONGEST_LINE:
            self.lines += itertools.takewhile(lambda line: len(line) < LONGEST_LINE, more)
            where = f"{self.path}, line {self.number + len(self.lines)}"
            raise ScusumError(f"{where}: is over {LONGEST_LINE:,} characters. Is this a table?")
        self.lines += more

    def taken(self, but: int = 0, growing: bool = False) -> Batch:
        """Those that begin before the last so many lines. Of a `growing` file, only those known to be whole."""
        lines, number, count = self.lines, self.number, len(self.lines) - but
        text = "".join(["\n", *lines[:count]])
        odd = _BLANK_OR_REMARK.search(text) or "\x1a" in text or "\0" in text or not text.endswith("\n")
        if not odd and not ('"' in text and any(line.count('"') % 2 for line in lines[:count])):
            batch, place = Batch(range(number, number + count), lines[:count]), count
        else:
            numbers, records, place = [], [], 0
            while place < count and (last := _last_line(lines, place, growing)) is not None:
                record = "".join(lines[place : last + 1]).strip("\n\x1a\0").replace("\n", " ")
                if record.strip(" \x1a\xa0|\0") and (self.remarks or not is_remark(record)):
                    numbers.append(number + place)
                    records.append(record)
                place = last + 1
            batch = Batch(numbers, records)
        del lines[:place]
        self.number += place
        return batch


def text_batches(path: Path, remarks: bool = False) -> Iterator[Batch]:
    records = _Records(path, remarks)
    try:
        for more in _lines(path):
            records.add(more)
            if len(records.lines) > MOST_LINES_OF_A_CELL:
                yield records.taken(but=MOST_LINES_OF_A_CELL)
    except ScusumError:
        yield records.taken()
        raise
    yield records.taken()


class GrowingText:
    """The records of a file that is being written. It is closed between reads, so that it can be renamed anywhere."""

    def __init__(self, path: Path) -> None:
        self.path, self.records, self.unended = path, _Records(path), ""
        self.size, self.ending, self.replaced = 0, b"", False
        """How many bytes were read, the last of them, and whether those are gone."""
        self.decoder: io.IncrementalNewlineDecoder | None = None
        self.padding, self.finished = b"", False
        """Until its owner says that the file is finished, a line without its end is taken to be half written."""

    def _more_text(self) -> str | None:
        try:
            with open_unpacked(self.path) as file:
                file.seek(self.size - len(self.ending))
                self.replaced = file.read(len(self.ending)) != self.ending
                content = b"" if self.replaced else file.read(LONGEST_LINE)
        except DAMAGED_ARCHIVE:
            raise _damaged(self.path) from None
        except OSError:
            self.replaced = True
            return None
        if self.decoder is None and (len(content) >= LEAST_BYTES or (self.finished and content)):
            encoding = encoding_of(content[:512])
            self.decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)("replace"), True)
            # Some loggers write over their mark of the end, or into room that they have set aside.
            self.padding = b"\0\x1a" if encoding.startswith("utf-8") else b""
        if self.decoder is None or not (content := content.rstrip(self.padding)):
            return None
        self.size, self.ending = self.size + len(content), (self.ending + content[-KEPT_BYTES:])[-KEPT_BYTES:]
        return self.decoder.decode(content)

    def read(self) -> Batch | None:
        """None if nothing is new."""
        text = self._more_text()
        last = text is None
        if last and not (self.finished and not self.replaced and (self.unended or self.records.lines)):
            return None
        *lines, self.unended = (self.unended + ("\n" if text is None else text)).split("\n")
        self.records.add([f"{line}\n" for line in lines] + [self.unended] * (len(self.unended) >= LONGEST_LINE))
        return self.records.taken(growing=not last)
