"""What Parquet and workbooks have beyond text: types, and sheets that are not the data."""

from datetime import UTC, datetime, timedelta

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from openpyxl.chart import LineChart, Reference
from test_loggers import MOMENTS, START, VALUES, clean_rows, saved, table

from scusum.errors import ScusumError
from scusum.sources.recording import Recording
from scusum.sources.tables.inference import table_layout

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def parquet(path, **columns):
    pyarrow.parquet.write_table(pyarrow.table({"temp": VALUES[:, 0], "flow": VALUES[:, 1], **columns}), path)
    return path


def counts(unit, kind, start=0):
    """Every 10 s, and one of the unit more, which in nanoseconds Python's own types cannot hold."""
    return pyarrow.array([(start + 10 * n) * PER_SECOND[unit] + 1 for n in range(60)], kind)


@pytest.mark.parametrize("unit", PER_SECOND)
@pytest.mark.parametrize("name", ["time", "elapsed_ms", "__index_level_0__"])
def test_a_duration_is_the_time_in_its_own_unit(tmp_path, unit, name):
    clean_rows(parquet(tmp_path / "a.parquet", **{name: counts(unit, pyarrow.duration(unit))}), None)


@pytest.mark.parametrize("unit", PER_SECOND)
def test_a_time_of_day(tmp_path, unit):
    kind = pyarrow.time32(unit) if unit in ("s", "ms") else pyarrow.time64(unit)
    clean_rows(parquet(tmp_path / "a.parquet", time=counts(unit, kind, 3600)), None)


@pytest.mark.parametrize("zone", [None, "UTC", "Europe/Berlin", "-04:00"])
def test_a_timestamp_beside_a_record_that_holds_another(tmp_path, zone):
    times = counts("ns", pyarrow.timestamp("ns", zone), int(START.replace(tzinfo=UTC).timestamp()))
    path = parquet(tmp_path / "a.parquet", time=times, about=pyarrow.StructArray.from_arrays([times], ["sent"]))
    clean_rows(path)
    assert table_layout(Recording("table", (path,))).clock.zoned == bool(zone)


def test_a_duration_that_goes_up_and_down_is_a_sensor(tmp_path):
    latency = pyarrow.array([n % 7 * 10**9 + 1 for n in range(60)], pyarrow.duration("ns"))
    values = [[*row, n % 7 + 1e-9] for n, row in enumerate(VALUES)]
    clean_rows(parquet(tmp_path / "a.parquet", time=MOMENTS, latency=latency), values=np.array(values))


def test_durations_as_pandas_and_spreadsheets_save_them(tmp_path):
    def spelled(moment, a, b, n):
        late = datetime(2000, 1, 1, 23, 55) + timedelta(seconds=10 * n)
        return f"{late.day - 1} days {late:%T},{a},{b}"

    clean_rows(saved(tmp_path / "a.csv", table("time,temp,flow", spelled)), None)
    workbook([each - START + timedelta(days=1) for each in MOMENTS], "Elapsed (h:min)").save(tmp_path / "a.xlsx")
    clean_rows(tmp_path / "a.xlsx", None)


def workbook(times=MOMENTS, name="time"):
    book = openpyxl.Workbook()
    for row in [(name, "temp", "flow"), *zip(times, *VALUES.T.tolist(), strict=True)]:
        book.active.append(row)
    return book


def with_chart(book):
    (chart := LineChart()).add_data(Reference(book.worksheets[0], 2, 1, 3, 61))
    book.create_chartsheet("Chart", 0).add_chart(chart)
    return book


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_hidden_sheets_and_charts_are_not_the_data(tmp_path, state):
    book = with_chart(workbook())
    (lookup := book.create_sheet("Lookup")).sheet_state = state
    for n in range(200):
        lookup.append([n % 5, n % 7, n % 3])
    book.save(tmp_path / "a.xlsx")
    notes = clean_rows(tmp_path / "a.xlsx")
    assert "hidden sheets are not read: Lookup" in notes and "largest" not in notes


def test_a_workbook_whose_only_table_is_hidden_says_so(tmp_path):
    book = with_chart(workbook())
    book.worksheets[0].sheet_state = "hidden"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ScusumError, match="Unhide the one with the data: Sheet"):
        table_layout(Recording("table", (tmp_path / "a.xlsx",)))
