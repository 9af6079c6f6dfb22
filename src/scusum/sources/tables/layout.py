"""Working out what a table's columns are: names, times and values."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError, suggest
from scusum.sources.tables.delimited import SAMPLE_ROWS, Delimited, name_key
from scusum.sources.text import UNDECODABLE

MOST_COLUMNS = 4096
_TIME_NAME = re.compile(
    r"(?:t|time|time_?stamp|date|date_?time|ts|elapsed|seconds)(?:_?[(\[]?(s|sec|ms|min|h|utc)[)\]]?)?"
)
_SECONDS = {"ms": 1e-3, "min": 60.0, "h": 3600.0}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "?"}


def clock_time(cell: str) -> float | None:
    """Seconds, from a date or time of day whose reading is beyond doubt."""
    if match := re.fullmatch(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?", cell):
        return int(match[1]) * 3600 + int(match[2]) * 60 + float((match[3] or "0").replace(",", "."))
    cell = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell))
    try:
        moment = datetime.fromisoformat(cell) if cell[4:5] == "-" else None
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() if moment else None


@dataclass(frozen=True)
class Layout:
    """What a table's columns are."""

    names: tuple[str, ...]
    """Of the value columns; numbered from 1 if the table has no header."""
    named: bool
    places: tuple[int, ...]
    times: tuple[int, ...] = ()
    """The time column, or a date and a time column, which add up."""
    time_unit: float = 1.0
    first_line: int = 0
    text: Delimited | None = None

    def choose(self, path: Path, wanted: Sequence[str] | None) -> list[int]:
        """Where the wanted columns are: by name, or by position when either side has no names."""
        if wanted is None:
            return list(self.places)
        places = {name_key(name): place for name, place in zip(self.names, self.places, strict=True)}
        if self.named and all(name_key(name) in places for name in wanted):
            return [places[name_key(name)] for name in wanted]
        if self.named and tuple(wanted) != _numbered(len(wanted)):
            missing = next(name for name in wanted if name_key(name) not in places)
            legacy = any(UNDECODABLE in name for name in (missing, *self.names))
            remedy = "Save the tables as UTF-8." if legacy else suggest(missing, self.names)
            raise ScusumError(f"{path}: has no column '{missing}'. {remedy}")
        if len(self.places) != len(wanted):
            raise ScusumError(
                f"{path}: has {len(self.places)} columns of values where {len(wanted)} are expected. Every table needs "
                "the same sensors, with a row for each moment; transpose it if it has a row for each sensor."
            )
        return list(self.places)


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number + 1) for number in range(count))


def load_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        raise ScusumError(
            f"{path}: is cut short or holds Python objects. Save a plain array with numpy.save."
        ) from None
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise ScusumError(f"{path}: holds {array.dtype} of shape {array.shape}. Save numbers as (rows, sensors).")
    return array.reshape(len(array), -1)


def table_layout(path: Path) -> Layout:
    try:
        with path.open("rb") as file:
            binary = file.read(6) == b"\x93NUMPY"
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check its permissions.") from None
    if binary:
        width = load_array(path).shape[1]
        layout = Layout(_numbered(width), False, tuple(range(width)))
    else:
        layout = _text_layout(Delimited.sniff(path))
    if not 0 < len(layout.places) <= MOST_COLUMNS:
        raise ScusumError(f"{path}: has {len(layout.places)} columns of values; a table may have 1 to {MOST_COLUMNS}.")
    return layout


def _first_data_row(text: Delimited, sample: Sequence[list[str]]) -> int:
    """Above it are titles, names and units."""
    counts = [sum(text.number(cell) is not None or clock_time(cell) is not None for cell in cells) for cells in sample]
    if not (usual := sorted(counts)[len(counts) // 2] if counts else 0):
        raise ScusumError(f"{text.path}: has no rows of numbers. Write them without units or thousands separators.")
    start = next(place for place, count in enumerate(counts) if count >= usual)
    # The first rows may have bad cells. They are data, to be reported, unless they are a header with numbers in it.
    while start and counts[start - 1] and len(cells := sample[start - 1]) == text.width:
        is_title = counts[start - 1] == 1 and not all(cells) and text.number(cells[0]) is None and ":" not in cells[0]
        if is_title or any(_TIME_NAME.fullmatch(name_key(cell)) for cell in cells):
            break
        start -= 1
    return start


def _time_columns(text: Delimited, columns: dict[int, list[str]], header: list[str] | None) -> tuple[list[int], float]:
    """The places of the columns that hold times, and the seconds in their unit."""
    if dated := [place for place, cells in columns.items() if cells and clock_time(cells[0]) is not None]:
        return dated, 1.0
    for place, cells in columns.items():
        if not (header and cells and (match := _TIME_NAME.fullmatch(name_key(header[place])))):
            continue
        values = [value for cell in cells if (value := text.number(cell)) is not None]
        # A lone t may be a temperature; a time goes up.
        if len(header[place]) == 1 and values != sorted(values):
            continue
        # Spreadsheets save a time as days since 1900, whose steps are no round fractions.
        step = 1000 * (values[1] - values[0]) if len(values) > 1 else 0
        if not values or (not match[1] and 30_000 < values[0] < 60_000 and abs(step - round(step)) > 0.005):
            raise ScusumError(
                f"{text.path}: the time '{cells[0]}' cannot be read without guessing. "
                "Write times as 2026-01-31 12:00:00, or as seconds in a column named time_s."
            )
        return [place], _SECONDS.get(match[1], 1e-3 if values[0] > 1e11 else 1.0)
    return [], 1.0


def _text_layout(text: Delimited) -> Layout:
    numbered = list(itertools.islice(text.rows(), SAMPLE_ROWS))
    sample = [cells for _, cells in numbered]
    start = _first_data_row(text, sample)
    # pandas names its columns 0, 1, ... when it is given no names.
    start += len(sample) > 1 and start == 0 and sample[0][:2] == ["", "0"]
    columns = {
        place: [cells[place] for cells in sample[start:] if place < len(cells) and cells[place].lower() not in _MISSING]
        for place in range(text.width)
    }
    used = [place for place, cells in columns.items() if cells]
    above = [cells + [""] * text.width for cells in sample[:start] if text.delimiter or len(cells) == text.width]
    header = next((cells for cells in above if all(cells[place] for place in used[1:] or used)), None)
    # An unnamed column beside named ones is a row number.
    columns = {place: cells for place, cells in columns.items() if (header[place] if header else cells)}

    times, unit = _time_columns(text, columns, header)
    places = [place for place in columns if place not in times]
    # Beside a full timestamp other dates are no sensors; a bare date needs the time of day that follows it.
    times = times[:2] if times and ":" not in columns[times[0]][0] else times[:1]
    names = tuple(header[place] for place in places) if header else _numbered(len(places))
    if len({name_key(name) for name in names}) < len(names):
        raise ScusumError(f"{text.path}: two columns have the same name. Give each sensor its own.")
    return Layout(names, header is not None, tuple(places), tuple(times), unit, numbered[start][0], text)
