"""Peaks of a table's sensors, its rhythm, and sensors that rest."""

import copy
import math
from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from series import autoregressive
from sessions import events, scusum

from scusum import Detector, ScoreFunction, Stream
from scusum.dates import DAY, WEEK, Date
from scusum.detection.evidence.peak_levels import HOLDS, Prediction, held
from scusum.detection.evidence.rhythm import Rhythm, own_period


def calibrated(rows, every=3000):
    detector = Detector({"calm": ScoreFunction(lambda x: -x)}, {"a": Stream("calm")}, false_alarm_every=every)
    detector.calibrate({"calm": rows})
    return detector


def alarms(detector, rows):
    found = [event for row in rows for event in detector.update({"a": row}) if event.event == "alarm"]
    return [(each.index, each.seen, each.sensors) for each in found]


def shifts(count, period=48):
    """20 at rest, and 70 in the second quarter of each period."""
    return 20 + 50 * (np.arange(count) % period * 4 // period == 1) + np.random.default_rng(0).standard_normal(count)


@given(st.integers(0, 1000))
def test_held_heights_by_plain_loops(seed):
    series = np.random.default_rng(seed).standard_normal((20, 2))
    expected = [
        [[series[end - hold : end].min(0), -series[end - hold : end].max(0)] for hold in HOLDS] for end in range(16, 21)
    ]
    assert held(series).tolist() == np.array(expected).tolist()


def test_one_wild_reading_is_an_alarm_and_the_next_must_be_taller_or_longer():
    rows = np.random.default_rng(0).standard_normal((3500, 1))
    detector, later = calibrated(rows[:3000]), rows[3000:]
    later[[50, 150, 250], 0], later[350:354] = (12, 11, 20), 11
    assert alarms(detector, later) == [(index, "up", ("1",)) for index in (50, 250, 352)]


def test_a_sensor_that_stops_following_another_is_seen_within_its_usual_range():
    generator = np.random.default_rng(0)
    pump = generator.integers(2, size=3100).astype(float)
    rows = np.column_stack([pump, np.roll(pump, 1) + 0.05 * generator.standard_normal(3100)])
    rows[3050, 1] = 1 - pump[3049]
    assert [(index, sensors) for index, _, sensors in alarms(calibrated(rows[:3000]), rows[3000:])] == [(50, ("2",))]


def test_a_prediction_that_leans_on_an_absent_sensor_says_nothing():
    prediction = Prediction([[0.0] * 3] * 3, [[0, 1, 0.01], [0, 0, 0], [0, 0, 0]])
    errors = prediction.errors(np.array([np.nan, 2, 3]), np.tile([np.nan, 1, 1], (3, 1)), np.ones(3))
    assert np.isnan(errors[:2]).all() and errors[2] == 3


@pytest.mark.long
def test_heavy_tails_break_the_promise_by_no_more_than_the_manual_says():
    runs = np.random.default_rng(0).standard_t(3, (4, 600 + 5 * 3000, 2))
    assert sum(len(alarms(calibrated(rows[:600]), rows[600:])) for rows in runs) <= 2 * 5 * len(runs)


@pytest.mark.parametrize("period", [24, 37.3, 288])
def test_the_period_of_undated_rows(period):
    wave = np.sin(2 * np.pi * np.arange(4000) / period) ** 3
    assert own_period(wave[:, None] + np.random.default_rng(0).normal(0, 0.3, (4000, 2))) == pytest.approx(period, 2e-3)


@pytest.mark.parametrize("correlation", [0, 0.9, 0.99])
@pytest.mark.parametrize("dated", [False, True])
def test_noise_has_no_rhythm(correlation, dated):
    for own in autoregressive(correlation, (10, 2000), np.random.default_rng(0)):
        assert Rhythm.fit(((own - own.mean()) / own.std())[:, None], np.arange(2000.0) * 600**dated, dated) is None


@pytest.mark.parametrize(("weekends_off", "period"), [(False, DAY), (True, WEEK)])
def test_dates_give_a_day_or_a_week_and_only_the_sensors_that_have_it(weekends_off, period):
    hours = np.delete(np.arange(24 * 28), np.s_[100:130])
    busy = (hours % 24 >= 12) & ((hours // 24 % 7 < 5) | (not weekends_off))
    rows = np.random.default_rng(0).normal(0, [1, 0.2], (len(hours), 2)) + np.outer(busy - busy.mean(), [0, 2])
    rhythm, left = Rhythm.fit(rows, 3600.0 * hours, dated=True)
    assert (rhythm.period, rhythm.sensors) == (period, [1]) and left.std() == pytest.approx(0.22, abs=0.03)


def test_the_phase_outlasts_a_missing_peak_and_follows_a_clock_that_is_put_forward():
    values = (shifts(48 * 20)[:, None] - 32.5) / 21.7
    rhythm, _ = Rhythm.fit(values[:480], 1800.0 * np.arange(480), dated=True)
    later = np.concatenate([np.full((48, 1), values[0]), values[:48], values[2:482]])
    mismatch = rhythm.first_mismatch(Date(0))
    left = [rhythm.residuals(row, seen, Date(1800.0 * seen), mismatch, seen) for seen, row in enumerate(later)]
    far = (np.abs(left) > 1).reshape(-1, 48).sum(1).tolist()
    assert far[:3] == [12, 0, 4] and not any(far[-5:])


def test_undated_rows_find_their_phase_through_a_save():
    rows = shifts(48 * 16)[:, None]
    detector, later = calibrated(rows[:480]), rows[480 + 31 :]
    later[125:137] -= 50
    assert alarms(detector, later[:100]) == []
    assert alarms(copy.copy(detector), later[100:]) == [(125, "low for the time", ("1",))]


@pytest.mark.slow
def test_a_peak_that_fails_to_come_on_the_first_day_and_a_sensor_frozen_by_day(tmp_path):
    count, generator = 48 * 13, np.random.default_rng(1)
    load = shifts(count)
    sun = np.maximum(np.sin(2 * math.pi * np.arange(count) / 48), 0).round(6) * generator.uniform(0.5, 1, count)
    load[492:504] -= 50
    sun[588:] = sun[588]
    start = datetime(2026, 3, 2, 7)
    lines = [f"{start + timedelta(minutes=30 * row)},{load[row]:.2f},{sun[row]:.4f}" for row in range(count)]
    (tmp_path / "log.csv").write_text("\n".join(["time,load,sun", *lines, ""]))
    site = "false_alarm_every: 3000\nregimes: {calm: {path: log.csv, end: 864000}}\ntraining: {steps: 2}\n"
    (tmp_path / "site.yaml").write_text(site + "streams: {a: {source: {path: log.csv, start: 864000}, normal: calm}}")
    assert scusum("train", tmp_path / "site.yaml").exit_code == 0
    assert scusum("detect", tmp_path / "site.yaml", "--out", tmp_path / "run").exit_code == 0
    missing, frozen = (each for each in events(tmp_path / "run") if each["event"] == "alarm")
    assert (missing["index"], missing["seen"], missing["sensors"]) == (12, "low for the time", ["load"])
    assert frozen["sensors"] == ["sun"] and frozen["seen"] == "stuck" and 108 < frozen["index"] < 120
