"""Sensor logs as people bring them, through the commands. In each, `temp` steps up at row 450 unless it says not."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from scenes import sensor_rows, write_site
from sessions import detect, events, refusal, scusum, summary

from scusum.runs.history import History

pytestmark = [pytest.mark.torch, pytest.mark.slow]
ROWS, STEP = np.arange(600), 450
NOISE = np.random.default_rng(0).standard_normal((3, 600))
TEMP, FLOW = 20 + NOISE[0] + 10 * (ROWS >= STEP), 5 + NOISE[1] / 10


def moment(row):
    return datetime(2026, 3, 2) + timedelta(minutes=float(row))


def table(path, rows=ROWS, **columns):
    lines = (",".join(map(str, [moment(row), *(each[row] for each in columns.values())])) for row in rows)
    path.parent.mkdir(exist_ok=True)
    path.write_text("\n".join([",".join(["time", *columns]), *lines]) + "\n")
    return path


def site_of(source, **settings):
    site = {"false_alarm_every": 10000, "streams": {"a": {"source": source.name, "learn": 300}}, "input": settings}
    (path := source.parent / "site.yaml").write_text(json.dumps(site | {"training": {"steps": 5}}))
    return path


def watched(source, status=0, **settings):
    """The output, and the events beside the one alarm, which must be on the step."""
    result = scusum("detect", site_of(source, **settings), "--out", run := source.parent / "run")
    assert result.exit_code == status, result.output
    (alarm,) = events(run, "alarm")
    assert alarm["sensors"] == ["temp"] and STEP <= alarm["index"] <= STEP + 8
    assert status or summary(run)["streams"]["a"]["observations"] in (300, 301)
    others = [(each["event"], each.get("sensors"), each["index"]) for each in events(run) if each != alarm]
    return " ".join(result.output.split()), others


def test_sentinels_are_neither_learned_nor_alarms(tmp_path):
    coded = ((ROWS < 300) & (ROWS % 50 == 9)) | ((ROWS >= 380) & (ROWS < 392)) | (ROWS == 420)
    output, others = watched(table(tmp_path / "log.csv", temp=np.where(coded, -9999, TEMP), flow=FLOW))
    assert others == [("absent", ["temp"], 384), ("present", ["temp"], 401)]
    assert "'temp' is absent from 6 rows, where it holds -9999" in output and "temp absent from 13 rows" in output


def test_a_shutdown_is_not_learned(tmp_path):
    cooled = np.clip(np.minimum(ROWS - 100, 150 - ROWS) * 6, 0, 60)
    output, others = watched(table(tmp_path / "log.csv", temp=60 + TEMP - cooled))
    assert "shutdown of 'temp' is set aside, and not learned: from 2026-03-02 01:4" in output and not others


def test_calibration_owns_up_to_the_steps_that_learned_outliers_hide(tmp_path):
    path = table(tmp_path / "log.csv", temp=np.where(ROWS % 100 == 9, -888, TEMP))
    calibration = summary(detect(site_of(path, set_aside=False)))["calibration"]
    assert {each["trial"]: each["caught"] for each in calibration["trials"]}["a step of 3 deviations"] == 0


def test_meters_are_watched_by_their_increase(tmp_path):
    output, others = watched(table(tmp_path / "log.csv", temp=TEMP.cumsum() % 2500, flow=900 + FLOW.cumsum()))
    assert "as meters: 'temp', 'flow'" in output and not others
    assert "Did you mean 'flow'" in refusal("train", site_of(tmp_path / "log.csv", meters="flwo"))


def test_a_dead_sensor_blinds_no_other_and_a_late_one_is_left_out(tmp_path):
    dead, late = np.where(ROWS < 375, FLOW, np.nan), np.where(ROWS > 280, NOISE[2], "")
    output, others = watched(table(tmp_path / "log.csv", temp=TEMP, flow=dead, late=late))
    assert others == [("absent", ["flow"], 379)] and "'late' is absent from over 75%" in output


def test_a_sensor_that_returns_after_a_change_has_settled_is_still_known(tmp_path):
    away = (ROWS >= 310) & (ROWS < 550)
    path = table(tmp_path / "log.csv", temp=20 + NOISE[0] + 10 * (ROWS >= 330), flow=np.where(away, np.nan, FLOW))
    run = detect(site_of(path), "--adapt.settle_after=150")
    assert [each["event"] for each in events(run)] == ["absent", "alarm", "settled", "present"]


def test_a_stream_without_any_sensor_says_that_it_is_blind(tmp_path):
    lost = (ROWS >= 350) & (ROWS < 400)
    path = table(tmp_path / "log.csv", temp=np.where(lost, "", TEMP), flow=np.where(lost, "", FLOW))
    assert watched(path, status=3)[1] == [("gap", None, 350)]


def test_a_quiet_sensor_blinds_no_other(tmp_path):
    washing = (ROWS % 60 < 25) & (ROWS < 360)
    lines = ["entity_id,state,last_changed"]
    for row in ROWS:
        lines.append(f"temp,{TEMP[row]},{moment(row)}")
        if washing[row] or washing[row - 1]:
            lines.append(f"washer,{washing[row] * (400 + 20 * NOISE[1, row]):.1f},{moment(row)}")
    (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
    # It last spoke in row 325, and may rest for twice as long as it ever has.
    assert watched(tmp_path / "log.csv")[1] == [("absent", ["washer"], 325 + 2 * 35 + 5)]


def test_a_renamed_sensor_blinds_no_other(tmp_path):
    table(tmp_path / "logs/1.csv", ROWS[:360], temp=TEMP, flow=FLOW)
    table(tmp_path / "logs/2.csv", ROWS[360:], temp=TEMP, flow_lpm=FLOW)
    output, others = watched(tmp_path / "logs")
    assert others == [("absent", ["flow"], 364)] and "has 'flow_lpm' instead" in output


def test_a_loggers_events_are_no_gaps(tmp_path):
    lines = table(tmp_path / "log.csv", temp=TEMP, flow=FLOW, Stopped=[""] * 600).read_text().splitlines()
    for row in (600, 400, 1):
        lines.insert(row + 1, f"{moment(row - 0.7)},,,Logged")
    (tmp_path / "log.csv").write_text("\n".join(lines) + "\n")
    assert watched(tmp_path / "log.csv")[1] == []


def test_a_named_change_is_judged_on_the_sensors_that_are_present(plant):
    """A leak shows only in the pressure. A resume must not report an absence again."""
    rows = sensor_rows(("calm", 400), ("leak", 60), seed=5)
    rows[50:300, 1] = rows[350:, 2] = np.nan
    columns = dict(zip(("flow", "pressure", "temperature", "valve"), rows.T, strict=True))
    table(plant / "logs/1.csv", range(200), **columns)
    detect(site := write_site(plant, {"a": "logs"}, tables=True))
    table(plant / "logs/2.csv", range(200, 460), **columns)
    found = events(detect(site, "--resume"))
    told = [(each["event"], each.get("change") or each["sensors"]) for each in found]
    assert told == [("absent", ["pressure"]), ("present", ["pressure"]), ("absent", ["temperature"]), ("alarm", "leak")]
    assert History(found).absent == {"a": ["temperature"]}
    assert 400 <= found[-1]["index"] < 415
