"""Dates in events, on the terminal, in the report and in truth files."""

import json
import math
import time
from datetime import datetime, timedelta

import pytest
from PIL import Image
from scenes import scene, write_site
from sessions import detect, events, refusal, scusum, summary

from scusum.dates import Date, parse_iso
from scusum.runs.calendar import Calendar

START = datetime(2026, 3, 1, 8)


def test_dated_stills(yard):
    (yard / "stills").mkdir()
    for number, frame in enumerate(scene(("calm", 30), ("van", 15), seed=5)):
        Image.fromarray(frame).save(yard / f"stills/{START + timedelta(minutes=20 * number):%Y-%m-%dT%H_%M_%S}.png")
    site = write_site(yard, {"a": "stills"}, false_alarm_every="7 days")
    output = scusum("detect", site, "--out", run := yard / "run").output
    (alarm,) = events(run)
    moment = START + timedelta(minutes=20 * alarm["index"])
    assert (alarm["time"], alarm["onset_index"]) == (pytest.approx(alarm["index"] / 5), 30)
    assert (alarm["wall_time"], alarm["onset_wall_time"]) == (f"{moment.isoformat()}.000", "2026-03-01T18:00:00.000")
    assert summary(run)["calibration"]["threshold"] == pytest.approx(math.log(7 * 72))
    assert f"ALARM a at {moment}: van, since about 2026-03-01 18:00:00" in output and "a picture every 20 min" in output
    assert "a changed at 2026-03-01 18:00:00" in (run / "report.html").read_text()

    (yard / "truth.csv").write_text("stream,time\na,2026-03-01 17:50\n")
    assert scusum("evaluate", site, "--truth", yard / "truth.csv", "--run", run, "--out", yard).exit_code == 0
    (outcome,) = json.loads((yard / "evaluation.json").read_text())["score"]["outcomes"]
    assert (outcome["time"], outcome["delay"]) == (6, 1200 * (alarm["index"] - 30))
    (yard / "truth.csv").write_text("stream,time\na,01/03/2026 17:50\n")
    assert "day-first or month-first" in refusal("evaluate", site, "--truth", yard / "truth.csv", "--run", run)


def test_the_keys_for_a_table_leave_its_model_as_it_is(plant):
    lines = (plant / "changing.csv").read_text().replace("2026-01-01", "02/01/2026")
    (plant / "changing.csv").write_text(lines)
    assert "input.time_format" in refusal("detect", plant / "site.yaml", "--out", plant / "run")
    site = write_site(plant, {"a": "changing.csv"}, tables=True, input={"time_format": "month-first"})
    assert events(detect(site))[0]["wall_time"].startswith("2026-02-01T00:03:")
    site = write_site(plant, {"a": "changing.csv"}, tables=True, input={"time_format": "dd/mm/yyyy"})
    assert "input.time_format: 'dd/mm/yyyy' is not a time format" in refusal("check", site)


def test_a_calendar_survives_a_torn_line_and_a_repeated_one(tmp_path):
    calendar = Calendar(tmp_path)
    calendar.note("a", 0, Date(1e9))
    calendar.note("a", 10, Date(2e9))
    calendar.save()
    with (tmp_path / "dates.jsonl").open("a") as file:
        file.write('{"stream": "a", "ti')
    calendar = Calendar(tmp_path)
    calendar.note("a", 5, None)
    calendar.note("a", 10, Date(3e9))
    calendar.save()
    assert [Calendar(tmp_path).date_at("a", each) for each in (1, 6, 12)] == [Date(1e9 + 1), None, Date(3e9 + 12)]


def test_only_a_date_with_a_zone_is_shown_in_the_machines(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "EST5")
        time.tzset()
        zoned, plain = parse_iso("2026-03-01T12:00:00+01:00"), parse_iso("2026-03-01T06:00:00")
        shown = zoned.described(), plain.described(), plain.with_zone(True), zoned.with_zone(False)
    time.tzset()
    assert shown == ("2026-03-01 06:00:00 EST", "2026-03-01 06:00:00", zoned, plain)
