"""Rows of text cells from any kind of table file: delimited text, Parquet or a workbook."""

import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from datetime import date, time, timedelta
from pathlib import Path
from typing import Any, Protocol

from scusum.errors import ScusumError, some
from scusum.sources.tables.delimited import Delimited, Row
from scusum.sources.tables.lines import Batch, batched
from scusum.sources.tables.time_names import UNITS

PARQUET_START, ZIP_START, OLD_WORKBOOK_START = b"PAR1", b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
WORKBOOK_ENDINGS = {"xlsx", "xlsm", "xlsb", "xls", "ods"}
BATCH_CELLS = 200_000


class Sheet(Protocol):
    @property
    def path(self) -> Path: ...

    @property
    def width(self) -> int: ...

    @property
    def row_word(self) -> str:
        """What messages call a row."""

    @property
    def settings(self) -> int:
        """How many records are known to come before the rows."""

    def batches(self) -> Iterator[Batch]:
        """Numbered rows that are not yet split into cells, and so are cheap to pass over."""

    def cells(self, record: Any) -> list[str]: ...

    def rows(self) -> Iterator[Row]: ...

    def comments(self) -> list[list[str]]: ...

    def number(self, cell: str) -> float | None: ...


class Seconds(str):
    """A cell that the file itself types as a duration."""


def _text(value: Any) -> str:
    if isinstance(value, Seconds):
        return value
    if isinstance(value, float):
        return "" if value != value else str(int(value)) if value.is_integer() and abs(value) < 1e15 else repr(value)
    if isinstance(value, timedelta):
        return Seconds(value.total_seconds())
    return "" if value is None else value.isoformat() if isinstance(value, date | time) else str(value).strip()


class _Typed:
    """Its values are turned into text, so that one set of rules reads every kind of table."""

    row_word = "row"
    width = settings = 0

    def __init__(self, path: Path) -> None:
        self.path = path

    @contextmanager
    def _reading(self, kind: str) -> Iterator[None]:
        try:
            yield
        except ScusumError:
            raise
        except Exception:
            # Neither library has one class for all that a damaged file can raise.
            raise ScusumError(
                f"{self.path}: cannot be read as {kind}: it is damaged, cut short or protected. Export it again."
            ) from None

    def records(self) -> Iterator[tuple[int, Sequence[Any]]]:
        raise NotImplementedError

    def batches(self) -> Iterator[Batch]:
        size = BATCH_CELLS // 16 // max(self.width, 1) + 1
        return (Batch(*zip(*each, strict=True)) for each in batched(self.records(), size))

    def cells(self, record: Sequence[Any]) -> list[str]:
        return list(map(_text, record))

    def rows(self) -> Iterator[Row]:
        return ((number, cells) for number, record in self.records() if any(cells := self.cells(record)))

    def comments(self) -> list[list[str]]:
        return []

    def number(self, cell: str) -> float | None:
        try:
            return None if "_" in cell else float(cell)
        except ValueError:
            return None


class Parquet(_Typed):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.width = len(next(self.records())[1])

    def records(self) -> Iterator[tuple[int, Sequence[Any]]]:
        import pyarrow
        import pyarrow.parquet

        def values(column: Any) -> list[Any]:
            # Python's own times cannot hold nanoseconds, so none is made, nor a list or record that may hold one.
            kind, types = column.type, pyarrow.types
            if types.is_nested(kind):
                return [None] * len(column)
            if types.is_duration(kind):
                counts = column.cast(pyarrow.int64()).to_pylist()
                return [None if each is None else Seconds(each / UNITS[kind.unit]) for each in counts]
            if types.is_timestamp(kind) and kind.tz:
                # It is stored in UTC. Spelling it in its zone fails where pyarrow does not know that zone.
                return [each and f"{each}Z" for each in values(column.cast(pyarrow.timestamp(kind.unit)))]
            timed = types.is_timestamp(kind) or types.is_time(kind)
            return list((column.cast(pyarrow.string()) if timed else column).to_pylist())

        with self._reading("Parquet"), self.path.open("rb") as file:
            # Without these two, a whole row group would be read at once.
            table = pyarrow.parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False)
            yield 0, (names := table.schema_arrow.names)
            batches = table.iter_batches(max(BATCH_CELLS // len(names), 1), use_threads=False)
            yield from enumerate((row for batch in batches for row in zip(*map(values, batch), strict=True)), 1)


class Workbook(_Typed):
    """The visible sheet with the most cells. It is held in memory, which the format bounds at a million rows."""

    def __init__(self, path: Path) -> None:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

        super().__init__(path)
        with self._reading("a workbook"), path.open("rb") as file:
            book = CalamineWorkbook.from_filelike(file)
            tables = [each for each in book.sheets_metadata if each.typ == SheetTypeEnum.WorkSheet]
            self.names = [each.name for each in tables if each.visible == SheetVisibleEnum.Visible]
            self.hidden = [each.name for each in tables if each.name not in self.names]
            sheets = map(book.get_sheet_by_name, self.names)
            largest = max(sheets, key=lambda each: each.width * each.height, default=None)
        if largest is None or not largest.height:
            if self.hidden:
                raise ScusumError(
                    f"{path}: no visible sheet holds a table. Unhide the one with the data: {some(self.hidden)}."
                )
            raise ScusumError(f"{path}: the workbook is empty. Remove it, or export it again.")
        self.sheet, self.width = largest, largest.width

    def records(self) -> Iterator[tuple[int, Sequence[Any]]]:
        with self._reading("a workbook"):
            yield from enumerate(self.sheet.iter_rows(), 1)


class InMemory(_Typed):
    """A table that a Python program hands over. `row` gives the values of a row by its number from 0."""

    def __init__(self, label: str, names: Sequence[str], count: int, row: Callable[[int], Sequence[Any]]) -> None:
        super().__init__(Path(label))
        self.names, self.count, self.row, self.width = names, count, row, len(names)

    def records(self) -> Iterator[tuple[int, Any]]:
        return enumerate(range(-1, self.count))

    def cells(self, record: Any) -> list[str]:
        return super().cells(self.names if record < 0 else self.row(record))


def is_typed(path: Path, head: bytes) -> bool:
    """Whether a file with this beginning is Parquet or a workbook."""
    if path.suffix[1:].lower() in WORKBOOK_ENDINGS:
        return head.startswith((ZIP_START, OLD_WORKBOOK_START))
    if not head.startswith(ZIP_START):
        return head.startswith(PARQUET_START)
    try:
        with zipfile.ZipFile(path) as archive:
            return "xl/workbook.xml" in archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return False


def open_sheet(path: Path, head: bytes) -> Sheet:
    if is_typed(path, head):
        return Parquet(path) if head.startswith(PARQUET_START) else Workbook(path)
    if head.startswith(ZIP_START):
        raise ScusumError(f"{path}: is a zip archive. Unpack it, and give the files in it.")
    return Delimited.sniff(path)
