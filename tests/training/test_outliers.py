"""What is set aside of the normal rows, and what must not be."""

import numpy as np
import pytest

from scusum.training import outliers
from scusum.training.cache import Segment

ROWS = np.arange(2000)
NOISE = np.random.default_rng(0).standard_normal(2000)


def split_of(tmp_path, values):
    np.column_stack([values, ROWS]).astype(float).tofile(tmp_path / "rows")
    (60.0 * ROWS).tofile(tmp_path / "rows.times")
    whole = Segment(tmp_path / "rows", (2,), "float64", 0, len(values), "log.csv")
    split = outliers.without_outliers([whole[:1300]], [whole[1300:]], ["flow", "row"])
    return np.vstack([np.asarray(each) for each in (*split.training, *split.holdout)]), split.warnings


@pytest.mark.parametrize(
    "values",
    [
        np.maximum(np.sin(ROWS / 15), 0) * (900 + 20 * NOISE),
        np.where(ROWS % 200 < 30, 0, 80 + NOISE),
        np.where(ROWS % 200 < 4, 0, 800 + NOISE),
        np.where(ROWS // 100 == 7, 50 + NOISE, 0),
        np.where(ROWS // 100 == 7, 0, 1),
        np.where(ROWS % 100 < 2, 2000 + 9 * NOISE, 3 + NOISE / 10),
        np.exp(2 * NOISE),
        NOISE.cumsum(),
    ],
    ids=["solar", "pump", "brief rests", "mostly zero", "valve", "kettle", "bursts", "drift"],
)
def test_what_is_ordinary_stays(tmp_path, values):
    rows, warnings = split_of(tmp_path, values)
    assert rows[:, 0].tolist() == values.tolist() and not warnings


@pytest.mark.parametrize("most", [outliers.MOST_VALUES, 1000])
@pytest.mark.parametrize("start", [0, 1200, 1800])
def test_a_shutdown_is_left_out_wherever_it_lies(tmp_path, monkeypatch, start, most):
    monkeypatch.setattr(outliers, "MOST_VALUES", most)
    rows, (warning,) = split_of(tmp_path, np.where((start <= ROWS) & (start + 200 > ROWS), 0, 80 + NOISE))
    assert rows[:, 0].min() > 70 and len(rows) > 1730 and (np.diff(rows[:, 1]) > 0).all()
    assert "shutdown of 'flow'" in warning and "log.csv" in warning


def test_two_shutdowns_stay_and_are_named(tmp_path):
    rows, (warning,) = split_of(tmp_path, np.where(np.isin(ROWS // 60, (5, 20)), 0, 80 + NOISE))
    assert len(rows) == 2000 and "5:00:00" in warning and "20:00:00" in warning


@pytest.mark.parametrize("wild", [-888, 0, 1e6])
def test_a_wild_reading_is_absent(tmp_path, wild):
    rows, (warning,) = split_of(tmp_path, np.where(ROWS % 300 == 7, wild, 1000 + NOISE))
    np.testing.assert_equal(rows[:, 0], np.where(ROWS % 300 == 7, np.nan, 1000 + NOISE))
    assert f"'flow' reads {wild:.0f}" in warning
