"""Which line names the columns, and that no odd cell changes what a table is."""

import unicodedata

import numpy as np
import pytest
from scenes import read
from test_loggers import CLEAN, MOMENTS, SAME, START, VALUES, clean_rows, saved, table

from scusum.sources.discovery.guesses import guesses_about
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Recording
from scusum.sources.tables.inference import table_layout


def names(path):
    return table_layout(Recording("table", (path,))).names


def dated(header, row="{t},{a},{b}"):
    return table(header, lambda t, a, b, n: row.format(t=t, a=a, b=b, n=n + 1, s=10.0 * n))


def located(odd, rows):
    return table("time,location,temp,flow", lambda t, a, b, n: f"{t},{odd if n in rows else 'cellar'},{a},{b}")


BLOCK = (
    "Measurement\t\nDate\t2026/03/25\nTime\t12:55:00\n***End***\t\n\t\nChannels\t2\t\t\nSamples\t60\t60\t\n"
    "Time\t12:55:00\t12:55:01\t\nUnit\tK\tl/s\t\nDimension\tTime\tTime\t\nStep\t10\t10\t\n***End***\t\t\t\n"
)
DATED = {
    "row numbers": dated('"time","temp","flow"', '"{n}","{t}",{a},{b}'),
    "row names": dated("time,temp,flow", "run {n},{t},{a},{b}"),
    "row names between spaces": dated('"date" "temp" "flow"', '"{n}" "{t}" {a} {b}'),
    "times as row names": dated("temp,flow"),
    "one name for date and time": dated("time temp flow", "{t} {a} {b}"),
    "unnamed text at the end": dated("time,temp,flow", "{t},{a},{b},fine"),
    "unnamed text within": dated("time,temp,,flow", "{t},{a},fine,{b}"),
    "named column left off": dated("time,temp,flow,comment"),
    "a date's pattern in a comment": dated(
        "#YY MM DD hh mm ss temp flow\n#yr mo dy hr mn s K l/s", "{t:%y %m %d %H %M %S} {a} {b}"
    ),
    "long settings": [*(f"coefficient {n} = 0.5" for n in range(300)), *CLEAN],
    "more settings than rows": [*(f"gain {n}\t{n}" for n in range(90)), *CLEAN],
    "line break in a name": dated('"time\n(UTC)",temp,flow'),
    "line break in a cell": dated("time,temp,note,flow", '{t},{a},"one,\n\n# two ""2""\nthree",{b}'),
    "line break in the first cell": dated("note,time,temp,flow", '"a\nb",{t},{a},{b}'),
    "inches and ditto marks": dated("time,temp,flow,pipe,same", '{t},{a},{b},x 5","'),
}
ELAPSED = {
    "x axis": dated(BLOCK + "X_Value\ttemp\tflow\tComment", "{s}\t{a}\t{b}"),
    "an x axis each": dated(BLOCK + "X\ttemp\tX\tflow", "{s}\t{a}\t{s}\t{b}"),
    "unit of time": dated("Tiempo (s),temp,flow", "{s},{a},{b}"),
    "unit of time below": dated("Gain,1,2\nRange,AC,DC\n\nAxis,temp,flow\nSecond,Volt,Volt", "{s},{a},{b}"),
    "row numbers": dated("time,temp,flow", "{n},{s},{a},{b}"),
    "marked comment": dated("% Pump 1\n% Time (s)   temp   flow", "{s} {a} {b}"),
}


@pytest.mark.parametrize("form", DATED)
def test_a_header_is_found(tmp_path, form):
    clean_rows(path := saved(tmp_path / "a.csv", DATED[form]))
    assert names(path) == ("temp", "flow")


@pytest.mark.parametrize("form", ELAPSED)
def test_an_instrument_s_header_is_found(tmp_path, form):
    clean_rows(path := saved(tmp_path / "a.txt", ELAPSED[form]), None)
    assert names(path) == ("temp", "flow")


def test_what_a_header_lacks_is_said(tmp_path):
    path = saved(tmp_path / "a.csv", dated("time,temp"))
    assert "no name for column 3" in clean_rows(path) and names(path) == ("temp", "column 3")
    assert "one name short" in clean_rows(saved(path, DATED["row numbers"]))
    assert "nothing above line 2 fits" in clean_rows(saved(path, dated("Pump 1")))


def test_a_comment_in_a_column_that_is_mostly_left_off_costs_no_row(tmp_path):
    lines = DATED["named column left off"]
    clean_rows(saved(tmp_path / "a.csv", [*lines[:9], lines[9] + ",oiled", *lines[10:]]))


def test_a_row_that_is_cut_inside_its_quotes_swallows_no_other(tmp_path):
    lines = dated("time,temp,flow", '"{t}",{a},{b}')
    lines[9], lines[12] = lines[9][:9], lines[12][:20]
    observations, gaps = read(saved(tmp_path / "a.csv", lines), Preprocessing(None, columns=("temp",)))
    assert len(observations) == 58 and [gap.reason[:7] for gap in gaps] == ["line 10", "line 13"]


@pytest.mark.parametrize(
    ("lines", "stored"),
    [
        (DATED["row numbers"], ("1", "2")),
        (ELAPSED["x axis"], ("K", "l/s")),
        (located("Cellar", [7]), ("Cellar temp", "cellar flow")),
    ],
)
def test_the_names_that_earlier_releases_stored_are_found(tmp_path, lines, stored):
    observations, _ = read(saved(tmp_path / "a.csv", lines), Preprocessing(None, columns=stored))
    assert np.array_equal([each.values for each in observations], VALUES)


@pytest.mark.parametrize("odd", ["Cellar", "celar", "attic", "", "7"])
@pytest.mark.parametrize("rows", [[0], [59], [7, 30]])
def test_odd_labels_do_not_make_a_table_long(tmp_path, odd, rows):
    clean_rows(path := saved(tmp_path / "a.csv", located(odd, rows)))
    assert names(path) == ("temp", "flow")


def long(first, second="flow"):
    return table("time,sensor,value", lambda t, a, b, n: f"{t},{first(n)},{a}\n{t},{second},{b}")


@pytest.mark.parametrize("other", ["DÜSE 1", "düse_1", "Düse 1\u200b", unicodedata.normalize("NFD", "Düse 1")])
@pytest.mark.parametrize("rows", [[0], range(40, 60), range(0, 60, 7)])
def test_a_name_in_another_case_or_form_is_the_same_sensor(tmp_path, other, rows):
    path = saved(tmp_path / "a.csv", long(lambda n: other if n in rows else "Düse 1"))
    assert "are one sensor's: Düse 1" in clean_rows(path) and names(path) == ("Düse 1", "flow")


def test_names_that_differ_in_case_and_are_read_side_by_side_are_two_sensors(tmp_path):
    clean_rows(saved(tmp_path / "a.csv", long(lambda n: "T", "t")))
    clean_rows(saved(tmp_path / "b.csv", [*dated("time,sensor,value", "{t},T,{a}"), *dated("", "{t},t,{b}")[1:]]))


@pytest.mark.parametrize("odd", ["tmep", ""])
def test_one_odd_name_makes_no_sensor_and_leaves_a_table_long(tmp_path, odd):
    assert names(saved(tmp_path / "a.csv", long(lambda n: odd if n == 9 else "temp"))) == ("flow", "temp")


def test_a_sensor_with_one_reading_of_its_own_stays(tmp_path):
    lines = dated("time,sensor,value", "{t},temp,{a}")
    path = saved(tmp_path / "a.csv", [*lines[:9], f"{MOMENTS[7]},door,1", *lines[9:]])
    assert names(path) == ("door", "temp")
    assert "only one row is of 'door'" in " ".join(guesses_about([Recording("table", (path,))], None))


def test_one_odd_cell_leaves_a_lone_t_the_time(tmp_path):
    assert names(saved(tmp_path / "a.csv", [*dated("t,temp,flow", "{s},{a},{b}"), "0.02,end,"])) == ("temp", "flow")


def test_one_odd_cell_among_decimal_commas(tmp_path):
    cells = [str(each).replace(".", ",") for each in VALUES[:, 0]]
    assert names(saved(tmp_path / "a.csv", ["temp", *cells[:9], "NaN", *cells[9:]])) == ("temp",)


@pytest.mark.parametrize("form", [each for each in SAME if "epoch" not in each][::3])
def test_no_odd_cell_changes_the_sensors(tmp_path, form):
    lines = "\n".join(SAME[form]).split("\n")
    usual, mark = names(saved(tmp_path / "a.csv", lines)), ";" if ";" in lines[0] else ","
    for place in range(len(cells := lines[30].split(mark))):
        for odd in ("", "ERR", str(START)):
            row = mark.join([*cells[:place], odd, *cells[place + 1 :]])
            found = names(saved(tmp_path / f"{place}{len(odd)}.csv", [*lines[:30], row, *lines[31:]]))
            assert set(usual) <= set(found), row
