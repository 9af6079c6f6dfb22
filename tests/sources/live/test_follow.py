"""A followed folder, changed step by step at the moments when the follower would sleep."""

import os
import shutil
import threading
from pathlib import Path

import pytest
from cards import at, clip, still, view
from scenes import EVERY_FRAME, scene, write_site, write_table, write_video
from sessions import detect, refusal, summary

from scusum.sources.feed import Source, _resumed
from scusum.sources.live import backlog, follow
from scusum.sources.observations import Cursor, Notice, Observation, Position
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage

START, FRAMES = Position(Cursor()), 10


class Steps(threading.Event):
    """A stop signal whose every wait takes the next step, and which is set when none is left."""

    def __init__(self, steps):
        super().__init__()
        self.steps = iter(steps)

    def wait(self, timeout=None):
        next(self.steps, self.set)()


def idle():
    pass


def followed(folders, *steps, position=START, timeout=1e6):
    """The observations, the notices and the position reached."""
    entries, items = tuple(Footage(str(each)) for each in folders), []
    reader = StreamReader(EVERY_FRAME, position.cursor)
    follower = follow.Follower(entries, reader, timeout, Steps(steps), items.append, position)
    for item in _resumed(follower, position):
        items.append(item)
    reached = Source(EVERY_FRAME, followed=entries).position_after(position, items)
    return *([each for each in items if isinstance(each, kind)] for kind in (Observation, Notice)), reached


def names(observations):
    """Each recording's stem, once for every time that it was read whole."""
    assert len(observations) % FRAMES == 0
    return [Path(each.file).name.split(".")[0] for each in observations[::FRAMES]]


@pytest.fixture(scope="module")
def clips(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clips")
    return {each: write_video(folder / f"a.{each}", scene(("calm", FRAMES))).read_bytes() for each in ("ts", "mp4")}


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "share").mkdir()
    return tmp_path / "share"


@pytest.fixture
def put(clips, folder):
    def put(*files, kind="mp4"):
        for name in files:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_bytes(clips[kind])
            os.utime(folder / name, (1e9, 1e9))

    return put


def test_resuming_before_the_share_is_mounted_replays_nothing(folder, put):
    put("1.mp4", "2.mp4", "3.mp4")
    *_, position = followed([folder])
    put("4.mp4")
    away = folder.rename(folder.with_name("away"))
    folder.mkdir()
    observations, notices, _ = followed([folder], idle, lambda: away.replace(folder), position=position, timeout=0)
    assert names(observations) == ["4"] and (observations[0].index, observations[0].time) == (30, pytest.approx(6))
    assert [(each.event, each.index) for each in notices[:2]] == [("offline", 30), ("online", 30)]


def test_resuming_keeps_the_order_of_the_entries(folder, put):
    put("old/1.mp4", "new/1.mp4")
    *_, position = followed(entries := [folder / "old", folder / "new"])
    put("new/2.mp4")
    assert names(followed(entries, position=position)[0]) == ["2"]


def test_a_file_deleted_while_stopped_is_a_gap_and_the_clock_goes_on(folder, put):
    put("1.mp4")
    before, _, position = followed([folder])
    (folder / "1.mp4").rename(folder / "2.mp4")
    after, (gap,), _ = followed([folder], position=position)
    assert (gap.event, Path(gap.file).name) == ("gap", "1.mp4")
    assert after[0].index == FRAMES and after[0].time > before[-1].time


@pytest.mark.parametrize("kind", ["ts", "mp4"])
@pytest.mark.parametrize("unfinished", ["1.{}.part", "1.tmp", "1-open.{}"])
def test_a_renamed_file_is_read_once(folder, put, kind, unfinished):
    put(name := unfinished.format(kind), kind=kind)
    steps = idle, lambda: (folder / name).rename(folder / f"1.{kind}"), idle, idle, lambda: put("2.mp4"), idle
    observations, notices, _ = followed([folder], *steps)
    assert [each[0] for each in names(observations)] == ["1", "2"] and notices == []


def test_a_file_renamed_while_stopped_goes_on_where_it_was(folder, put):
    put("1.ts.part", kind="ts")
    cursor = followed([folder])[2].cursor
    (folder / "1.ts.part").rename(folder / "1.ts")
    put("2.mp4")
    observations, notices, _ = followed([folder], position=Position(cursor, taken=4))
    assert [each.index for each in observations] == list(range(4, 2 * FRAMES)) and notices == []


def test_a_share_that_is_away_does_not_finish_the_growing_file(folder, put, clips):
    (folder / "1.ts").write_bytes(clips["ts"][: 188 * 20])
    away = folder.with_name("away")
    steps = lambda: folder.rename(away), idle, lambda: away.rename(folder), lambda: put("1.ts", kind="ts")
    observations, notices, _ = followed([folder], *steps, lambda: put("2.mp4"))
    assert names(observations) == ["1", "2"] and notices == []


def test_each_file_is_examined_once_and_none_before_the_resumed_one(folder, put, monkeypatch):
    examined, kind_of = [], backlog.kind_of
    monkeypatch.setattr(backlog, "kind_of", lambda path, name: examined.append(path.name) or kind_of(path, name))
    put("1.mp4", "2.mp4")
    (folder / "2.thumb.jpg").write_bytes(b"\xff\xd8\xff")
    observations, notices, position = followed([folder], idle, idle, lambda: put("3.mp4"), idle, idle)
    assert names(observations) == ["1", "2", "3"] and notices == []
    assert examined == ["1.mp4", "2.mp4", "2.thumb.jpg", "3.mp4"]
    examined.clear()
    followed([folder], idle, idle, position=position)
    assert examined == ["3.mp4"]


@pytest.mark.parametrize("write", [still, clip])
@pytest.mark.parametrize("stems", [["98", "99", "01", "02"], [f"{9 - n}-2026070110{n}000" for n in range(4)]])
def test_files_are_followed_and_resumed_in_the_order_of_their_dates(folder, write, stems):
    def record(*numbers):
        made = [
            write(folder / f"{stems[n]}.{'mp4' if write is clip else 'jpg'}", view(0), at(600 * n)) for n in numbers
        ]
        for path in made:
            os.utime(path, (1e9, 1e9))
        return list(map(str, made))

    position = START
    for numbers in ((0, 1, 2), (3,)):
        made = record(*numbers)
        observations, notices, position = followed([folder], position=position)
        assert list(dict.fromkeys(each.file for each in observations)) == made and notices == []


@pytest.mark.parametrize(
    ("last", "count", "rest"),
    [(2, 1, [7, 8, 9]), (8, 3, [9]), (2, 4, []), (9, 2, [1, 2])],
    ids=["early in a backlog", "late in a backlog", "live", "stopped before the numbers began again"],
)
def test_a_run_that_an_earlier_release_followed_by_name_skips_and_replays_nothing(folder, put, last, count, rest):
    files = {event: f"{event}-2026070110{n}000.mp4" for n, event in enumerate((7, 8, 9, 1, 2))}
    put(*files.values())
    position = Position(Cursor(count, file=str(folder / files[last]), by_name=True), taken=FRAMES)
    observations, notices, position = followed([folder], position=position)
    assert [int(name[0]) for name in names(observations)] == rest and notices == []
    put("3-20260701110000.mp4")
    assert names(followed([folder], position=position)[0]) == ["3-20260701110000"]


@pytest.mark.parametrize("by_name", [False, True])
def test_resuming_in_a_file_without_a_time_skips_no_later_one(folder, put, by_name):
    put("1-20260701100000.mp4", "2-20260701101000.mp4", "20260701-all.mp4", "3-20260701102000.mp4")
    os.utime(folder / "3-20260701102000.mp4", (1e9 + 5,) * 2)
    position = Position(Cursor(2, file=str(folder / "20260701-all.mp4"), by_name=by_name), taken=FRAMES)
    observations, notices, _ = followed([folder], position=position)
    assert names(observations) == ["3-20260701102000"] and notices == []


@pytest.fixture
def one_round(monkeypatch):
    from scusum.monitor.site import SiteWatch

    run = SiteWatch.run
    monkeypatch.setattr(SiteWatch, "run", lambda self: self.options.stop.set() or run(self))


def test_a_resumed_run_keeps_the_rate_that_it_measured(plant, one_round):
    (plant / "logger").mkdir()
    site = write_site(plant, {"a": "logger"}, tables=True)
    assert "holds no table yet" in refusal("detect", site, "--out", plant / "run", "--follow")
    write_table(plant / "logger/1.csv", ("calm", 20))
    began = summary(detect(site, "--follow"))
    rows = [f"{row / 4},3,1e5,20,1" for row in range(20)]
    (plant / "logger/2.csv").write_text("\n".join(["time,flow,pressure,temperature,valve", *rows]))
    resumed = summary(detect(site, "--follow", "--resume"))
    assert resumed["streams"]["a"]["rate"] == 0.5 and resumed["calibration"] == began["calibration"]
    assert summary(detect(site, "--follow", out="new"))["streams"]["a"]["rate"] == 4


def test_a_range_is_refused_for_a_followed_folder(plant):
    (plant / "logger").mkdir()
    shutil.copy(plant / "changing.csv", plant / "logger")
    site = write_site(plant, {"a": {"path": "logger", "start": 10}}, tables=True)
    assert "start and end apply to one recording" in refusal("detect", site, "--out", plant / "run", "--follow")
