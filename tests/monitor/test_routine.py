"""What memory costs: a real fault that comes three times in a month, and what its user sees of each."""

import json
import os
import re
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
from month import FAULT, FAULT_HOURS, HOURS, START, TEMPERATURE, overheat, write_log, write_month_site, write_third
from scenes import sensor_rows
from servers import Receiver, http_server
from sessions import detect, events, refusal, scusum, summary
from starlette.datastructures import QueryParams

from scusum.adaptation import refresh
from scusum.adaptation.confirmation import kind_of
from scusum.detection.event import Event
from scusum.detection.routine import Kind
from scusum.errors import ScusumError
from scusum.runs.lessons import RECORD, Lesson
from scusum.site.schema import load_site
from scusum.storage import read_document
from scusum.web.metrics import metrics
from scusum.web.page import Page
from scusum.web.view import Viewer

ALARM, ROUTINE = ["alarm", "cleared"], ["routine"]


@pytest.fixture
def pump(month):
    """`ten_days` restarts the command on more of the log, and gives what was recorded and what was sent."""
    receiver, run = Receiver(), month / "run"
    with http_server(receiver.respond()) as address:
        every_topic = ["alarms", "clearings", "outages", "gaps", "trouble", "added", "removed", "restarted"]
        notify = {"url": f"json://{address}/phone", "events": every_topic}
        site = write_month_site(month, webhook=f"http://{address}/hook", notify=notify)

        def ten_days(third, **fault):
            recorded, receiver.taken = len(events(run)), []
            write_third(month, third, **fault)
            detect(site, "--resume")
            sent = [each["event"] for each in receiver.at("/hook")], bool(receiver.at("/phone"))
            return [each["event"] for each in events(run)[recorded:]], *sent

        yield SimpleNamespace(run=run, site=site, ten_days=ten_days)


HEARD, UNHEARD = (ALARM, ["alarm"], True), (ROUTINE, [], False)


def page(run, **query):
    return Page(run, locked=False).render(Viewer(run).view(), QueryParams(query), whole=True)


def cards(run):
    return re.findall(r'<section id="(\w+-R?\d+)-', page(run))


def whole_month(month, *flags, **settings):
    for third in range(3):
        write_third(month, third)
    return detect(write_month_site(month, **settings), *flags)


def story(run):
    return [each["event"] for each in events(run)]


def test_without_a_click_only_the_first_of_three_faults_is_heard_of(pump, month):
    assert [pump.ten_days(third) for third in range(3)] == [HEARD, UNHEARD, UNHEARD]
    run, (alarm, _, *repeats) = pump.run, events(pump.run)
    for third, each in enumerate((alarm, *repeats)):
        assert 0 <= each["index"] - third * HOURS - FAULT < FAULT_HOURS
        assert each.keys() == alarm.keys() and each["sensors"] == ["temperature"]
    assert cards(run) == ["alarm-1", "routine-R2", "routine-R1"]
    assert {key: summary(run)["streams"]["pump"][key] for key in ("alarms", "routine")} == {"alarms": 1, "routine": 2}
    counters = metrics(Viewer(run).view()).decode()
    assert 'alarms_total{stream="pump"} 1.0' in counters and 'routine_events_total{stream="pump"} 2.0' in counters
    report = (run / "report.html").read_text()
    assert "2 repeats were recorded as routine" in report and report.count("nobody was notified") == 2

    days = (f"pump,2026-03-{day:02d} 04:00:00,2026-03-{day:02d} 16:00:00" for day in (5, 15, 25))
    (month / "truth.csv").write_text("\n".join(["stream,time,end", *days]))
    result = scusum("evaluate", pump.site, "--truth", month / "truth.csv", "--run", run, "--out", month / "judged")
    assert "Caught 1 of 3" in result.output and "only recorded as routine: 2" in result.output
    score = json.loads((month / "judged/evaluation.json").read_text())["score"]
    assert (score["only_routine"], score["false_alarms"]) == (2, 0)


@pytest.mark.parametrize(
    ("number", "expected", "shown"),
    [
        ("1", [HEARD, HEARD, HEARD], ["alarm-3", "alarm-2", "alarm-1"]),
        ("r1", [HEARD, UNHEARD, HEARD], ["alarm-2", "alarm-1", "routine-R1"]),
    ],
)
def test_after_a_click_on_the_first_or_the_second_every_fault_is_heard_of(pump, number, expected, shown):
    seen = []
    for third in range(3):
        seen.append(pump.ten_days(third))
        if third == (number == "r1"):
            assert "is taught as real" in scusum("teach", pump.run, number, "--real").output
    assert seen == expected and cards(pump.run) == shown
    assert "real: in use" in " ".join(scusum("teach", pump.run).output.split())
    # Readers of earlier releases find the nth alarm's files in the nth folder.
    for place, alarm in enumerate(events(pump.run, "alarm"), 1):
        assert alarm["time"] in np.load(pump.run / f"alarms/{place:04d}/footage.npz")["times"]
    assert Viewer(pump.run).view().false_alarms == 0


def test_a_repeat_that_outlasts_the_first_is_heard_of_late(pump):
    assert pump.ten_days(0) == HEARD
    assert pump.ten_days(1, hours=HOURS) == (["routine", "alarm"], ["alarm"], True)
    assert "went on to raise <b>alarm 2</b>" in (pump.run / "report.html").read_text()


def test_a_stream_remembers_unless_it_or_its_site_or_its_hours_say_otherwise(month):
    night = {"hours": "22:00-06:00"}
    remembering = {"plain": {}, "always": {"hours": "always"}, "asked": night | {"remember": "on"}}
    streams = remembering | {"night": night, "off": {"remember": "off"}}
    streams = {name: {"source": "log", "normal": "calm"} | own for name, own in streams.items()}
    write_third(month, 1)
    run = detect(write_month_site(month, streams=streams, adapt="off"))
    for name, own in summary(run)["streams"].items():
        assert (own["alarms"], own["routine"]) == ((1, 1) if name in remembering else (2, 0)), name
        assert ("This is real" in page(run, stream=name)) == (name in remembering)
    for settings, expected in (({"remember": "off"}, {"asked"}), ({"calibration": "paper"}, set())):
        site = load_site(write_month_site(month, streams=streams, **settings))
        assert {name for name, own in site.streams.items() if site.remembers(own, has_hours=False)} == expected


def test_a_confirmation_needs_no_footage_keeps_a_name_and_is_never_taken_for_normal(month):
    run = whole_month(month)
    assert "has no alarm R3" in refusal("teach", run, "R3", "--real")
    assert scusum("teach", run, 1, "--call", "overheating").exit_code == 0
    assert "called 'overheating'" in scusum("teach", run, 1, "--real").output
    assert scusum("teach", run, "R2", "--normal").exit_code == 0 and Viewer(run).view().false_alarms == 0
    shutil.rmtree(run / "routine")
    assert scusum("teach", run, "R2", "--real").exit_code == 0
    taught = Viewer(run).view().review.taught
    assert {(each.number, each.name, each.real) for each in taught} == {(1, "overheating", True), ("R2", None, True)}
    # To a release that reads only version 1, a lesson without a name means "normal".
    (path,) = month.glob(f"checkpoints/site.taught/*-real/{RECORD}")
    with pytest.raises(ScusumError, match="Upgrade scusum"):
        read_document(path, Lesson, 1, "")


def test_a_confirmed_box_is_found_again_in_a_cropped_picture():
    lesson = Lesson("door", None, "key", 1.0, "0:01", 1, "the left", seen="something new", box=(0.5, 0.25, 0.75, 0.5))
    seen = {"seen": "something new", "where": "the left", "box": (0, 0.5, 0.5, 1)}
    assert kind_of(lesson, (0.5, 0, 1, 0.5)) == Kind.of(Event("routine", "door", 9, 9.0, "unknown", **seen))


def test_routine_files_age_and_go_with_their_run_and_a_confirmation_stays(month):
    run = whole_month(month, keep={"time": "10 days"})
    assert (os.listdir(run / "alarms"), os.listdir(run / "routine")) == ([], ["0002"])
    # What is confirmed holds in the site's later runs.
    assert scusum("teach", run, "R1", "--real").exit_code == 0
    assert story(whole_month(month, "--overwrite")) == ALARM * 3 and not (run / "routine").exists()


def test_memory_lasts_through_refreshes_which_do_not_learn_a_routine_event(month, monkeypatch):
    rows, learned, tune, trials = sensor_rows(("calm", 2400), seed=5), [], refresh.fine_tune, refresh.Trials
    rows[:, TEMPERATURE] += 0.2 * np.arange(len(rows)) / 500
    # The first is the worst, and the second lies across the end of a period.
    for start, hours in ((200, 24), (995, 8), (1300, 8), (2200, 8)):
        overheat(rows[start : start + hours])
    write_log(month / "log/0.csv", rows, START)

    def spied_tuning(model, recent, *others):
        learned.extend(recent)
        return tune(model, recent, *others)

    def spied_trials(hypotheses, threshold, scorer, split, preprocessing):
        learned.extend(split.holdout)
        return trials(hypotheses, threshold, scorer, split, preprocessing)

    monkeypatch.setattr(refresh, "fine_tune", spied_tuning)
    monkeypatch.setattr(refresh, "Trials", spied_trials)
    run = detect(write_month_site(month))
    assert story(run)[:5] == ALARM + ROUTINE * 3 and summary(run)["streams"]["pump"]["refreshes"] >= 2
    assert np.concatenate(learned)[:, TEMPERATURE].max() < 27
