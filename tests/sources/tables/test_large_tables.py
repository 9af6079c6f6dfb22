"""Reading many rows at once gives, to the bit, what reading each of them does."""

import random
from datetime import datetime, timedelta

import numpy as np
import pytest
from test_loggers import saved

from scusum.sources.observations import Notice
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording, Rows, TableHints
from scusum.sources.tables.blocks import unpacked
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.parsing import MANY_ROWS, RowParser

ODD = ["", "NaN", "x", "1e999", '"1.5"', " 2 ", ".5", "5.", "+1", "0x10", "1_0", "1.234", "−3", '"a,b"', '"a\nb"']


def log(path, pattern, mark=",", count=400, faults=0.05):
    chance, moment = random.Random(0), datetime(2026, 3, 25, 11, 50)
    lines = [header := mark.join(["date"] * pattern.count("|") + ["time", "a", "b", "pump"])]
    for _ in range(count):
        moment += timedelta(seconds=3 + chance.random())
        time = f"{moment.timestamp():.4f}" if pattern == "epoch" else moment.strftime(pattern).replace("|", mark)
        cells = [repr(chance.gauss(0, 1e3)), f"{chance.random():.3e}", chance.choice(["ON", "OFF"])]
        cells = [time, *(cell.replace(".", "," if mark == ";" else ".") for cell in cells)]
        if chance.random() < faults:
            cells[chance.randrange(4)] = chance.choice(ODD)
        lines.append(mark.join(cells))
        if chance.random() < faults:
            lines.append(chance.choice(["", "# note", header, time[:7], lines[-1] + mark, lines[-1] + f"{mark}7"]))
    return saved(path, lines)


@pytest.mark.parametrize("faults", [0, 0.05])
@pytest.mark.parametrize(
    ("pattern", "mark", "stated"),
    [
        ("%Y-%m-%d %H:%M:%S", ",", None),
        ("%Y-%m-%dT%H:%M:%S.%f", " ", None),
        ("%Y-%m-%dT%H:%M:%S.%f+02:00", ",", None),
        ("%Y-%m-%dT%H:%M:%S.%f789Z", ",", None),
        ('"%Y-%m-%d %H:%M:%S.%f CET"', ",", None),
        ("%d.%m.%Y %H:%M:%S.%f", ";", None),
        ("%m/%d/%Y %I:%M:%S.%f %p", "\t", None),
        ("%Y-%m-%d|%H:%M:%S.%f", ",", None),
        ("%Y%m%d%H%M%S", ",", None),
        ("epoch", ",", None),
        ("%j/%Y %H:%M:%S", ",", "%j/%Y %H:%M:%S"),
        ("%Y-%m-%d %H:%S:%M", ",", "%Y-%m-%d %H:%S:%M"),
    ],
)
def test_columns_give_what_rows_do(tmp_path, pattern, mark, stated, faults):
    path, hints = log(tmp_path / "a.csv", pattern, mark, faults=faults), TableHints(stated and ("time",), stated)
    layout = table_layout(Recording("table", (path,), hints=hints))
    parser = RowParser(layout, layout.sensors)
    lines = list(unpacked(parser.by_rows()))
    assert list(unpacked(parser.by_columns())) == lines and layout.names == ("a", "b", "pump")
    assert sum(isinstance(line.content, list) and line.time is not None for line in lines) > 350


@pytest.mark.slow
@pytest.mark.parametrize("entry", [{}, {"start": 900.0, "end": 30_000.0}, {"rate": 80_000.0}])
def test_check_and_training_get_the_rows_and_gaps_of_detection(tmp_path, entry):
    path = log(tmp_path / "a.csv", "epoch", count=MANY_ROWS + 500, faults=0.002)
    recording, found = Recording("table", (path,), **entry), []
    for way in (StreamReader.read, StreamReader.read_in_bulk):
        items = list(way(reader := StreamReader(Preprocessing(None, columns=("a", "pump"))), recording))
        rows = [each for each in items if not isinstance(each, Notice)]
        times = np.hstack([each.times if isinstance(each, Rows) else each.file_time for each in rows])
        gaps = [each for each in items if isinstance(each, Notice)]
        found.append((times.tolist(), np.vstack([each.values for each in rows]).tobytes(), gaps, reader.index))
    assert found[0] == found[1] and gaps
    assert len(rows) < len(times) / 2 or "rate" in entry
