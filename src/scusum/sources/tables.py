"""Reading sensor tables, a row at a time: CSV, TSV, whitespace tables and .npy."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError, suggest
from scusum.sources.delimited import SAMPLE_ROWS, Delimited, name_key
from scusum.sources.recording import End, Fault, Frame, Recording

MOST_COLUMNS = 4096
_TIME_NAME = re.compile(
    r"(?:t|time|time_?stamp|date|date_?time|ts|elapsed|seconds)(?:_?[(\[]?(s|sec|ms|min|h|utc)[)\]]?)?"
)
_SECONDS = {"ms": 1e-3, "min": 60.0, "h": 3600.0}
_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "-", "?"}

Row = tuple[str, float | None, np.ndarray | str]
"""Where it stands, its time if the table has times, and its values or what is wrong with it."""


def _clock_time(cell: str) -> float | None:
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
            raise ScusumError(f"{path}: has no column '{missing}'. {suggest(missing, self.names)}")
        if len(self.places) != len(wanted):
            raise ScusumError(
                f"{path}: has {len(self.places)} columns of values where {len(wanted)} are expected. Every table needs "
                "the same sensors, with a row for each moment; transpose it if it has a row for each sensor."
            )
        return list(self.places)


def _numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number + 1) for number in range(count))


def _load_array(path: Path) -> np.ndarray:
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
        width = _load_array(path).shape[1]
        layout = Layout(_numbered(width), False, tuple(range(width)))
    else:
        layout = _text_layout(Delimited.sniff(path))
    if not 0 < len(layout.places) <= MOST_COLUMNS:
        raise ScusumError(f"{path}: has {len(layout.places)} columns of values; a table may have 1 to {MOST_COLUMNS}.")
    return layout


def _text_layout(text: Delimited) -> Layout:
    sample = list(itertools.islice(text.rows(), SAMPLE_ROWS))

    def numeric(cells: list[str]) -> list[bool]:
        return [text.number(cell) is not None or _clock_time(cell) is not None for cell in cells if cell]

    # Data starts at the first row that is as numeric as rows usually are; above it are titles, names and units.
    usual = sorted(sum(numeric(cells)) for _, cells in sample)[len(sample) // 2] if sample else 0
    if not usual:
        raise ScusumError(f"{text.path}: has no rows of numbers. Write them without units or thousands separators.")
    start = next(
        place
        for place, (_, cells) in enumerate(sample)
        if len(cells) >= text.width - 1
        and (sum(numeric(cells)) >= usual or (2 * sum(numeric(cells)) >= usual and not _has_words(text, cells)))
    )
    data = [cells for _, cells in sample[start:]]
    used = [place for place in range(text.width) if any(place < len(cells) and cells[place] for cells in data)]
    above = [cells + [""] * text.width for _, cells in sample[:start] if text.delimiter or len(cells) == text.width]
    header = next((cells for cells in above if all(cells[place] for place in used[1:] or used)), None)
    if header is None and start == 0 and data[0][:2] == ["", "0"]:
        # pandas names its columns 0, 1, ... when it is given no names.
        header, start, data = data[0], 1, data[1:]
    # An unnamed column beside named ones is a row number.
    places = [place for place in range(text.width) if header[place]] if header else used

    def column(place: int) -> list[str]:
        return [cells[place] for cells in data if place < len(cells) and cells[place].casefold() not in _MISSING]

    times, unit = [place for place in places if column(place) and _clock_time(column(place)[0]) is not None], 1.0
    for place in places if header and not times else ():
        assert header
        if match := _TIME_NAME.fullmatch(name_key(header[place])):
            values = [value for cell in column(place) if (value := text.number(cell)) is not None]
            if not values and column(place):
                raise ScusumError(
                    f"{text.path}, line {sample[start][0]}: the time '{column(place)[0]}' could be read in more than "
                    "one way. Write times as 2026-01-31 12:00:00, or as seconds."
                )
            # A lone t may be a temperature; a time goes up.
            if values and (len(header[place]) > 1 or values == sorted(values)):
                times, unit = [place], _SECONDS.get(match[1], 1e-3 if values[0] > 1e11 else 1.0)
                break
    places = [place for place in places if place not in times]
    # Beside a full timestamp other dates are no sensors; a bare date needs the time of day that follows it.
    times = times[:2] if times and ":" not in column(times[0])[0] else times[:1]
    names = tuple(header[place] for place in places) if header else _numbered(len(places))
    if len({name_key(name) for name in names}) < len(names):
        raise ScusumError(f"{text.path}: two columns have the same name. Give each sensor its own.")
    return Layout(names, header is not None, tuple(places), tuple(times), unit, sample[start][0], text)


def _has_words(text: Delimited, cells: list[str]) -> bool:
    known = (cell.casefold() in _MISSING or text.number(cell) is not None or _clock_time(cell) for cell in cells)
    return not all(known)


def _rows(path: Path, wanted: Sequence[str] | None) -> Iterator[Row]:
    layout = table_layout(path)
    places = layout.choose(path, wanted)
    names = dict(zip(layout.places, layout.names, strict=True))
    if (text := layout.text) is None:
        for number, row in enumerate(_load_array(path)):
            values = row[places].astype(np.float64)
            yield f"row {number}", None, values if np.isfinite(values).all() else "a value is NaN or infinite"
        return
    for line, cells in text.rows():
        if line < layout.first_line:
            continue
        extra = any(cells[text.width :]) or (text.delimiter is None and len(cells) != text.width)
        problem = f"has {len(cells)} cells where {text.width} are usual" if extra else None
        cells += [""] * (text.width - len(cells))
        time = None
        for place in layout.times:
            part = _clock_time(cells[place]) if ":" in cells[place] else text.number(cells[place])
            part = _clock_time(cells[place]) if part is None else part
            if part is None or not math.isfinite(part):
                time, problem = None, f"'{cells[place][:40]}' is not a time"
                break
            time = (time or 0.0) + part * layout.time_unit
        numbers = [text.number(cells[place]) for place in places]
        for place, value in zip(places, numbers, strict=True):
            if value is None or not math.isfinite(value):
                content = f"holds '{cells[place][:40]}', not a plain number" if cells[place] else "is empty"
                problem = problem or f"column '{names[place]}' {content}"
        yield f"line {line}", time, problem or np.array(numbers, np.float64)


def read_table(recording: Recording, wanted: Sequence[str] | None) -> Iterator[Frame | Fault | End]:
    """Rows without times come one a second, unless the recording states a rate."""
    path = recording.paths[0]
    period, shift, last, found = 1 / (recording.rate or 1.0), None, None, False
    for number, (where, stamp, values) in enumerate(_rows(path, wanted)):
        time = number * period if shift is None or last is None else last + period
        if stamp is not None and recording.rate is None:
            if shift is None or (last is not None and stamp + shift < last):
                shift = time - stamp
            time = stamp + shift
            period = time - last if last is not None and time > last else period
        last = time
        if recording.end is not None and time >= recording.end - 1e-9:
            yield End(recording.end)
            return
        if time >= recording.start - 1e-9:
            found = True
            unread = isinstance(values, str)
            yield Fault(time, f"{where}: {values}", str(path), True) if unread else Frame(time, values, str(path))  # type: ignore[arg-type]
    if found:
        yield End((last or 0.0) + period)
    else:
        yield Fault(recording.start, f"has no rows from {recording.start:g} s on", str(path))
