"""Site, table and truth files, however they were saved."""

import math

import numpy as np
import pytest
from scenes import read

from scusum import ScusumError
from scusum.monitor.truth import read_truth
from scusum.site import load_site
from scusum.sources.preprocessing import Preprocessing

SITE = """\
false_alarm_every: 8h
input: {fps: 5, crop: [0, 0.14, 1, 1]}
regimes:
  day: [footage/day]
  café:
    footage: [b.avi, {path: a.avi, start: 0.7, end: 1m30s}]
    input: {view: motion}
streams:
  01: {source: door, normal: day, changes: [café, unknown]}
  no: {source: [a.mp4, b.mp4], normal: day}
"""
TABLE = "time,flow,level\n10,1.5,-2.25\n12,2.5,1000\n16,3.5,0.001\n"
TRUTH = "stream,time,change\n01,12.5,café\nno,60,\n"
SAVED = {
    "plain": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
TABULATED = SAVED | {
    "semicolons": lambda text: text.replace(",", ";").replace(".", ",").encode(),
    "tabs": lambda text: text.replace(",", "\t").encode(),
    "title": lambda text: f"Export of 3 May,,\n,,\n{text},,\n".encode(),
    "declared": lambda text: f"sep=;\n{text.replace(',', ';')}".encode(),
    "reordered": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()).encode(),
    "quoted": lambda text: "\n".join('"' + line.replace(",", '", "') + '"' for line in text.splitlines()).encode(),
}


def saved(path, content):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def rows(path, columns=("flow", "level")):
    observations, gaps = read(path, Preprocessing(None, columns=columns))
    return [(each.time, *each.values.tolist()) for each in observations], gaps


@pytest.mark.parametrize("form", SAVED)
def test_site_files(tmp_path, form):
    site = load_site(saved(tmp_path / "site.yaml", SAVED[form](SITE)))
    assert {name: each.changes for name, each in site.streams.items()} == {"01": ["café", "unknown"], "no": ["unknown"]}
    assert site.preprocessing("café") == Preprocessing(5, "motion", (0, 0.14, 1, 1))
    clip = site.regimes["café"].footage[1]
    assert (clip.path, clip.start, clip.end) == (str(tmp_path / "a.avi"), 0.7, 90)


@pytest.mark.parametrize(
    "text", ["8h", "8 hours", "8H", "480 min", "7h 60m", "8,0 h", "28800", "2.88e4", "28800 ticks"]
)
def test_intervals(tmp_path, text):
    interval = load_site(saved(tmp_path / "site.yaml", SITE.replace("8h", text))).false_alarm_every
    assert (interval.length, interval.in_ticks) == (28800, text.startswith("2"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("streams:", "stream:", "line 8: stream: .*Did you mean 'streams'"),
        ("start:", "strat:", "line 6: .*Did you mean 'start'"),
        ("normal: day}", "normal: dya}", "line 10: streams.no.normal: .*Did you mean 'day'"),
        ("8h", "8 parsecs", "line 1: .*not a duration"),
        ("8h", "1,000", "line 1: .*not a duration"),
        ("8h", "0", "line 1: .*out of range"),
        ("fps: 5", "fps: -1", "line 2: input.fps: .*greater than 0"),
        ("0.14, 1, 1", "32, 320, 240", "line 2: .*fractions"),
        ("  no:", "  01:", "line 10: '01' appears twice"),
        ("source: door, ", "", "line 9: streams.01: 'source' is missing"),
        ("  day:", "\tday:", "line 4: is not valid YAML"),
        ("door", "[" * 20 + "]" * 20, "nests more than"),
        ("door", "[" * 50_000, "nest"),
        ("8h", "&a [*a]", "aliases expand"),
        ("8h", "8h" + " " * (9 << 20), "larger than"),
    ],
    ids=lambda value: value[:20],
)
def test_site_problems_name_the_line_and_the_cause(tmp_path, old, new, message):
    with pytest.raises(ScusumError, match=message):
        load_site(saved(tmp_path / "site.yaml", SITE.replace(old, new)))


def test_too_many_streams(tmp_path):
    with pytest.raises(ScusumError, match="20,002 streams"):
        load_site(saved(tmp_path / "site.yaml", SITE + "".join(f"  s{n}: x\n" for n in range(20_000))))


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.raises(ScusumError, match=r"line 5: .*Save the site file as UTF-8"):
        load_site(saved(tmp_path / "site.yaml", SITE.encode("cp1252")))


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
    np.save(tmp_path / "a.npy", np.array([[1.5, 2], [np.nan, 0], [3, 4]]))
    values, (gap,) = rows(tmp_path / "a.npy")
    assert values == [(0, 1.5, 2), (2, 3, 4)] and "row 1" in gap.reason
    np.save(tmp_path / "a.npy", np.array([[{}]]))
    assert "Python objects" in rows(tmp_path / "a.npy")[1][0].reason


@pytest.mark.parametrize("cell", ["", "NaN", "inf", "#N/A", "high", '"1,234"'])
def test_a_bad_cell_is_a_gap_and_never_a_zero(tmp_path, cell):
    values, (gap,) = rows(saved(tmp_path / "a.csv", TABLE.replace("2.5,1000", f"2.5,{cell}")))
    assert [row[0] for row in values] == [0, 6]
    assert gap.index == 1 and "line 3: column 'level'" in gap.reason
    values, (gap,) = rows(saved(tmp_path / "a.csv", TABLE.replace("-2.25", cell)))
    assert ([row[0] for row in values], gap.index) == ([2, 6], 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,flow,level\n01/02/2026,1,2\n", "without guessing"),
        ("time,flow,level\n46035.41667,1,2\n46035.41736,1,2\n", "without guessing"),
        ("time,flow,levle\n1,1,2\n", "Did you mean 'levle'"),
        ("1 2 3\n", "3 columns of values where 2"),
        ("", "empty"),
    ],
)
def test_tables_that_cannot_be_read(tmp_path, text, message):
    values, (gap,) = rows(saved(tmp_path / "a.csv", text))
    assert values == [] and message in gap.reason


@pytest.mark.parametrize("form", TABULATED)
def test_truth_files(tmp_path, form):
    site = load_site(saved(tmp_path / "site.yaml", SITE))
    truth = read_truth(saved(tmp_path / "truth.csv", TABULATED[form](TRUTH)), site)
    assert [(each.stream, each.time, each.end, each.change) for each in truth] == [
        ("01", 12.5, math.inf, "café"),
        ("no", 60, math.inf, None),
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [("no,", "n0o,", "line 3: .*Did you mean 'no'"), ("time", "tme", "Did you mean 'time'"), ("60", "soon", "line 3")],
)
def test_truth_problems(tmp_path, old, new, message):
    with pytest.raises(ScusumError, match=message):
        read_truth(saved(tmp_path / "t.csv", TRUTH.replace(old, new)), load_site(saved(tmp_path / "site.yaml", SITE)))
