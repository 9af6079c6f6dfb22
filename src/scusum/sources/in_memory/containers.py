"""Unpacks other libraries' containers into masked arrays. They are known by their methods, so none is imported."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from scusum.errors import ScusumError

Fields = list[tuple[Any, Any]]
"""Labels with their columns, or with their values in one row. A label may come twice."""
_PLAIN = {float, int, bool, np.float64, np.float32}


def _of_tensor(what: str, tensor: Any) -> np.ndarray:
    if hasattr(tensor, "get_mask"):
        return np.ma.array(_of_tensor(what, tensor.get_data()), mask=~_of_tensor(what, tensor.get_mask()))
    try:
        tensor = tensor.detach().cpu().to_dense()
        # NumPy has no bf16, and Apple's GPU no float64.
        return np.asarray((tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True))
    except (RuntimeError, TypeError):
        raise ScusumError(f"{what}: the values of this tensor cannot be read. Give a plain tensor.") from None


def _plain(what: str, data: Any) -> np.ndarray:
    try:
        return np.asarray(data)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ScusumError(f"{what}: NumPy cannot read this {type(data).__name__} ({error}). Give an array.") from None


def holds_items(data: Any) -> bool:
    """Whether it is a list, a generator or the like, and no array."""
    ordered = isinstance(data, Iterable) and not isinstance(data, str | bytes | Mapping | set | frozenset)
    return ordered and not hasattr(data, "__array__") and not hasattr(data, "toarray")


def _of_items(what: str, items: Sequence[Any]) -> np.ndarray:
    """Item by item, since NumPy would drop their masks and turn numbers beside text into text."""
    if set(map(type, items)) <= _PLAIN:
        return np.array(items)
    arrays = [array_of(what, each) for each in items]
    for place, each in enumerate(arrays):
        if each.shape != arrays[0].shape:
            raise ScusumError(
                f"{what}: row {place} has shape {each.shape}, and row 0 has {arrays[0].shape}. Give all the same."
            )
    kinds = {each.dtype.kind for each in arrays}
    if len(kinds) > 1 and not kinds <= set("biuf"):
        arrays = [each.astype("M8[us]" if each.dtype.kind == "M" else each.dtype).astype(object) for each in arrays]
    return np.ma.stack(arrays) if any(map(np.ma.is_masked, arrays)) else np.stack(list(map(np.asarray, arrays)))


def array_of(what: str, data: Any) -> np.ndarray:
    """It is masked wherever the container knows a value to be missing, and may share the container's memory."""
    if hasattr(data, "detach") and hasattr(data, "is_floating_point"):
        return _of_tensor(what, data)
    if np.ma.isMaskedArray(data):
        array: np.ndarray = np.ma.array(np.asarray(data), mask=np.ma.getmask(data))
    elif hasattr(data, "toarray"):
        array = np.asarray(data.toarray())
    elif hasattr(data, "as_py"):
        array = array_of(what, data.as_py())
    elif hasattr(data, "__array__"):
        array = _plain(what, data)
        # pandas, and then Arrow and polars.
        if missing := getattr(data, "isna", None) or getattr(data, "is_null", None):
            array = np.ma.array(array, mask=np.asarray(missing())) if array.ndim == 1 else array
    elif holds_items(data):
        return _of_items(what, list(data))
    else:
        missing = data is None or type(data).__name__ in ("NAType", "NaTType")
        array = np.ma.masked if missing else _plain(what, data)
    return array


def _in_order(fields: Fields) -> Fields:
    """Labels that only count the columns from 0, as pandas does when it has no names, are positions."""
    labels = [label for label, _ in fields]
    if all(isinstance(each, Integral) for each in labels) and sorted(labels) == list(range(len(labels))):
        return [(None, value) for _, value in sorted(fields, key=lambda field: field[0])]
    return fields


def fields_of(row: Any) -> Fields | None:
    """Of one row that has labels: a mapping, a Series, a named tuple, a dataclass or a record."""
    if names := getattr(getattr(row, "dtype", None), "names", None):
        return None if row.shape else [(name, row[name]) for name in names]
    if isinstance(row, tuple) and hasattr(row, "_fields"):
        # `itertuples` puts the index first.
        fields = list(zip(row._fields, row, strict=True))
        return fields[1:] if row._fields[:1] == ("Index",) else fields
    if dataclasses.is_dataclass(row):
        return [(each.name, getattr(row, each.name)) for each in dataclasses.fields(row)]
    if getattr(row, "ndim", 1) != 1 or not hasattr(row, "keys"):
        return None
    labels = row.keys()
    return _in_order(list(row.items()) if hasattr(row, "items") else [(each, row[each]) for each in labels])


def columns_of(data: Any) -> Fields | None:
    """Of a table that has labels: a data frame, an Arrow table, a structured array or a mapping of columns."""
    if hasattr(data, "column_names") and hasattr(data, "columns"):
        return list(zip(data.column_names, data.columns, strict=True))
    if hasattr(data, "get_columns"):
        return [(each.name, each) for each in data.get_columns()]
    if isinstance(data, Mapping) or (hasattr(data, "items") and getattr(data, "ndim", 1) == 2):
        return _in_order(list(data.items()))
    if (names := getattr(getattr(data, "dtype", None), "names", None)) and data.shape:
        return [(name, data[name]) for name in names]
    return None


def time_index(data: Any) -> np.ndarray | None:
    """A data frame's index, if that holds times."""
    index = getattr(data, "index", None)
    return np.asarray(index) if getattr(getattr(index, "dtype", None), "kind", None) == "M" else None
