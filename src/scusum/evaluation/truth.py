"""The truth file: a table of known changes."""

import difflib
import math
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from scusum.dates import Date, read_any_stamp, read_stamp
from scusum.durations import parse_seconds
from scusum.errors import ScusumError, suggest
from scusum.site.schema import Site
from scusum.sources.tables.delimited import Delimited, name_key
from scusum.sources.tables.text import UNDECODABLE

_COLUMNS = {"stream": "stream", "time": "time", "index": "index", "end": "end", "change": "change"}
_COLUMNS |= {"camera": "stream", "start": "time", "onset": "time", "onset_time": "time", "onset_index": "index"}
_DATES = ("wall_time", "onset_wall_time", "timestamp", "datetime")
_COLUMNS |= {"end_time": "end", "end_wall_time": "end"} | dict.fromkeys(_DATES, "time")


@dataclass(frozen=True)
class TruthRow:
    where: str
    stream: str
    time: float | Date | None
    index: int | None
    end: float | Date
    change: str | None


def read_truth(path: Path, site: Site) -> list[TruthRow]:
    table = Delimited.sniff(path)
    rows = table.rows()
    # Anything above the header is a title.
    found = next((row for row in rows if "stream" in (_COLUMNS.get(name_key(cell)) for cell in row[1])), None)
    if found is None:
        raise ScusumError(f"{path}: has no header with a 'stream' column. Start it with: stream,time,change")
    line, header = found
    columns = [_COLUMNS.get(name_key(cell)) for cell in header]
    keys = list(map(name_key, header))
    if any(column in ("time", "index") and key not in _DATES for key, column in zip(keys, columns, strict=True)):
        # Beside a time or an index, a column of dates is the user's own.
        columns = [None if key in _DATES else column for key, column in zip(keys, columns, strict=True)]
    for cell in header:
        # Other columns are the user's own, unless they look like a slip for one that is missing.
        absent = [name for name, column in _COLUMNS.items() if column not in columns]
        if name_key(cell) not in _COLUMNS and difflib.get_close_matches(name_key(cell), absent, cutoff=0.75):
            raise ScusumError(f"{path}, line {line}: '{cell}' is not a truth column. {suggest(cell, absent)}")
    if not {"time", "index"}.intersection(columns):
        raise ScusumError(f"{path}, line {line}: needs a 'time' column (seconds) or an 'index' column (observations).")

    truth = []
    for line, cells in rows:
        where = f"{path}, line {line}"
        if any(cells[len(header) :]):
            raise ScusumError(f"{where}: has more cells than the header. Put quotes around a cell that holds a comma.")
        row = {column: unicodedata.normalize("NFC", cell) for column, cell in zip(columns, cells, strict=False) if cell}
        try:
            if known := _known_change(where, row, table, site):
                truth.append(known)
        except ValueError as error:
            raise ScusumError(f"{where}: {error}") from None
    return truth


def _known_change(where: str, row: dict[str | None, str], table: Delimited, site: Site) -> TruthRow | None:
    stream = row.get("stream", "")
    if UNDECODABLE in stream + row.get("change", ""):
        raise ValueError("is not UTF-8 or UTF-16 text. Save the file as UTF-8.")
    # The apostrophe is how trace.csv keeps a name such as =1+1 from being a formula.
    stream = stream if stream in site.streams else stream.removeprefix("'")
    if stream not in site.streams:
        raise ValueError(f"the site has no stream '{stream}'. {suggest(stream, site.streams)}")

    def number(column: str) -> float | None:
        if column not in row:
            return None
        value = table.number(row[column])
        value = parse_seconds(row[column]) if value is None else value
        if not 0 <= value < math.inf or (column == "index" and value % 1):
            raise ValueError(f"the {column} '{row[column]}' is not possible. Count from the stream's start, from 0.")
        return value

    def moment(column: str) -> float | Date | None:
        text = row.get(column, "")
        if table.number(text) is not None or not (stamp := read_any_stamp(text)) or not stamp.year:
            return number(column)
        if (read_stamp(text, "month-first") or stamp) != stamp and "." not in text[:3]:
            raise ValueError(f"'{text}' could be day-first or month-first. Write it as 2026-01-31 12:00:00.")
        return Date(stamp.seconds, stamp.zoned)

    time, index, end = moment("time"), number("index"), moment("end")
    if time is None and index is None:
        if "change" in row or "end" in row:
            raise ValueError("the change has no time. Give one, or leave all but the stream empty.")
        return None
    first, last = (each.seconds if isinstance(each, Date) else each for each in (time, end))
    if last is not None and last <= (first or 0) and isinstance(time, Date) == isinstance(end, Date):
        raise ValueError("the end must come after the time.")
    change = row.get("change")
    change = next((name for name in (*site.regimes, "unknown") if name_key(name) == name_key(change or "")), change)
    return TruthRow(where, stream, time, None if index is None else int(index), end or math.inf, change)
