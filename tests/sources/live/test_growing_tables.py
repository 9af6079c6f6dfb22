"""A table that is followed as it grows, changed step by step at the moments when the follower would sleep."""

import gzip
import itertools
import os
import random
import threading
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from scusum.sources.feed import Source, _resumed
from scusum.sources.live import follow
from scusum.sources.live.rotation import after_rotations, is_rotation
from scusum.sources.observations import Cursor, Notice, Observation, Position
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage, Recording

COLUMNS, START, HEADER = Preprocessing(None, columns=("n", "level")), Position(Cursor()), "time,n,level\n"
BEGAN = datetime(2026, 3, 1, 23, 58)


def row(n, form="%Y-%m-%d %H:%M:%S"):
    return f"{BEGAN + timedelta(seconds=2 * n):{form}},{n},{100 + n % 7}.25\n"


def rows(*span, **form):
    return "".join(row(n, **form) for n in range(*span))


def add(path, text):
    with path.open("ab") as file:
        file.write(text if isinstance(text, bytes) else text.encode())


class Run(threading.Event):
    """A stop signal whose waits are the pauses of `script`, which is given this run to look at."""

    def __init__(self, source, script=lambda run: (), position=START, normal=None, timeout=1e6, most=None, **entry):
        super().__init__()
        self.items, self.steps, self.rests = [], iter(script(self)), 8
        entries, reader = (Footage(str(source), **entry),), StreamReader(COLUMNS, position.cursor)
        normal = normal and Recording("table", (normal,))
        follower = follow.Follower(entries, reader, timeout, self, self.items.append, position, normal)
        for item in itertools.islice(_resumed(follower, position), most):
            self.items.append(item)
        self.position = Source(COLUMNS, followed=entries).position_after(position, self.items)

    def wait(self, timeout=None):
        if next(self.steps, self) is self:
            self.rests -= 1
            if not self.rests:
                self.set()

    @property
    def rows(self):
        return [each for each in self.items if isinstance(each, Observation)]

    @property
    def numbers(self):
        return [int(each.values[0]) for each in self.rows]

    @property
    def notices(self):
        return [(each.event, each.reason) for each in self.items if isinstance(each, Notice)]


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    add(path := tmp_path / "logs/log.csv", HEADER + rows(20))
    return path


def whole(path):
    return [each for each in StreamReader(COLUMNS).read(Recording("table", (path,))) if isinstance(each, Observation)]


def assert_same(found, expected):
    assert [(each.index, each.time) for each in found] == [(each.index, each.time) for each in expected]
    assert [each.zero.after(each.time) for each in found] == [each.zero.after(each.time) for each in expected]
    np.testing.assert_array_equal([each.past for each in found], [each.past for each in expected])
    np.testing.assert_array_equal([each.values for each in found], [each.values for each in expected])


def test_a_row_is_read_as_soon_as_its_line_ends(log):
    def script(run):
        assert run.numbers == list(range(20))
        yield add(log, row(20)[:-3])
        yield
        assert len(run.rows) == 20
        yield add(log, row(20)[-3:])
        assert run.rows[-1].values.tolist() == [20, 106.25]

    run = Run(log, script)
    assert_same(run.rows, whole(log))
    assert run.notices == []


@pytest.mark.parametrize(
    ("encoding", "ending"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("utf-16-be", "\n")]
)
def test_cut_and_restarted_anywhere_it_gives_what_the_finished_table_does(tmp_path, encoding, ending):
    chance, log = random.Random(encoding), tmp_path / "log.csv"
    lines = (row(n)[:-1] + (',"à\nb"\n' if n % 31 == 30 else ",é\n") for n in range(260))
    content = ("time,n,level,remark\n" + "".join(lines)).replace("\n", ending).encode(encoding)
    cuts = [0, *sorted(chance.sample(range(1, len(content)), 40)), len(content)]
    pieces = (content[start:end] for start, end in itertools.pairwise(cuts))
    found, position = [], START
    for most in [*(chance.randrange(1, 90) for _ in range(7)), None]:
        run = Run(
            log, lambda _, most=most: (add(log, x) for x in itertools.islice(pieces, most and 5)), position, most=most
        )
        found, position = found + run.rows, run.position
        assert run.notices == []
    assert_same(found, whole(log))


def aged(log):
    """Each rotation moves one place on."""
    for old in sorted(log.parent.glob("log.csv.*"), reverse=True):
        old.rename(old.with_name(old.name.replace(old.suffixes[1], f".{int(old.suffixes[1][1:]) + 1}")))
    return log.with_name("log.csv.1")


def renamed(log):
    log.rename(aged(log))


def copied(log):
    aged(log).write_bytes(log.read_bytes())
    os.truncate(log, 0)


def compressed(log):
    Path(f"{aged(log)}.gz").write_bytes(gzip.compress(log.read_bytes()))
    log.unlink()


def dated(log):
    log.rename(log.with_name(f"log-2026-03-0{len(list(log.parent.iterdir()))}.csv"))


ROTATIONS = pytest.mark.parametrize("rotate", [renamed, copied, compressed, dated])
SOURCES = pytest.mark.parametrize("source", [lambda log: log, lambda log: log.parent], ids=["file", "folder"])


@ROTATIONS
@SOURCES
def test_a_rotation_loses_and_repeats_no_row(log, rotate, source):
    def script(run):
        for start in (20, 40):
            add(log, rows(start, start + 5))
            yield rotate(log)
            yield add(log, HEADER)
            add(log, rows(start + 5, start + 20))
            yield from range(7)
            assert run.numbers == list(range(start + 20))

    run = Run(source(log), script)
    assert run.notices == [] and [each.time for each in run.rows] == list(range(0, 120, 2))


@ROTATIONS
@SOURCES
def test_nor_do_two_while_nothing_was_running(log, rotate, source):
    first = Run(source(log))
    for start in (20, 40):
        add(log, rows(start, start + 5))
        os.utime(log, (1e9 + start,) * 2)
        rotate(log)
        add(log, HEADER + rows(start + 5, start + 20))
    second = Run(source(log), position=first.position, most=14)
    third = Run(source(log), position=second.position)
    assert first.numbers + second.numbers + third.numbers == list(range(60))
    assert second.notices + third.notices == [] and third.rows[-1].index == 59


def test_a_logger_may_write_on_into_the_renamed_file(log):
    def script(run):
        renamed(log)
        log.touch()
        yield from range(7)
        yield add(log.with_name("log.csv.1"), row(20))
        assert run.numbers[-1] == 20
        add(log, HEADER + rows(21, 24))

    assert Run(log, script).numbers == list(range(24))


@pytest.mark.parametrize("kept", [0, 10], ids=["whole", "its last rows"])
def test_a_table_that_is_written_anew_goes_on_after_the_last_row_read(log, kept):
    def script(run):
        yield log.write_text("")
        yield log.write_text(HEADER + rows(kept, 25))

    run = Run(log, script)
    assert run.numbers == list(range(25)) and run.notices == []


@pytest.mark.parametrize("running", [True, False])
def test_a_table_that_is_emptied_is_a_gap_and_is_read_from_its_start(log, running):
    def empty(run):
        yield log.write_text(HEADER + rows(30, 60))

    first = Run(log, empty) if running else Run(log)
    list(empty(None))
    second = Run(log, position=first.position)
    found = first.rows + second.rows
    assert first.numbers + second.numbers == [*range(20), *range(30, 60)]
    assert [each.index for each in found] == list(range(50)) and (np.diff([each.time for each in found]) > 0).all()
    ((event, reason),) = first.notices + second.notices
    assert event == "gap" and "emptied" in reason


def test_the_next_file_is_read_from_its_first_row_as_the_one_before_was(tmp_path):
    """Alone, its first row could be of January or of April. It also repeats the last row before it."""
    form = "%m/%d/%Y %H:%M:%S"
    add(tmp_path / "1.csv", HEADER + rows(100, form=form))

    def script(run):
        add(tmp_path / "1.csv", row(100, form)[:-1])
        yield add(tmp_path / "2.csv", HEADER + rows(100, 102, form=form))
        yield
        assert run.numbers == list(range(102))

    run = Run(tmp_path, script)
    assert run.rows[-1].zero.after(run.rows[-1].time).iso() == "2026-03-02T00:01:22.000" and run.notices == []
    add(tmp_path / "2.csv", row(102, form))
    add(tmp_path / "3.csv", HEADER + rows(103, 106, form=form))
    assert Run(tmp_path, position=run.position, normal=tmp_path / "1.csv").numbers == [102, 103, 104, 105]


def readings(*span):
    lines = (f"{row(n)[:19]},n,{n}\n" + f"{row(n)[:19]},level,{n % 7}.5\n" * (n % 5 == 0) for n in range(*span))
    return "".join(lines)


def test_slow_sensors_are_held_through_a_restart_and_into_the_next_file(tmp_path):
    header, folder = "time,sensor,value\n", tmp_path / "logs"
    folder.mkdir()
    add(tmp_path / "all.csv", header + readings(150))
    add(folder / "1.csv", header + readings(73))
    first = Run(folder, normal=tmp_path / "all.csv")

    def script(run):
        yield add(folder / "1.csv", readings(73, 102))
        yield add(folder / "2.csv", header + readings(102, 104))
        yield add(folder / "2.csv", readings(104, 151))

    second = Run(folder, script, first.position, tmp_path / "all.csv")
    assert_same((first.rows + second.rows)[:150], whole(tmp_path / "all.csv"))


def test_a_late_or_absurd_time_does_not_move_the_clock(log):
    add(log, row(21) + row(20) + "1970-01-01 00:00:00,22,100\n" + row(23))
    assert [each.time for each in Run(log).rows[-4:]] == [42, 42, 42, 46]


def test_a_table_that_stops_growing_is_offline_once_its_next_row_is_overdue(log, monkeypatch):
    clock = [0.0]
    monkeypatch.setattr(follow.time, "monotonic", lambda: clock[0])

    def script(run):
        clock[0] = 4.9
        yield add(log, "2026-")
        yield
        assert run.notices == []
        clock[0] = 5.1
        yield from range(2)
        assert run.notices == [("offline", "no row was written for 5 s")]
        add(log, row(20)[5:])

    assert [event for event, _ in Run(log, script, timeout=1).notices] == ["offline", "online"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + rows(20, 0, -1), "not in time order"),
        ("time,a,b,c\n" + rows(20).replace("\n", ",1\n"), "no column 'n'"),
    ],
)
def test_a_table_that_cannot_be_followed_says_why(log, text, words):
    log.write_text(text)
    run = Run(log, timeout=0)
    assert run.rows == [] and run.notices[0][0] == "offline" and words in run.notices[0][1]


def test_one_with_its_newest_row_first_is_read_once_it_is_finished(log):
    log.write_text(HEADER + rows(19, -1, -1))
    run = Run(log.parent, lambda _: (add(log.with_name("next.csv"), HEADER + rows(20, 40)) for _ in [0]))
    assert run.numbers == list(range(40))


def test_a_range_of_a_growing_table(log):
    run = Run(log, lambda _: (add(log, rows(20, 40)) for _ in [0]), start=10, end=50)
    assert run.numbers == list(range(5, 25))


def test_rows_that_an_earlier_release_counted_are_not_read_again(log):
    add(log.with_name("next.csv"), HEADER + rows(20, 30))
    run = Run(log.parent, position=Position(Cursor(file=str(log)), taken=12))
    assert run.numbers == list(range(12, 30)) and run.rows[0].index == 12


def test_which_names_are_rotations():
    log = Path("log.csv")
    for name in ("log.csv.1", "log.csv.2.gz", "log.csv.gz", "log.csv-20260301", "log.2026-03-01.csv"):
        assert is_rotation(Path(name), log), name
    for name in ("log.csv", "log2.csv", "log_1.csv", "logger-2026-03-01.csv", "old/log.csv.1"):
        assert not is_rotation(Path(name), log), name
    assert not is_rotation(Path("2026-03-01_14.csv"), Path("2026-03-01.csv"))
    names = [Path(each) for each in ("a.csv", "log.csv", "log-2026-03-01.csv", "log-2026-03-02.csv", "z.csv")]
    assert after_rotations(names) == [names[place] for place in (0, 2, 3, 1, 4)]


@SOURCES
def test_it_goes_on_in_a_folder_that_was_moved(log, tmp_path, source):
    first = Run(source(log))
    (tmp_path / "elsewhere").mkdir()
    add(log := log.parent.rename(tmp_path / "elsewhere/logs") / log.name, rows(20, 23))
    second = Run(source(log), position=first.position)
    assert second.numbers == [20, 21, 22] and second.notices == []


def test_an_array_says_that_it_waits_for_the_next_file(tmp_path):
    np.save(tmp_path / "1.npy", np.ones((9, 2)))
    assert Run(tmp_path, timeout=0).notices == [("offline", "1.npy can be read only once a later file exists")]
