"""Teaching from the command line, and what later runs make of it."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from scenes import scene, sensor_rows, write_site, write_video
from sessions import detect, events, refusal, scusum

from scusum.errors import ScusumError
from scusum.runs.history import History
from scusum.runs.lesson_names import checked_name
from scusum.runs.lessons import REDO_SECONDS, Lesson
from scusum.runs.review import name_of


def names(run):
    return [(each["event"], each["change"]) for each in events(run) if each["event"] not in ("cleared", "routine")]


def stored(folder):
    root = folder / "checkpoints/site.taught"
    return {path.relative_to(root): path.read_bytes() for path in root.rglob("*") if path.is_file()}


def test_sensors_are_taught_and_the_site_file_stays(plant):
    def day(seed):
        """The temperature steps up, then the flow steps down, and then there is a leak."""
        rows = sensor_rows(("calm", 900), ("leak", 100), ("calm", 100), seed=seed)
        rows[100:200, 2] += 6
        rows[500:600, 0] -= 0.08
        np.save(plant / "day.npy", rows)

    day(5)
    site = write_site(plant, {"a": {"path": "day.npy", "rate": 0.5}}, ["unknown"], tables=True, adapt="off")
    written, run = site.read_bytes(), detect(site)
    assert names(run) == [("alarm", "unknown")] * 3
    assert "will be used when detection next starts" in scusum("teach", run, 1, "--normal").output
    assert scusum("teach", run, 3, "--call", "leak").exit_code == 0
    day(6)
    later = detect(site, out="later")
    assert names(later) == [("alarm", "unknown"), ("alarm", "leak")] and 500 < events(later)[0]["index"] < 520

    # A trial learns one lesson anew and fails to learn the other, and the site's stay as they are.
    (record,) = (each for each in plant.glob("checkpoints/site.taught/*/lesson.json") if "leak" not in each.read_text())
    record.with_name("footage.npz").write_bytes(b"damaged")
    before, listed = stored(plant), scusum("teach", detect(site, "--scoring.probes=3", out="trial")).output
    assert "called 'leak': in use" in listed and "normal: not used" in listed and stored(plant) == before

    # A lesson outlasts its run, and is then known by its key.
    (key,) = (line.split()[0] for line in scusum("teach", later).output.splitlines() if "normal: in use" in line)
    assert scusum("teach", later, key, "--undo").exit_code == scusum("teach", run, 3, "--undo").exit_code == 0
    assert names(detect(site, out="undone")) == [("alarm", "unknown")] * 3 and site.read_bytes() == written
    assert "called 'leak': undone" in scusum("teach", run).output
    assert "nothing was undone with alarm 2" in refusal("teach", run, 2, "--redo")
    assert "nothing was taught with alarm 3" in refusal("teach", run, 3, "--undo")
    assert "has no alarm 9" in refusal("teach", run, 9, "--normal") and "one of" in refusal("teach", run, 1)
    assert "is the name for changes that have none" in refusal("teach", run, 1, "--call", "Unknown")


def test_a_named_alarm_can_be_normal_but_a_covered_lens_cannot(yard):
    write_video(yard / "a.mkv", scene(("calm", 10), ("van", 60), ("covered", 30), seed=8))
    site = write_site(yard, {"a": "a.mkv"}, ["van", "unknown"], adapt="off")
    run = detect(site)
    assert names(run) == [("alarm", "van"), ("alarm", "unknown")]
    assert [scusum("teach", run, number, "--normal").exit_code for number in (1, 2)] == [0, 0]
    write_video(yard / "a.mkv", scene(("calm", 20), ("van", 80), ("covered", 30), seed=9))
    assert "a covered lens would then go unnoticed" in scusum("detect", site, "--out", yard / "later").output
    (alarm,) = events(yard / "later")
    assert alarm["seen"] == "covered" and alarm["onset_index"] in (99, 100)
    assert "not used: a covered lens" in scusum("teach", run).output


@pytest.mark.parametrize(("cause", "name"), [("by_user", "leak"), ("taught", "drain")])
def test_a_name_lasts_as_long_as_the_lesson_that_gave_it(cause, name):
    """A name that was given by mistake goes with its lesson, even if another lesson has that name too."""
    first = {"event": "alarm", "stream": "a", "time": 1.0, "change": "leak"}
    (alarm,) = History([first, first | {"event": "renamed", "change": "drain", cause: True}]).alarms
    own, other = (Lesson("a", "drain", key, 1.0, "0:01.0") for key in (alarm["key"], "another"))
    assert [name_of(alarm, each) for each in ([own, other], [other], [])] == ["drain", name, "leak"]


def test_an_undo_is_taken_back_exactly_until_it_is_old(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "formats/v2/taught", tmp_path / "site")
    run, earlier = folder / "run", stored(folder)
    assert scusum("teach", run, 2, "--call", "leak").exit_code == 0
    before = stored(folder)
    for flags in (["--undo"], ["--redo"], ["--call", "drain"], ["--redo"]):
        assert scusum("teach", run, 2, *flags).exit_code == 0
    assert (
        earlier.items() < before.items() < stored(folder).items()
        and "leak (low readings" in scusum("teach", run).output
    )
    (drain,) = folder.glob("checkpoints/site.taught/*/undone.json")
    os.utime(drain, (old := drain.stat().st_mtime - REDO_SECONDS - 1, old))
    assert "nothing was undone" in refusal("teach", run, 2, "--redo")
    # A lesson that an earlier release stored, with its networks.
    assert [scusum("teach", run, "aecac390", flag).exit_code for flag in ("--undo", "--redo")] == [0, 0]
    assert stored(folder) == before


@pytest.mark.parametrize(
    "name",
    ["\u200b", "van\u202egnp", "\u2067van", "\u3164", "\u2800", "unk\u200dnown", "a\u2028b", "\u0301", "x" * 101],
)
def test_a_name_that_cannot_be_seen_whole_is_refused(name):
    with pytest.raises(ScusumError, match="the name "):
        checked_name(name)


@pytest.mark.parametrize(
    "name", ["x" * 100, "שער", "نامه\u200cرسان", "👩\u200d🔧", "❤\ufe0f\u200d🔥", "1\ufe0f\u20e3", "配達"]
)
def test_other_scripts_and_emoji_are_names(name):
    assert checked_name(f" {name}\u00a0") == name
