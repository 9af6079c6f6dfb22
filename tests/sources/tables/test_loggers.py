"""Loggers' exports. Each holds the same 60 moments of two sensors, and must read as the clean file does."""

import gzip
import random
import tracemalloc
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import read

from scusum.dates import date_of, read_stamp
from scusum.errors import ScusumError
from scusum.sources.discovery.guesses import guesses_about
from scusum.sources.discovery.probe import estimate
from scusum.sources.discovery.recordings import discover
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage, Recording, TableHints
from scusum.sources.tables.blocks import Line, packed, unpacked
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.order import repaired
from scusum.sources.tables.rows import read_table

START = datetime(2026, 3, 25, 12, 55)
VALUES = np.random.default_rng(0).normal((20, 5), 1, (60, 2)).round(3)
MOMENTS = [START + timedelta(seconds=10 * n) for n in range(60)]


def epoch(moment):
    return int(moment.replace(tzinfo=UTC).timestamp())


def table(header, row, moments=MOMENTS):
    return [header, *(row(t, *own, n) for n, (t, own) in enumerate(zip(moments, VALUES, strict=False)))]


def timed(name, spell, moments=MOMENTS):
    return table(f"{name},temp,flow", lambda t, a, b, n: f"{spell(t)},{a},{b}", moments)


def patterned(name, pattern, moments=MOMENTS):
    return timed(name, lambda t: t.strftime(pattern), moments)


def saved(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def clean_rows(path, start=START, values=VALUES, **entry):
    """Asserts the clean file's result, and returns the notes."""
    recording = discover([Footage(str(path), **entry)])[0]
    names = table_layout(recording).names
    observations, gaps = read(path, Preprocessing(None, columns=names), **entry)
    assert gaps == [] and [each.time for each in observations] == pytest.approx(range(0, 600, 10))
    assert np.array([each.values for each in observations]) == pytest.approx(values)
    assert (estimate(recording, None).rate, estimate(recording, None).seconds) == pytest.approx((0.1, 600), rel=0.06)
    assert [each.zero and each.zero.seconds for each in observations] == pytest.approx([start and epoch(start)] * 60)
    return " ".join(guesses_about([recording], names))


CLEAN = timed("time", str)
SAME = {
    **{f"epoch e{n}": timed("time", lambda t, n=n: epoch(t) * 10**n) for n in (0, 3, 6, 9)},
    **{name: timed(name, epoch) for name in ("epoch", "Time (seconds)", "time_us", "created_at", "unixTime")},
    "compact": patterned("TIMESTAMP", "%Y%m%d%H%M%S"),
    "compact with T": patterned("when", "%Y%m%dT%H%M%SZ"),
    "compact in two": patterned("date,time", "%Y%m%d,%H%M%S"),
    "12 hours": patterned("Date,Time", "%Y-%m-%d,%I:%M:%S %p"),
    "time before date": patterned("Time,Date", "%I:%M:%S %p,%d %b %Y"),
    "month-first": patterned("Timestamp", "%m/%d/%Y %I:%M:%S.000 %p"),
    "day-first": patterned("Timestamp", "%d/%m/%y %H:%M:%S"),
    "month's name": patterned("Timestamp", "%d-%b-%Y %H:%M:%S"),
    "quoted month": patterned("Timestamp", '"%B %d, %Y %I:%M:%S %p"'),
    "unix date": patterned("t", "%a %b %d %H:%M:%S UTC %Y"),
    "web server": patterned("t", "%d/%b/%Y:%H:%M:%S +0000"),
    "zone": timed("time", lambda t: f"{t + timedelta(hours=1)} CET"),
    "zone as GMT": timed("time", lambda t: f"{t - timedelta(hours=5.5):%Y/%m/%d %H:%M:%S} GMT-05:30"),
    "a column each": patterned("year,month,day,hour,minute,second", "%Y,%m,%d,%H,%M,%S"),
    "newest first": [CLEAN[0], *CLEAN[:0:-1]],
    "shuffled": [CLEAN[0], *random.Random(0).sample(CLEAN[1:], 60)],
    "late and early rows": [CLEAN[n] for n in (0, 2, 1, *range(3, 10), 30, *range(11, 30), *range(31, 61), 10)],
    "absurd dates": timed(
        "time", lambda t: {0: "1970-01-01 00:00:00", 9: "2099-01-01 00:00:00"}.get(MOMENTS.index(t), t)
    ),
    "a wrong day": timed("time", lambda t: t + timedelta(days=MOMENTS.index(t) == 20)),
    "one time moves": timed("_start,_stop,_time", lambda t: f"{START},{MOMENTS[-1]},{t}"),
    "second time": timed("datetime,timestamp,uptime", lambda t: f"{t},{epoch(t)},{epoch(t) % 9000}"),
    "row number": table("Unnamed: 0,time,temp,flow", lambda t, a, b, n: f"{n},{t},{a},{b}"),
    "counter that wraps": table("time,temp,pkt,flow", lambda t, a, b, n: f"{t},{a},{(n + 230) % 256},{b}"),
    "uptime": table("time,temp,flow,hours", lambda t, a, b, n: f"{t},{a},{b},{n / 4}"),
    "labels": table("time;temp;flow;anomaly;changepoint", lambda t, a, b, n: f"{t};{a};{b};{float(n > 40)};0.0"),
    "text": table("time,temp,flow,mode", lambda t, a, b, n: f"{t},{a},{b},{'auto' if n % 7 else 'manual'}"),
    "empty column": table("time,temp,spare,flow", lambda t, a, b, n: f"{t},{a},,{b}"),
    "units": table('"Time","temp","flow"', lambda t, a, b, n: f"{t},{a} °C,{b}L/min"),
    "scaled units": table("time,temp,flow", lambda t, a, b, n: f"{t},{a} kW,{f'{b} l' if n % 9 else f'{b * 1e3} ml'}"),
    "no header": timed("", epoch)[1:],
    "commented header": ["# made by a logger", "# time,temp,flow", *CLEAN[1:]],
    "header again": [*CLEAN[:20], CLEAN[0], *CLEAN[20:]],
    "settings above": ["Serial,4711,2", "Start,2026-03-25 12:00:00,10", *CLEAN],
    "four header lines": table(
        '"TOA5","Pump","CR1000","1234","Std.32","CPU:a.CR1","99","Min"\n"TIMESTAMP","RECORD","temp","flow"\n'
        '"TS","RN","Deg C","l/s"\n"","","Avg","Smp"',
        lambda t, a, b, n: f'"{t}",{n},{a},{b}',
    ),
    "sparse": table("time,temp,flow", lambda t, a, b, n: f"{t},{a},\n{t + timedelta(seconds=3)},,{b}"),
    "long": table("time,sensor_id,value", lambda t, a, b, n: f"{t},1,{a}\n{t},2,{b}"),
    "long, unnamed": table("time,what,x", lambda t, a, b, n: f"{t},a,{a}\n{t},b,{b}"),
    "long by sensor": [
        *table("entity_id,state,last_changed", lambda t, a, b, n: f"sensor.a,{a},{t.isoformat()}Z"),
        *table("", lambda t, a, b, n: f"sensor.b,{b},{t.isoformat()}.250Z")[1:],
    ],
    "long, newest first": ["Series;Time;Value", *table("", lambda t, a, b, n: f"b;{t};{b}\na;{t};{a}")[:0:-1]],
    "influx": [
        "#group,false,false,true,false,false,true,true",
        *table(",result,table,_start,_time,_value,_field,host", lambda t, a, b, n: f",,0,{START},{t},{a},a,pi"),
        *table("", lambda t, a, b, n: f",,1,{START},{t},{b},b,pi")[1:],
    ],
}


@pytest.mark.parametrize("form", SAME)
def test_an_export_reads_as_the_clean_file(tmp_path, form):
    clean_rows(saved(tmp_path / "log.csv", SAME[form]))


@pytest.mark.parametrize(
    ("form", "shown"),
    [
        ("epoch e9", "nanoseconds since 1970"),
        ("month-first", "month-first, since no other order fits"),
        ("newest first", "read backwards"),
        ("labels", "'anomaly' (a label), 'changepoint' (a label); input.columns"),
        ("uptime", "'hours' (a counter)"),
        ("empty column", "'spare' (empty)"),
        ("units", "'temp' in °C"),
        ("long", "column 'sensor_id' names"),
        ("sparse", "at most 25 s (input.hold_for)"),
    ],
)
def test_every_guess_is_shown(tmp_path, form, shown):
    assert shown in clean_rows(saved(tmp_path / "log.csv", SAME[form]))


@pytest.mark.parametrize(("name", "scale"), [("time_us", 1e6), ("Elapsed Time [min]", 1 / 60), ("millis", 1e3)])
def test_elapsed_time_has_its_unit_and_no_date(tmp_path, name, scale):
    clean_rows(saved(tmp_path / "a.csv", timed(name, lambda t: (t - START).total_seconds() * scale)), None)


@pytest.mark.parametrize("words", [("False", "True"), ("OFF", "ON"), ("closed", "open")])
def test_switches(tmp_path, words):
    path = saved(tmp_path / "a.csv", table("time,temp,pump", lambda t, a, b, n: f"{t},{a},{words[int(b > 5)]}"))
    clean_rows(path, values=np.column_stack([VALUES[:, 0], VALUES[:, 1] > 5]))


def test_other_kinds_of_file(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("\n".join(CLEAN).encode("utf-16")))
    columns = {"time": pyarrow.array(MOMENTS, pyarrow.timestamp("ns", "UTC")), "temp": VALUES[:, 0], "f": VALUES[:, 1]}
    pyarrow.parquet.write_table(pyarrow.table(columns), tmp_path / "a.parquet", row_group_size=25)
    book = openpyxl.Workbook()
    book.active.append(["About this export"])
    sheet = book.create_sheet("Data")
    for row in [
        ["Pump 1"],
        [],
        ["date", "time", "a", "b"],
        *table("", lambda t, a, b, n: [t.date(), t.time(), a, b])[1:],
    ]:
        sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    notes = [clean_rows(tmp_path / name) for name in ("a.csv.gz", "a.parquet", "a.xlsx")]
    assert "the largest is read, 'Data'" in notes[2]
    for name in ("a.parquet", "a.xlsx"):
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-99])
        assert "damaged, cut short" in read(tmp_path / name, Preprocessing(None, columns=("a",)))[1][0].reason


def test_a_compressed_file_is_read_up_to_its_cut(tmp_path):
    lines = [f"{n},{value}" for n, value in enumerate(np.random.default_rng(0).random(4000))]
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress("\n".join(["time,a", *lines]).encode())[:-9000])
    observations, (gap,) = read(tmp_path, Preprocessing(None, columns=("a",)))
    assert 2500 < len(observations) == gap.index < 4000 and "cut short" in gap.reason


def test_rotated_and_overlapping_files_are_one_log(tmp_path):
    (tmp_path / "log.csv.10.gz").write_bytes(gzip.compress("\n".join(CLEAN[:21]).encode()))
    saved(tmp_path / "log.csv.2", [CLEAN[0], *CLEAN[15:41]])
    saved(tmp_path / "log.csv.1", [CLEAN[0], *CLEAN[30:41]])
    saved(tmp_path / "log.csv", [CLEAN[0], *CLEAN[41:]])
    observations, gaps = read(tmp_path, Preprocessing(None, columns=("temp", "flow")))
    assert [(each.time, *each.values) for each in observations] == [(10 * n, *own) for n, own in enumerate(VALUES)]
    # The same times with other values are another machine's, and are not passed over.
    saved(tmp_path / "log.csv.1", [CLEAN[0], *(f"{line}1" for line in CLEAN[30:41])])
    assert len(read(tmp_path, Preprocessing(None, columns=("temp", "flow")))[0]) == 71 and gaps == []


def test_an_ambiguous_date_needs_its_key_unless_something_settles_it(tmp_path):
    start = datetime(2026, 3, 1, 10)
    path = saved(tmp_path / "a.csv", patterned("time", "%d/%m/%Y %H:%M:%S", [start + (t - START) for t in MOMENTS]))
    (gap,) = read(path, Preprocessing(None, columns=("temp",)))[1]
    assert "'01/03/2026 10:00:00' cannot be read without guessing. Set input.time_format" in gap.reason
    clean_rows(path, start, hints=TableHints(time_format="day-first"))
    clean_rows(path, start.replace(month=1, day=3), hints=TableHints(time_format="%m/%d/%Y %H:%M:%S"))
    clean_rows(path, None, rate=0.1)
    assert "as the file's name has it" in clean_rows(path.rename(tmp_path / "2026-03-01.csv"), start)
    start = datetime(2026, 3, 1, 23, 55)
    saved(path, patterned("time", "%m/%d/%Y %H:%M:%S", [start + (t - START) for t in MOMENTS]))
    assert "month-first, since the days then follow each other" in clean_rows(path, start)


def test_the_keys_overrule_the_guesses(tmp_path):
    lines = table(
        "sent,got,temp,flow", lambda t, a, b, n: f"{START + timedelta(seconds=n)},{epoch(t) / 86400 + 25569},{a},{b}"
    )
    clean_rows(saved(tmp_path / "a.csv", lines), hints=TableHints(("Got",), "spreadsheet"))
    wide = saved(tmp_path / "b.csv", table("time,channel,value", lambda t, a, b, n: f"{t},{n * n % 3},{b}"))
    layouts = (table_layout(Recording("table", (wide,), hints=TableHints(name_columns=each))) for each in (None, ()))
    assert [each.names for each in layouts] == [("0", "1"), ("channel", "value")]
    labelled = saved(tmp_path / "c.csv", SAME["labels"])
    assert sum(each.values[0] for each in read(labelled, Preprocessing(None, columns=("anomaly",)))[0]) == 19


def test_a_slow_sensor_is_held_and_a_dead_one_is_absent(tmp_path):
    lines = table("time,temp,flow", lambda t, a, b, n: f"{t},{a},{b if n % 3 == 0 and n < 20 else 'unknown' * (n % 2)}")
    observations, gaps = read(saved(tmp_path / "a.csv", lines), Preprocessing(None, columns=("temp", "flow")))
    assert [each.values[1] for each in observations[:49]] == [VALUES[min(n - n % 3, 18), 1] for n in range(49)]
    assert [each.values[0] for each in observations] == VALUES[:, 0].tolist() and not gaps
    assert [each.index for each in observations if np.isnan(each.values[1])] == list(range(49, 60))
    assert "no reading for over 5 min" in observations[49].absent["flow"]


@pytest.mark.parametrize("minutes", [1, 15])
def test_the_hour_that_winter_time_repeats_keeps_its_order(tmp_path, minutes):
    moments = [
        START + timedelta(minutes=n * minutes - 60 * (n >= 100), seconds=n % 3 * (minutes == 1)) for n in range(200)
    ]
    path = saved(tmp_path / "a.csv", ["time,a", *(f"{t},{n * (-1) ** n}" for n, t in enumerate(moments))])
    observations, _ = read(path, Preprocessing(None, columns=("a",)))
    assert [abs(each.values[0]) for each in observations] == list(range(200))
    assert [each.zero.seconds + each.time for each in observations] == pytest.approx(
        list(map(epoch, moments)), abs=0.01
    )


@pytest.mark.slow
@given(st.lists(st.tuples(st.integers(0, 49), st.integers(-40, 40)), max_size=5, unique_by=lambda each: each[0]))
def test_stray_rows_find_their_places_across_chunks(moves):
    order = list(range(5000))
    for hundred, distance in moves:
        order.insert(100 * hundred + 48 + distance, order.pop(100 * hundred + 48))
    lines = unpacked(repaired(packed((Line(n, float(n), [0]) for n in order), 1), 1.0, (-1e9, 1e9), []))
    assert [line.number for line in lines] == list(range(5000))


@given(st.datetimes(datetime(1990, 1, 1), datetime(2060, 1, 1)), st.integers(-24, 28))
def test_spellings_agree_with_strftime(moment, half_hours):
    moment = moment.replace(microsecond=0, tzinfo=timezone(timedelta(minutes=30 * half_hours)))
    for pattern in ("%d.%m.%y %H:%M:%S%z", "%a, %d %b %Y %H:%M:%S %z", "%Y%m%d_%H%M%S%z", "%b %d %Y %I:%M:%S %p %z"):
        assert read_stamp(moment.strftime(pattern)).seconds == date_of(moment).seconds


@pytest.mark.slow
@pytest.mark.parametrize("step", [1, -1])
def test_memory_does_not_grow_with_the_rows(tmp_path, step):
    peaks = []
    for count in (24_000, 48_000):
        path = saved(tmp_path / f"{count}.csv", ["time,a", *(f"{n},{n % 7}" for n in range(count)[::step])])
        table_layout(recording := Recording("table", (path,)))
        tracemalloc.start()
        assert sum(1 for _ in read_table(recording, None)) == count + 1
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


def test_long_format_with_a_row_of_totals_or_serial_days(tmp_path):
    def layout(spell, *last):
        rows = [f"{spell(t)},{name},{t.second}.5" for t in MOMENTS for name in ("temp", "flow")]
        return table_layout(Recording("table", (saved(tmp_path / "a.csv", ["time,sensor,value", *rows, *last]),)))

    assert layout(str, "Total,,12.5").names == ("flow", "temp")
    with pytest.raises(ScusumError, match="time_format to spreadsheet"):
        layout(lambda t: epoch(t) / 86400 + 25569)
