"""Whatever holds the observations, they come out as the same numbers, or are refused with their column and row."""

import dataclasses
import sqlite3
from collections import deque, namedtuple
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import torch

from scusum import ScusumError
from scusum.sources.in_memory.conversion import as_batch, as_batches, as_observation

NAMES = ("temp", "rh", "bar")
# Quarters, which bf16 holds exactly.
VALUES = np.random.default_rng(0).integers(4, 80, (60, 3)) / 4
FRAME = pd.DataFrame(VALUES, columns=NAMES)
TIMES = pd.date_range("2026-01-01", periods=len(VALUES), freq="s")
MIXED = FRAME[["bar", "temp", "rh"]].assign(time=TIMES, unit="pump1", other=VALUES[::-1, 0])
Reading = dataclasses.make_dataclass("Reading", ["rh", "bar", "temp"])


class Elsewhere(torch.Tensor):
    """Like a tensor on a GPU, it must be brought to the processor before NumPy can read it."""

    def numpy(self, **_):
        raise TypeError("can't convert cuda:0 device type tensor to numpy")

    def cpu(self):
        return self.as_subclass(torch.Tensor)


def database_rows(frame):
    database = sqlite3.connect(":memory:")
    frame.to_sql("readings", database, index=False)
    database.row_factory = sqlite3.Row
    rows = database.execute("select * from readings").fetchall()
    database.close()
    return rows


TABLES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "Arrow dtypes": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "categories": lambda frame: frame.astype("category"),
    "text": lambda frame: frame.astype(str),
    "other case": lambda frame: frame.rename(columns=lambda name: f" {name.upper()}"),
    "polars": pl.from_pandas,
    "Arrow": pa.Table.from_pandas,
    "Arrow batch": pa.RecordBatch.from_pandas,
    "Arrow dictionaries": lambda frame: pa.Table.from_pandas(frame.astype("category")),
    "records": lambda frame: frame.to_records(index=False),
    "lists by name": lambda frame: frame.to_dict("list"),
}
ROWS = {
    "Series": lambda frame: [row for _, row in frame.iterrows()],
    "nullable Series": lambda frame: [row for _, row in frame.convert_dtypes().iterrows()],
    "dicts": lambda frame: frame.to_dict("records"),
    "Arrow dicts": lambda frame: pa.Table.from_pandas(frame).to_pylist(),
    "named tuples": lambda frame: list(frame.itertuples()),
    "records": lambda frame: list(frame.to_records(index=False)),
    "dataclasses": lambda frame: [Reading(row.rh, row.bar, row.temp) for row in frame.itertuples()],
    "database": database_rows,
}
ARRAYS = {
    "array": lambda: VALUES,
    "float32 in Fortran order": lambda: np.asfortranarray(VALUES, np.float32),
    "big-endian": lambda: VALUES.astype(">f8"),
    "read-only": lambda: np.frombuffer(VALUES.tobytes()).reshape(-1, 3),
    "nothing masked": lambda: np.ma.array(VALUES),
    "lists": VALUES.tolist,
    "decimals": lambda: deque(tuple(map(Decimal, row)) for row in VALUES.tolist()),
    "generator": lambda: (row for row in VALUES),
    "sparse": lambda: scipy.sparse.csr_matrix(VALUES),
    "needs grad": lambda: torch.tensor(VALUES, requires_grad=True) * 1,
    "bf16": lambda: torch.tensor(VALUES).bfloat16(),
    "another device": lambda: torch.tensor(VALUES).as_subclass(Elsewhere),
    "lists of tensors": lambda: [list(row) for row in torch.tensor(VALUES, requires_grad=True)],
    "Series of arrays": lambda: pd.Series(list(VALUES), TIMES),
    "Series without names": lambda: [row for _, row in pd.DataFrame(VALUES)[[2, 0, 1]].iterrows()],
}


def observed(row, columns=NAMES):
    return as_observation("stream 'a'", row, columns, (3,)).values


@pytest.mark.parametrize("make", [*TABLES.values(), *ROWS.values()], ids=[*TABLES, *(f"rows: {n}" for n in ROWS)])
def test_tables_are_read_by_name_and_a_missing_value_is_named(make):
    values, columns = as_batch("regime 'calm'", make(MIXED), NAMES)
    assert np.array_equal(values, VALUES) and columns == NAMES
    with pytest.raises(ScusumError, match=r"(?i)regime 'calm': row 7, column 'rh' is missing.* 1 of 60 rows"):
        as_batch("regime 'calm'", make(MIXED.assign(rh=MIXED.rh.mask(MIXED.index == 7))), NAMES)


@pytest.mark.parametrize("make", [*TABLES.values()], ids=TABLES)
def test_a_table_of_one_row_is_an_observation(make):
    assert np.array_equal(observed(make(MIXED[5:6])), VALUES[5:6])
    with pytest.raises(ScusumError, match="stream 'a'"):
        observed(make(MIXED[5:7]))


@pytest.mark.parametrize("make", ROWS.values(), ids=ROWS)
def test_rows_are_read_by_name_and_a_missing_value_is_named(make):
    whole, lacking = make(MIXED[:2].assign(rh=[VALUES[0, 1], np.nan]))
    assert np.array_equal(observed(whole), VALUES[:1])
    with pytest.raises(ScusumError, match="stream 'a': column 'rh' is missing"):
        observed(lacking)


@pytest.mark.parametrize("make", ARRAYS.values(), ids=ARRAYS)
def test_arrays_are_read_by_position_into_memory_of_their_own(make):
    values, columns = as_batch("regime 'calm'", make(), NAMES)
    assert np.array_equal(values, VALUES) and values.dtype == float and columns is None
    assert np.array_equal(row := observed(next(iter(make()))), VALUES[:1])
    assert not np.shares_memory(values, VALUES) and not np.shares_memory(row, VALUES)


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
def test_no_container_loses_a_mask():
    hidden = np.zeros(VALUES.shape, bool)
    hidden[7, 1] = True
    masked, kind = np.ma.array(VALUES, mask=hidden), [(name, float) for name in NAMES]
    records = np.ma.array(VALUES.view(kind)[:, 0], mask=list(map(tuple, hidden)))
    tensor = torch.masked.masked_tensor(torch.tensor(VALUES), torch.tensor(~hidden))
    for data in (masked, list(masked), [list(row) for row in masked], masked.tolist(), records, list(records), tensor):
        with pytest.raises(ScusumError, match="row 7, column 'rh' is missing"):
            as_batch("regime 'calm'", data, NAMES)
        with pytest.raises(ScusumError, match="column 'rh' is missing"):
            observed(data[7])
    for row in (pa.array([1, None, 2]), pl.Series([True, None, False]), [1, pd.NA, 2], ["1", "n/a", "2"]):
        with pytest.raises(ScusumError, match="column 'rh' is missing"):
            observed(row)
    frames = np.ma.masked_equal(np.arange(24, dtype=np.uint8).reshape(2, 2, 2, 3), 13)
    with pytest.raises(ScusumError, match=r"row 1, value \(0, 0, 1\) is missing"):
        as_batch("regime 'calm'", frames)


@pytest.mark.parametrize(
    "time",
    [TIMES, TIMES.tz_localize("UTC"), TIMES.astype(str), TIMES - TIMES[0], 1_767_225_600 + np.arange(60)],
    ids=["naive", "zoned", "text", "durations", "epochs"],
)
def test_times_are_no_sensors_and_put_the_rows_in_order(time):
    frame = FRAME.assign(time=time)
    for rows in (frame, frame[::-1]):
        values, columns = as_batch("regime 'calm'", rows)
        assert np.array_equal(values, VALUES) and columns == NAMES


def test_an_index_of_times_orders_the_rows_and_no_index_is_a_sensor():
    shuffled = FRAME.set_index(TIMES).sample(frac=1, random_state=0)
    assert np.array_equal(as_batch("r", shuffled).values, VALUES)
    assert np.array_equal(as_batch("r", shuffled.rh).values, VALUES[:, 1:2])
    assert np.array_equal(as_batch("r", FRAME.set_index(TIMES.astype(str).rename("when"))).values, VALUES)


def test_sensors_that_are_named_like_times_stay_in_their_order():
    frame = FRAME.set_axis(["t", "time", "h"], axis=1)
    assert np.array_equal(as_batch("r", frame).values, VALUES)


def test_the_first_table_decides_what_is_a_sensor_and_says_so():
    extras = {"row": range(60), "anomaly": 0, "unit": "pump1", "spare": np.nan, "door": ["open", "closed"] * 30}
    with pytest.warns(UserWarning, match=r"'row' \(a counter\), 'anomaly' \(a label\), 'unit' \(text\), 'spare' \(em"):
        arrays, columns = as_batches({"calm": FRAME.assign(**extras), "leak": MIXED.assign(door=False)})
    assert columns == (*NAMES, "door") and arrays["calm"][:2, 3].tolist() == [1, 0]
    assert np.array_equal(arrays["leak"], np.column_stack([VALUES, np.zeros(60)]))


def test_a_model_without_names_takes_a_tables_sensors_by_position():
    timed = FRAME.assign(time=TIMES)
    for columns in (None, ("1", "2", "3")):
        assert np.array_equal(as_batch("r", timed, columns, 3).values, VALUES)
        assert np.array_equal(observed(timed.iloc[0], columns), VALUES[:1])
        assert np.array_equal(observed(next(timed.itertuples()), columns), VALUES[:1])
    assert np.array_equal(observed(namedtuple("Row", "a b c")(*VALUES[0]), None), VALUES[:1])
    with pytest.raises(ScusumError, match="column 'rh' is missing"):
        observed({"n": 1.5, "rh": None, "bar": 2.5, "time": TIMES[0]}, None)
    with pytest.raises(ScusumError, match=r"4 columns of values \(bar, temp, rh, other\) where 3"):
        as_batch("r", MIXED, None, 3)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (FRAME.rename(columns={"temp": "temp1"}), "no column 'temp'. Did you mean 'temp1'"),
        (FRAME[["temp", "rh"]], "no column 'bar'"),
        (FRAME[["temp", "rh", "bar", "rh"]], "two columns are named 'rh'"),
        ([row for _, row in FRAME[["temp", "rh", "bar", "rh"]].iterrows()], "two columns are named 'rh'"),
        (FRAME.assign(rh=["1"] * 9 + ["ERR"] * 51), "row 9, column 'rh' holds 'ERR'"),
        (FRAME.assign(rh=TIMES), "row 0, column 'rh' holds '2026"),
        (FRAME.assign(rh=np.inf), "column 'rh' is missing .* or infinite"),
        (FRAME[:0], "is empty"),
        (FRAME.assign(time=TIMES).melt("time", var_name="sensor"), "column 'sensor' seems to say.*Pivot"),
        ({"temp": [1, 2], "rh": [1], "bar": [1, 2]}, "column 'rh' has 1 rows"),
        ({"temp": 1, "rh": 1, "bar": 1}, r"column 'temp' has shape \(\)"),
        ([dict.fromkeys(NAMES, 1), {"temp": 2, "bar": 2}], "row 1, column 'rh' is missing"),
        ([dict.fromkeys(NAMES, 1), [1, 2, 3]], "row 1 has no names"),
        ([[1, 2, 3], [1, 2]], r"row 1 has shape \(2,\)"),
        (VALUES + 1j, "row 0, column 'temp' holds"),
        (torch.zeros(5, 3, device="meta"), "cannot be read"),
        ([], "holds no values"),
        ("calm.csv", "is a str"),
        (None, "is a NoneType"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_bad_samples_are_refused_in_words(data, message):
    with pytest.raises(ScusumError, match=f"^regime 'calm'.*{message}"):
        as_batch("regime 'calm'", data, NAMES)
