"""Reading many lines of delimited text at once, with pyarrow.

It only takes over what is plain, and gives to the bit what reading each row would. All else is left to that.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pyarrow
import pyarrow.compute as arrow

from scusum.dates import DAY
from scusum.sources.tables.blocks import Block
from scusum.sources.tables.clock import RowClock
from scusum.sources.tables.delimited import Delimited
from scusum.sources.tables.layout import Layout, Sensor
from scusum.sources.tables.lines import Batch

_NUMBER = r"^[-+]?\d+(?:{}\d+)?(?:[eE][-+]?\d{{1,3}})?$"
_STAMP = r"^(?P<hour>[^:]*):(?P<minute>[0-5]\d):(?P<second>[0-5]\d(?:\.\d+)?)(?P<rest>(?:[ Z+-].*)?)$"
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d.*")
_ISO_HOUR = re.compile(r"\d{4}-\d\d-\d\d[ T](?!24)\d\d:00:00(Z|[-+]\d\d(:?\d\d)?)?")
_UNZONED_HOUR = re.compile(r".*:00:00( [AaPp][Mm])?")


def _array(column: Any) -> np.ndarray:
    return np.array(column.to_numpy(zero_copy_only=False))


def _each(cells: Any, read: Callable[[str], float | None]) -> np.ndarray:
    """Equal cells are read once. None becomes NaN."""
    coded = cells.dictionary_encode()
    return np.array(list(map(read, coded.dictionary.to_pylist())), float)[_array(coded.indices)]


def _numbers(cells: Any, sheet: Delimited) -> np.ndarray:
    if not sheet.decimal_comma:
        with suppress(pyarrow.ArrowInvalid):
            return _array(cells.cast(pyarrow.float64()))
    plain = arrow.match_substring_regex(cells, _NUMBER.format("," if sheet.decimal_comma else r"\."))
    cells = arrow.replace_substring(cells, ",", ".") if sheet.decimal_comma else cells
    return _array((arrow.if_else(plain, cells, None) if plain.false_count else cells).cast(pyarrow.float64()))


def _stamps(cells: Any, clock: RowClock) -> np.ndarray:
    """pyarrow reads ISO 8601. In other spellings the clock reads each hour once, and the rest is added to that."""
    first, lengths = cells[0].as_py() if len(cells) else "", _array(arrow.binary_length(cells))
    if len(clock.places) == 1 and not clock.pattern and _ISO.fullmatch(first) and (lengths == len(first)).all():
        with suppress(pyarrow.ArrowInvalid):
            moments = cells.cast(pyarrow.timestamp("us", "UTC" if clock.zoned else None))
            return _array(moments.cast(pyarrow.int64())) / 1e6
    times, parts = np.full(len(cells), np.nan), arrow.extract_regex(cells, _STAMP)
    if parts.null_count == len(cells) or (clock.pattern and not re.fullmatch("[^:]*:%M:%S[^f]*", clock.pattern)):
        return times
    hour, minute, second, rest = parts.drop_null().flatten()
    hours = arrow.binary_join_element_wise(hour, rest, ":00:00").dictionary_encode()
    texts, which = hours.dictionary.to_pylist(), _array(hours.indices)
    starts = np.array(list(map(clock.parse, texts)), float)[which]
    minutes, seconds = 60 * _array(minute.cast(pyarrow.float64())), _array(second.cast(pyarrow.float64()))
    found = starts + minutes + seconds
    if (fractional := _array(arrow.binary_length(second)) > 2).any():
        # Fractions are rounded as read_stamp does it: ISO 8601 to microseconds, and others within their day.
        iso, unzoned = (
            np.array([bool(form.fullmatch(text)) and not clock.pattern for text in texts])[which]
            for form in (_ISO_HOUR, _UNZONED_HOUR)
        )
        micros = np.rint(1e6 * _array(arrow.utf8_slice_codeunits(second, 0, 9).cast(pyarrow.float64())))
        found[fractional] = np.select(
            [iso & (len(clock.places) == 1), unzoned],
            [((starts + minutes) * 1e6 + micros) / 1e6, starts - starts % DAY + (starts % DAY + minutes + seconds)],
            np.nan,
        )[fractional]
    times[_array(parts.is_valid())] = found
    return times


def _completed(values: np.ndarray, cells: Any, read: Callable[[str], float | None]) -> np.ndarray:
    if (left := ~np.isfinite(values)).any():
        values[left] = _each(cells.filter(left), read)
    return values


def plain_rows(batch: Batch, layout: Layout, sensors: Sequence[Sensor]) -> tuple[Block, np.ndarray]:
    """A row for each record, and the places of those that are still to be read."""
    sheet, clock, block = layout.sheet, layout.clock, Block.of(batch.numbers, len(sensors))
    assert isinstance(sheet, Delimited)
    lines, mark = pyarrow.array(batch.records, pyarrow.string()), sheet.delimiter
    rows = arrow.split_pattern(lines, mark) if mark else arrow.utf8_split_whitespace(arrow.utf8_trim_whitespace(lines))
    plain = _array(rows.value_lengths()) == sheet.width
    if quoted := '"' in "".join(batch.records):
        between = f"\\x{ord(mark):02x}" if mark else r"\s"
        cell = f'(?:[^"{between}]*| *"[^"{between}]*")'
        plain &= _array(arrow.match_substring_regex(lines, f"^{cell}(?:{between}{cell})*\\n?$"))
    places = np.flatnonzero(plain)
    firsts, good = _array(rows.offsets)[places], np.ones(len(places), bool)

    def column(place: int) -> Any:
        cells = arrow.utf8_trim_whitespace(rows.values.take(firsts + place))
        return arrow.utf8_trim_whitespace(arrow.utf8_trim(cells, '"')) if quoted else cells

    for number, sensor in enumerate(sensors):
        cells = column(sensor.place)
        values = _completed(_numbers(cells, sheet), cells, partial(sensor.spelling.value, sheet=sheet))
        block.values[places, number] = values
        good &= np.isfinite(values)
        # A line from above the data may come again, with numbers in it.
        if not number and (again := [row[sensor.place] for row in layout.above if len(row) == sheet.width]):
            good &= ~_array(arrow.is_in(cells, pyarrow.array(again)))
    if clock:
        parts = list(map(column, clock.places))
        cells = arrow.binary_join_element_wise(*parts, " ") if parts[1:] else parts[0]
        times = _numbers(cells, sheet) / clock.per_second if clock.per_second else _stamps(cells, clock)
        block.times[places] = times = _completed(times, cells, clock.parse)
        good &= np.isfinite(times)
    plain[places] = good
    return block, np.flatnonzero(~plain)
