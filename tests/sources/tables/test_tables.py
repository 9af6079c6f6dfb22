"""Tables, however they were saved."""

import numpy as np
import pytest
from scenes import read
from text_files import TABULATED, saved

from scusum.sources.preprocessing import Preprocessing

TABLE = "time,flow,level\n10,1.5,-2.25\n12,2.5,1000\n16,3.5,0.001\n"


def rows(path, columns=("flow", "level")):
    observations, gaps = read(path, Preprocessing(None, columns=columns))
    return [(each.time, *each.values.tolist()) for each in observations], gaps


@pytest.mark.parametrize("form", TABULATED)
def test_tables(tmp_path, form):
    expected = [(0, 1.5, -2.25), (2, 2.5, 1000), (6, 3.5, 0.001)]
    assert rows(saved(tmp_path / "a.csv", TABULATED[form](TABLE))) == (expected, [])


@pytest.mark.parametrize(
    "text",
    [
        "  1.5e+00  2\n  3  4\n",
        ",flow,level\n0,1.5,2\n1,3,4\n",
        "when,Flow,LEVEL\n2026-01-01T23:59:59Z,1.5,2\n2026-01-02T01:00:00+01:00,3,4\n",
        "Date;Time;flow;level\n31.12.2025;23:59:59;1,5;2\n01.01.2026;00:00:00;3;4\n",
        "time_ms,flow,level,note\nms,l/s,m,\n500,1.5,2,fine\n1500,3,4,\n",
    ],
)
def test_time_columns_and_headers(tmp_path, text):
    assert rows(saved(tmp_path / "a.dat", text)) == ([(0, 1.5, 2), (1, 3, 4)], [])


def test_arrays(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[1.5, 2], [np.nan, np.inf], [3, 4], [np.nan, 5]]))
    values, (gap,) = rows(tmp_path / "a.npy")
    np.testing.assert_equal(values, [(0, 1.5, 2), (2, 3, 4), (3, np.nan, 5)])
    assert "row 1" in gap.reason
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    assert "Python objects" in rows(tmp_path / "a.npy")[1][0].reason


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#N/A", "high", '"1,234"'])
def test_a_bad_cell_is_absent_and_never_a_zero(tmp_path, cell):
    values, gaps = rows(path := saved(tmp_path / "a.csv", TABLE.replace("2.5,1000", f"2.5,{cell}")))
    np.testing.assert_equal(values, [(0, 1.5, -2.25), (2, 2.5, np.nan), (6, 3.5, 0.001)])
    # Only what may hold a reading is unread.
    assert ["line 3: column 'level'" in each.reason for each in gaps] == [True] * ("1" in cell)
    values, (gap,) = rows(path, ("level",))
    assert [row[0] for row in values] == [0, 6]
    assert gap.index == 1 and "line 3: column 'level'" in gap.reason
    values, (gap,) = rows(saved(tmp_path / "a.csv", TABLE.replace("-2.25", cell)), ("level",))
    assert ([row[0] for row in values], gap.index) == ([2, 6], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,flow,level\n01/02/2026,1,2\n", "without guessing"),
        ("time,flow,level\n46035.41667,1,2\n46035.41736,1,2\n", "without guessing"),
        ("time,flwo,levle\n1,1,2\n", "Did you mean 'flwo'"),
        ("1 2 3\n", "3 columns of values where 2"),
        ("", "empty"),
    ],
)
def test_tables_that_cannot_be_read(tmp_path, text, message):
    values, (gap,) = rows(saved(tmp_path / "a.csv", text))
    assert values == [] and message in gap.reason
