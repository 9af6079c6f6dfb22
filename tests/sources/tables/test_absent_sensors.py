"""Reading a table sensor by sensor: codes for no reading, meters, and a logger's own rows."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import read

from scusum.sources.discovery.recordings import discover
from scusum.sources.observations import Cursor, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage, Recording
from scusum.sources.tables.codes import MissingCodes
from scusum.sources.tables.inference import table_layout

START = datetime(2026, 3, 2)
NOISE = np.random.default_rng(0).standard_normal(200).round(2)
USE = np.random.default_rng(1).integers(1, 9, 200).astype(float)


def table(path, minutes=None, **columns):
    rows = zip(minutes or range(10**6), *columns.values(), strict=False)
    lines = (",".join(map(str, [START + timedelta(minutes=minute), *cells])) for minute, *cells in rows)
    path.write_text("\n".join([",".join(["time", *columns]), *lines]) + "\n")
    return path


def column(path, names=("a", "b"), **settings):
    observations, gaps = read(path, Preprocessing(None, columns=names, **settings))
    assert not gaps
    return np.array([each.values[0] for each in observations])


@pytest.mark.parametrize("code", [-9999, -999.9, 65535, -127, 9.91e37, np.float32(-999.99).item()])
def test_a_code_is_no_reading(tmp_path, code):
    coded = np.arange(200) % 50 == 0
    path = table(tmp_path / "a.csv", a=np.where(coded, code, 20 + NOISE), b=NOISE)
    np.testing.assert_equal(column(path), np.where(coded, np.nan, 20 + NOISE))
    assert column(path, missing=())[0] == code


def test_a_reading_that_looks_like_a_code_stays_and_a_stated_code_goes(tmp_path):
    pressure = 1003 + NOISE.round()
    pressure[[50, 60]] = 999, 0
    path = table(tmp_path / "a.csv", a=pressure, b=NOISE)
    np.testing.assert_equal(column(path), pressure)
    assert np.flatnonzero(np.isnan(column(path, missing=(0,)))).tolist() == [60]


@given(st.lists(st.sampled_from([-9999, 999, 990, 5, 1200, np.nan]), min_size=2), st.data())
def test_codes_do_not_depend_on_where_reading_pauses(values, data):
    rows, cut, first = np.array(values)[:, None], data.draw(st.integers(1, len(values) - 1)), MissingCodes()
    parts = first.find(rows[:cut]), MissingCodes(None, first.saved()).find(rows[cut:])
    assert np.vstack(parts).tolist() == MissingCodes().find(rows).tolist()


def test_rows_without_any_reading_are_one_gap(tmp_path):
    lost = (np.arange(200) >= 100) & (np.arange(200) < 120)
    path = table(tmp_path / "a.csv", a=np.where(lost, -9999, NOISE), b=np.where(lost, "", NOISE))
    observations, (gap,) = read(path, Preprocessing(None, columns=("a", "b")))
    assert [each.index for each in observations] == np.flatnonzero(~lost).tolist()
    assert gap.index == 100 and "no other sensor" in gap.reason


@pytest.mark.parametrize(
    ("values", "kind"),
    [
        (5000 + USE.cumsum(), "meter"),
        (USE.cumsum() % 400, "meter"),
        (np.where(np.arange(200) == 70, -9999, USE.cumsum()), "meter"),
        (np.arange(200) * 0.25, "a counter"),
        (np.arange(200) + 3 * NOISE, "sensor"),
        (np.maximum(np.sin(np.arange(200) / 8), 0) * 50, "sensor"),
    ],
)
def test_what_is_taken_for_a_meter(tmp_path, values, kind):
    own = table_layout(Recording("table", (table(tmp_path / "a.csv", a=values, b=NOISE),))).columns[1]
    assert ("meter" if own.meter else own.left_out or "sensor") == kind


def test_a_meter_gives_its_increase_through_resets_lapses_and_files(tmp_path):
    totals, expected, minutes = 1e9 + USE.cumsum(), USE.copy(), [*range(150), *range(153, 203)]
    totals[40:] -= totals[39]
    totals[70], totals[90] = np.nan, 0
    expected[[0, 40, 70, 90]] = np.nan
    expected[71], expected[91], expected[150] = USE[70:72].mean(), USE[90:92].mean(), USE[150] / 4
    for name, part in (("1.csv", slice(120)), ("2.csv", slice(120, None))):
        table(tmp_path / name, minutes[part], a=totals[part], b=NOISE[part])
    np.testing.assert_equal(column(tmp_path, meters=("a",), meter_step=60), expected)
    # A model that was stored without meters reads the totals.
    np.testing.assert_equal(column(tmp_path), totals)

    preprocessing = Preprocessing(None, columns=("a", "b"), meters=("a",), meter_step=60)
    recordings = discover([Footage(str(tmp_path))])
    cursor = [each for each in StreamReader(preprocessing).read_all(recordings) if isinstance(each, Cursor)][1]
    resumed = StreamReader(preprocessing, cursor).read_all(recordings)
    np.testing.assert_equal([each.values[0] for each in resumed if isinstance(each, Observation)], expected[120:])


@pytest.mark.parametrize(
    "event", ["{},,,Logged", "{},Battery was changed,,", "Logger restarted", "{},,,停止", "Total,9,9,"]
)
def test_a_loggers_own_rows_are_passed_over(tmp_path, event):
    lines = table(tmp_path / "a.csv", a=NOISE, b=USE, event=[""] * 200).read_text().splitlines()
    for row in (150, 100):
        lines.insert(row + 1, event.format(START + timedelta(minutes=row - 0.5)))
    (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
    np.testing.assert_equal(column(tmp_path / "a.csv"), NOISE)
