"""Zones and hours in a run. The alarms are made up, so that these tests do not depend on what the networks see."""

import shutil

import cv2
import pytest
from scenes import scene, write_site, write_video
from servers import Receiver, http_server
from sessions import detect, events, scusum, summary

from scusum.detection.event import Event
from scusum.detection.rule import StreamRule
from scusum.notify import delivery_queue
from scusum.runs.drawn_zones import replace_zone
from scusum.site.zones import Zone, checked_polygon

LEFT, RIGHT = (0.125, 0.5, 0.375, 0.75), (0.625, 0.5, 0.875, 0.75)
ZONES = {"drive": {"watch": [0, 0, 0.5, 1], "hours": "22:00-06:00"}, "gate": [0.5, 0, 1, 1]}


@pytest.fixture(scope="module")
def calibrated(trained_video, tmp_path_factory):
    folder = shutil.copytree(trained_video, tmp_path_factory.mktemp("zones") / "yard")
    write_video(folder / "door/2026-01-05_12-00-00.mkv", scene(("calm", 20)))
    write_video(folder / "undated.mkv", scene(("calm", 20)))
    assert scusum("calibrate", site_with(folder)).exit_code == 0
    return folder


@pytest.fixture
def folder(calibrated, tmp_path):
    return shutil.copytree(calibrated, tmp_path / "yard", ignore=shutil.ignore_patterns(".cache"))


def site_with(folder, settings=(), **stream):
    door = {"source": "door", "normal": "calm"} | stream
    return write_site(folder, {}, streams={"door": door}, adapt="off", **dict(settings))


@pytest.fixture
def script(monkeypatch):
    """Gives the events to make up by their index, and notes under "watched" what the rule was last given."""
    planned = {}

    def update(rule, index, time, assessment, date):
        planned["watched"] = rule.watched
        kind, more = planned.get(index, (None, {}))
        onset = {"onset_index": index, "onset_time": time} if kind == "alarm" else {}
        return kind and Event(kind, rule.stream, index, time, **{"change": "unknown"} | onset | more)

    monkeypatch.setattr(StreamRule, "update", update)
    monkeypatch.setattr(StreamRule, "has_places", True)
    monkeypatch.setattr(delivery_queue, "GATHERING_SECONDS", 0)
    return planned


def thing(box):
    return "alarm", {"seen": "something new", "where": "the bottom", "box": box}


def marks(run):
    return [(each["event"], each.get("zones"), each.get("notified", True)) for each in events(run)]


def test_alarms_name_their_zones_and_notify_in_their_hours(folder, script):
    renamed, covered = ("renamed", {"change": "van", "previous": "unknown"}), ("alarm", {"seen": "covered"})
    story = [thing(LEFT), renamed, ("cleared", {}), thing(RIGHT), thing(LEFT), ("cleared", {}), covered]
    script |= dict(enumerate(story, 5))
    stored = {path: path.stat().st_mtime_ns for path in folder.glob("checkpoints/**/*.json")}
    with http_server((receiver := Receiver()).respond()) as address:
        site = site_with(folder, {"webhook": f"http://{address}/hook"}, zones=ZONES, hours="Mon 11:00-13:00")
        output = scusum("detect", site, "--out", run := folder / "run").output
    assert marks(run) == [
        *[("alarm", ["drive"], False), ("renamed", None, False), ("cleared", None, False)],
        *[("alarm", ["gate"], True), ("alarm", ["drive"], False), ("cleared", None, True), ("alarm", None, True)],
    ]
    assert [each["index"] for each in receiver.at("/hook")] == [8, 11]
    assert "12:00:01: something new in zone “drive”, since about 2026-01-05 12:00:01 (not notified" in output
    report = (run / "report.html").read_text()
    assert "something new in zone “drive”, not notified" in report and "camera covered" in report
    assert stored == {path: path.stat().st_mtime_ns for path in folder.glob("checkpoints/**/*.json")}
    # Five pixels outside the left edge of the box, in a picture 320 wide.
    blue, green, red = cv2.imread(str(run / "alarms/0001/alarm.jpg"))[180:220, 35].mean(0)
    assert red > 50 + max(blue, green)


def test_a_resume_knows_what_was_not_notified_and_takes_new_zones_without_a_restart(folder, script):
    script |= {10: thing(LEFT), 25: ("cleared", {}), 30: thing(RIGHT), 35: ("alarm", {"seen": "moved"})}
    run = detect(site_with(folder, hours="22:00-06:00"))
    assert script["watched"] is None
    write_video(folder / "door/2026-01-05_12-00-04.mkv", scene(("calm", 20), seed=1))
    tree = Zone("tree", checked_polygon([0.5, 0, 1, 0.25]), ignore=True, drawn=True)
    replace_zone(folder / "checkpoints/site.taught", "door", "", tree)
    detect(site_with(folder, zones={"gate": {"watch": ZONES["gate"], "hours": "always"}}, hours="never"), "--resume")
    assert marks(run) == [
        ("alarm", None, False),
        ("cleared", None, False),
        ("alarm", ["gate"], True),
        ("alarm", None, True),
    ]
    assert script["watched"][4:, 8:].all() and script["watched"].sum() == 12 * 8


def test_footage_without_dates_notifies_and_says_so_once(folder, script):
    script |= {5: thing(LEFT), 9: thing(LEFT)}
    output = scusum("detect", site_with(folder, source="undated.mkv", zones=ZONES), "--out", folder / "run").output
    assert marks(folder / "run") == [("alarm", ["drive"], True)] * 2 and output.count("has no dates") == 1


def test_zones_that_cannot_be_obeyed_are_said_once(folder, monkeypatch):
    monkeypatch.setattr(StreamRule, "has_places", False)
    monkeypatch.setattr("scusum.monitor.site.ZONES_EVERY_SECONDS", 0)
    (folder / "checkpoints/site.taught").mkdir()
    (folder / "checkpoints/site.taught/zones.json").write_text('{"format_version": 1, "streams": {"door": [{}]}}')
    output = scusum("detect", site_with(folder, zones=ZONES), "--out", folder / "run").output
    assert output.count("its zones are not obeyed") == output.count("zones.json: is damaged") == 1
    assert "scusum calibrate" in output and "its zones are not obeyed" in (folder / "run/report.html").read_text()


@pytest.mark.long
def test_a_box_is_told_in_fractions_of_the_whole_frame(folder, script):
    script[5] = thing((0.5, 0.5, 1, 1))
    settings = {"input": {"crop": [0, 0.5, 0.5, 1]}, "training": {"steps": 2}}
    site = site_with(folder, settings, zones=ZONES)
    assert "zone 'gate' lies outside input.crop" in scusum("check", site, "--quick").output
    assert scusum("train", site, "calm").exit_code == 0
    (alarm,) = events(run := detect(site))
    assert (alarm["box"], alarm["zones"]) == ([0.25, 0.75, 0.5, 1], ["drive"])
    assert summary(run)["streams"]["door"]["zoning"]["crop"] == [0, 0.5, 0.5, 1]
