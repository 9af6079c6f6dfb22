"""The one conversion of what Python users hand over. Tables in memory follow the rules of tables in files."""

import math
import warnings
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from scusum.errors import ScusumError, some, suggest
from scusum.sources.in_memory.containers import Fields, array_of, columns_of, fields_of, holds_items, time_index
from scusum.sources.recording import TableHints
from scusum.sources.tables.cells import SWITCHES, is_missing
from scusum.sources.tables.delimited import name_key
from scusum.sources.tables.inference import sheet_layout
from scusum.sources.tables.layout import Layout, numbered
from scusum.sources.tables.order import SHUFFLED_SHARE
from scusum.sources.tables.sheets import InMemory
from scusum.sources.tables.watched_values import LEAST_SHARE

Names = tuple[str, ...]
_INDEX = "time of the index"


class Batch(NamedTuple):
    values: np.ndarray
    """Finite or NaN, with the observations along the first axis. They are float64, but for pictures in uint8."""
    columns: Names | None
    """Those that were asked for if they were found by name, and else the table's own. None if it has none."""


def require_names(what: str, given: object, example: str) -> None:
    """For arguments that hold something for each name."""
    if not hasattr(given, "keys"):
        raise ScusumError(f"{what}: is a {type(given).__name__}. Give a dict by name, such as {example}.")


def as_batch(
    what: str, data: Any, columns: Names | None = None, width: int | None = None, partial: bool = False
) -> Batch:
    """Observations in time order. `what` begins each message.

    Named columns are matched with `columns`. If either has no names, they are taken by position, and all of them if
    there are just `width`. Otherwise those that are no sensors are left out. Rows that may be `partial` have NaN for
    an absent sensor.
    """
    fields = columns_of(data)
    data = list(data) if fields is None and holds_items(data) else data
    if fields is None and isinstance(data, list) and data and fields_of(data[0]) is not None:
        fields = _transposed(what, data)
    if fields is None and time_index(data) is not None and data.dtype != object:
        # A Series is one sensor, whatever it is called.
        fields = [(None, data)]
    if fields is None:
        array = array_of(what, data)
        if array.ndim == 1 and array.dtype == object:
            array = array_of(what, array.tolist())
        if not array.ndim:
            raise ScusumError(f"{what}: is a {type(data).__name__}. Give an array or a table of observations.")
        array = array[:, None] if array.ndim == 1 else array
        return Batch(_numbers(what, array, columns, "row", partial), None)

    table, index = _table(what, fields, 1), time_index(data)
    if not table or not len(next(iter(table.values()))):
        raise ScusumError(f"{what}: the table is empty. Give a row for each moment and a column for each sensor.")
    layout = _layout(what, table if index is None else table | {_INDEX: index})
    named = fields[0][0] is not None
    names = _matched(what, table, columns) if named else tuple(table)
    if names is None:
        names = columns = _sensors(what, table, layout, width or (len(columns) if columns else None))
    values = _stacked(what, table, names, "row", partial)
    if layout.clock and not any(name in names for place, name in enumerate(table) if place in layout.clock.places):
        values = values[_time_order(what, layout)]
    return Batch(values, columns if named else None)


def as_observation(what: str, data: Any, columns: Names | None, shape: tuple[int, ...], partial: bool = False) -> Batch:
    """One observation of this shape, as a batch."""
    fields, axes = fields_of(data), 0
    if fields is None and (fields := columns_of(data)) is not None:
        axes = 1
    if fields is None:
        array = array_of(what, data)
        array = array.reshape(1, 1) if not array.ndim else array if array.shape == (1, *shape) else array[None]
        return Batch(_numbers(what, array, columns, "", partial), None)
    named = bool(fields) and fields[0][0] is not None
    if named and columns and columns != numbered(len(columns)):
        # What else a row holds, such as a list of tags, is not looked at.
        wanted = set(map(name_key, columns))
        given = {name_key(_name(label)) for label, _ in fields}
        if wanted <= given or (partial and wanted & given):
            fields = [(label, value) for label, value in fields if name_key(_name(label)) in wanted]
            fields += [(name, [math.nan]) for name in columns if name_key(name) not in given]
    table = _table(what, fields, axes)
    if (count := len(next(iter(table.values()), ()))) != 1:
        raise ScusumError(f"{what}: has {count} rows. Give one observation for each tick.")
    names = _matched(what, table, columns) if named else tuple(table)
    if names is None:
        whole = len(table) == shape[0]
        names = columns = tuple(table) if whole else _sensors(what, table, _layout(what, table), shape[0])
    # A Series may be labelled by times or positions, which differ from tick to tick.
    lasting = named and all(isinstance(label, str | tuple) for label, _ in fields)
    return Batch(_stacked(what, table, names, "", partial), columns if lasting else None)


def as_batches(samples: Mapping[str, Any], partial: bool = False) -> tuple[dict[str, np.ndarray], Names | None]:
    """Several regimes' observations, and their columns. The first with names decides which are sensors."""
    require_names("samples", samples, "{'calm': rows}")
    arrays: dict[str, np.ndarray] = {}
    columns = width = None
    for name, data in samples.items():
        arrays[name], own = as_batch(f"regime '{name}'", data, columns, width, partial)
        columns, width = own or columns, width or arrays[name].shape[1]
    return arrays, columns


def _name(label: object) -> str:
    return " ".join(filter(None, map(str, label))) if isinstance(label, tuple) else str(label).strip()


def _transposed(what: str, rows: Sequence[Any]) -> Fields:
    """The columns of labelled rows. A row that lacks a label has a missing value there."""
    labels: dict[tuple[object, int], Any] = {}
    columns: dict[tuple[object, int], list[Any]] = {}
    for number, row in enumerate(rows):
        if (fields := fields_of(row)) is None:
            raise ScusumError(f"{what}: row {number} has no names, and row 0 has. Give all rows in one form.")
        seen: dict[object, int] = {}
        for label, value in fields:
            own = label if label is None else name_key(_name(label))
            seen[own] = seen.get(own, 0) + 1
            if (key := (own, seen[own])) not in columns:
                labels[key], columns[key] = label, [None] * len(rows)
            columns[key][number] = value
    return [(labels[key], column) for key, column in columns.items()]


def _table(what: str, fields: Fields, axes: int) -> dict[str, np.ndarray]:
    """Columns by name. With no `axes`, the fields are the values of one row."""
    table: dict[str, np.ndarray] = {}
    keys: set[str] = set()
    for place, (label, values) in enumerate(fields):
        name = str(place + 1) if label is None else _name(label)
        if name_key(name) in keys:
            raise ScusumError(f"{what}: two columns are named '{name}'. Give each sensor its own name.")
        keys.add(name_key(name))
        column = array_of(f"{what}, column '{name}'", values)
        if not axes and column.size == 1:
            column = column.reshape(1)
        elif column.ndim == 2 and column.shape[1] == 1:
            column = column[:, 0]
        if column.ndim != 1 or (not axes and len(column) != 1):
            wanted = "a value for each row" if axes else "one value"
            raise ScusumError(f"{what}: column '{name}' has shape {column.shape}. Give {wanted} in each column.")
        if len(column) != len(first := next(iter(table.values()), column)):
            raise ScusumError(f"{what}: column '{name}' has {len(column)} rows, and the first has {len(first)}.")
        table[name] = column
    return table


def _cell(value: Any) -> Any:
    """As a plain Python value."""
    if value is np.ma.masked:
        return None
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.kind}8[us]").item()
    return value.item() if isinstance(value, np.generic) else value


def _layout(what: str, table: Mapping[str, np.ndarray]) -> Layout:
    def row(number: int) -> list[Any]:
        return [_cell(column[number]) for column in table.values()]

    layout = sheet_layout(InMemory(what, list(table), len(next(iter(table.values()))), row), TableHints())
    if layout.name_places:
        raise ScusumError(
            f"{what}: column '{list(table)[layout.name_places[0]]}' seems to say which sensor each row is of. "
            "Pivot the table to a column for each sensor, or drop that column."
        )
    return layout


def _matched(what: str, table: Mapping[str, np.ndarray], columns: Names | None) -> Names | None:
    """The table's own spelling of the wanted names. None if those are only positions."""
    known = {name_key(name): name for name in table}
    if (absent := next((name for name in columns or () if name_key(name) not in known), None)) is None:
        return tuple(known[name_key(name)] for name in columns) if columns else None
    if columns == numbered(len(columns or ())):
        return None
    others = [name for name in table if name_key(name) not in map(name_key, columns or ())]
    remedy = suggest(absent, others) if others else f"Give all of: {some(columns or ())}."
    raise ScusumError(f"{what}: has no column '{absent}'. {remedy}")


def _sensors(what: str, table: Mapping[str, np.ndarray], layout: Layout, width: int | None) -> Names:
    titles = list(table)
    roles = dict.fromkeys(titles, "a counter")
    columns = [each for each in layout.columns if each.place < len(titles) and each.meter != "rising"]
    roles |= {titles[each.place]: each.left_out for each in columns}
    # A model may have been trained on a counter, and a sensor that is empty must not make way for another column.
    for kept in (("", "empty"), ("", "empty", "a counter", "a label"), ("", "empty", "a counter", "a label", "a time")):
        if len(names := tuple(name for name, role in roles.items() if role in kept)) == width:
            return names
    names = tuple(name for name, role in roles.items() if not role)
    passed = [f"'{name}' ({role})" for name, role in roles.items() if role]
    if not names:
        raise ScusumError(f"{what}: has no column of sensor values: {some(passed)}. Give numbers in a plain array.")
    if width and len(names) != width:
        raise ScusumError(
            f"{what}: has {len(names)} columns of values ({some(names)}) where {width} are expected, and the model "
            "has no names to choose by. Give only its sensors, in their order."
        )
    if any(role not in ("", "a time") for role in roles.values()):
        warnings.warn(f"{what}: not taken for sensors: {some(passed)}. A plain array is taken whole.", stacklevel=4)
    return names


def _time_order(what: str, layout: Layout) -> np.ndarray | slice:
    if not (clock := layout.clock) or clock.problem or layout.falling_share <= SHUFFLED_SHARE:
        return slice(None)
    times = [clock.read(cells) for _, cells in layout.data()]
    if None in times:
        raise ScusumError(f"{what}: is not in time order, and row {times.index(None)} has no time. Sort the rows.")
    # Of a table that is newest first, rows of one time are too.
    places = np.arange(len(times))[:: -1 if layout.newest_first else 1]
    return places[np.argsort(np.array(times)[places], kind="stable")]


def _number(value: Any) -> float | None:
    """NaN for a missing value, and None for what is no number."""
    if isinstance(value := _cell(value), bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str) and (word := value.strip().lower()) in SWITCHES:
        return SWITCHES[word]
    if value is None or type(value).__name__ in ("NAType", "NaTType") or (isinstance(value, str) and is_missing(word)):
        return math.nan
    try:
        return value.total_seconds() if isinstance(value, timedelta) else float(value)
    except (TypeError, ValueError, OverflowError):
        return None


def _stacked(
    what: str, table: Mapping[str, np.ndarray], names: Sequence[str], row_word: str, partial: bool
) -> np.ndarray:
    values = np.hstack([_converted(what, table[name][:, None], (name,), row_word) for name in names])
    return _numbers(what, values, tuple(names), row_word, partial)


def _at(what: str, array: np.ndarray, columns: Names | None, row_word: str, place: int) -> str:
    """Of the value at this flat place. Without a `row_word`, it names no row."""
    row, *within = map(int, np.unravel_index(place, array.shape))
    name = columns[within[0]] if columns and array.shape[1:] == (len(columns),) else within[0] + 1
    own = f"column '{name}'" if len(within) == 1 else f"value {tuple(within)}"
    return f"{what}: {f'{row_word} {row}, ' * bool(row_word)}{own}"


def _converted(what: str, array: np.ndarray, columns: Names | None, row_word: str) -> np.ndarray:
    """With NaN for what is missing."""
    if not array.size:
        raise ScusumError(f"{what}: has shape {array.shape}, which holds no values. Give some observations.")
    data, missing = np.asarray(array), np.ma.getmask(array)
    if data.dtype == np.uint8 and data.ndim == 4 and not missing.any():
        return np.ascontiguousarray(data)
    if data.dtype.kind in "biuf":
        values = data.astype(np.float64, order="C")
    else:
        numbers = [_number(each) for each in array.ravel()]
        if None in numbers:
            where, text = _at(what, array, columns, row_word, place := numbers.index(None)), str(data.flat[place])
            raise ScusumError(f"{where} holds '{text[:40]}', not a plain number. Convert or drop it.")
        values = np.array(numbers, np.float64).reshape(data.shape)
    values[missing | np.isinf(values)] = np.nan
    return values


def _numbers(what: str, array: np.ndarray, columns: Names | None, row_word: str, partial: bool) -> np.ndarray:
    if (values := _converted(what, array, columns, row_word)).dtype == np.uint8:
        return values
    missing = np.isnan(values)
    if partial and values.ndim == 2:
        # What is still refused: a row without any reading, and a sensor that the samples hardly show.
        missing &= missing.all(1, keepdims=True) | ((missing.mean(0) > 1 - LEAST_SHARE) & bool(row_word))
    if missing.any():
        rows = np.count_nonzero(missing.reshape(len(values), -1).any(1))
        remedy = f"Leave out the {rows:,} of {len(values):,} rows that are so" if row_word else "Leave this stream out"
        raise ScusumError(
            f"{_at(what, values, columns, row_word, int(missing.argmax()))} is missing (masked, null or NaN) or "
            f"infinite. {remedy}{' of the tick' * (not row_word)}, or fill the value in."
        )
    return values
