"""Drift, on sensors: what is learned, from what, and what becomes of it."""

import importlib.util

import numpy as np
import pytest
from scenes import sensor_rows, write_site
from sessions import detect, events, refusal, running, same_results, scusum, summary

from scusum.adaptation import refresh
from scusum.detection.increments.centre import Speed
from scusum.detection.increments.speeds import SignIncrements
from scusum.monitor import merge
from scusum.training.memory import renewed

TEMPERATURE = 2


def write_rows(path, rows, each_moment=1):
    lines = (f"{2 * (number // each_moment)},{','.join(map(str, row))}" for number, row in enumerate(rows))
    path.write_text("\n".join(["time,flow,pressure,temperature,valve", *lines]) + "\n")


def drifting(count=6000, seed=5):
    """The temperature rises by a fifth of a deviation in each period of 500 rows."""
    rows = sensor_rows(("calm", count), seed=seed)
    rows[:, TEMPERATURE] += 0.2 * np.arange(count) / 500
    return rows


def site_of(plant, *names, **settings):
    return write_site(plant, {name: f"{name}.csv" for name in names}, ["unknown"], tables=True, **settings)


def test_slow_drift_is_followed_and_a_step_on_top_of_it_is_caught(plant):
    rows = drifting()
    rows[5900:, TEMPERATURE] += 4
    write_rows(plant / "a.csv", rows)
    models = {path: path.read_bytes() for path in (plant / "checkpoints/calm").glob("[!.]*")}
    (alarm,) = events(run := detect(site_of(plant, "a")), "alarm")
    assert 5900 < alarm["index"] < 5915 and alarm["sensors"] == ["temperature"]
    assert summary(run)["streams"]["a"]["refreshes"] >= 4
    assert models == {path: path.read_bytes() for path in (plant / "checkpoints/calm").glob("[!.]*")}
    # Only the latest result and the sample that is being gathered stay.
    assert len(list(run.glob("learned/*/*"))) <= 3

    frozen = detect(site_of(plant, "a", adapt="off"), out="frozen")
    assert events(frozen, "alarm")[0]["index"] < 5000 and not (frozen / "learned").exists()


def test_a_steady_stream_is_not_refreshed(plant):
    write_rows(plant / "a.csv", sensor_rows(("calm", 3000), seed=6))
    assert summary(run := detect(site_of(plant, "a")))["streams"]["a"]["refreshes"] == 0 and events(run) == []


def test_an_alarm_is_not_learned_and_calibration_is_on_what_training_never_saw(plant, monkeypatch):
    rows = drifting(2200)
    rows[700:760, TEMPERATURE] += 30
    write_rows(plant / "a.csv", rows)
    trained, calibrated, tune, trials = [], [], refresh.fine_tune, refresh.Trials

    def spied_tuning(model, recent, memory, *others):
        trained.append(set(np.concatenate([*recent, *memory])[:, TEMPERATURE]))
        return tune(model, recent, memory, *others)

    def spied_trials(hypotheses, threshold, scorer, split, preprocessing):
        calibrated.append(set(np.concatenate(split.holdout)[:, TEMPERATURE]))
        return trials(hypotheses, threshold, scorer, split, preprocessing)

    monkeypatch.setattr(refresh, "fine_tune", spied_tuning)
    monkeypatch.setattr(refresh, "Trials", spied_trials)
    assert [each["event"] for each in events(detect(site_of(plant, "a")))] == ["alarm", "cleared"]
    assert len(calibrated) >= 2 and max(set().union(*trained, *calibrated)) < 30
    for number, held_out in enumerate(calibrated, 1):
        assert len(held_out) > 100 and not held_out & set().union(*trained[:number])


@pytest.fixture
def two_streams(plant):
    """One has three rows to each timestamp, and the other a step that settles."""
    write_rows(plant / "a.csv", drifting(2500), each_moment=3)
    rows = sensor_rows(("calm", 1000), seed=7)
    rows[200:, TEMPERATURE] += 8
    write_rows(plant / "b.csv", rows)
    site = site_of(plant, "a", "b", adapt={"settle_after": 300})
    run = detect(site, out="usual")
    assert [each["event"] for each in events(run) if each["stream"] == "b"] == ["alarm", "settled"]
    assert summary(run)["streams"]["a"]["refreshes"]
    return site, run


@pytest.mark.slow
def test_results_do_not_depend_on_how_the_blocks_are_cut(two_streams, monkeypatch):
    site, usual = two_streams
    monkeypatch.setattr(merge, "LONGEST_BLOCK", 11)
    assert same_results(detect(site), usual)


@pytest.mark.long
@pytest.mark.skipif(importlib.util.find_spec("ray") is None, reason="the ray extra is not installed")
def test_ray_learns_the_same(two_streams):
    site, usual = two_streams
    with running("detect", site, "--out", site.parent / "run", "--ray", "local") as process:
        output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    assert same_results(site.parent / "run", usual)


def test_a_stuck_sensor_never_settles(plant):
    rows = sensor_rows(("calm", 900), seed=8)
    rows[100:, TEMPERATURE] = 20.5
    write_rows(plant / "a.csv", rows)
    (alarm,) = events(detect(site_of(plant, "a", adapt={"settle_after": 200})))
    assert alarm["seen"] == "stuck"


def test_promotion_starts_later_runs_from_what_was_learned_until_it_is_undone(plant):
    rows = sensor_rows(("calm", 700), seed=9)
    rows[:, TEMPERATURE] += 8
    write_rows(plant / "a.csv", rows)
    run = detect(site_of(plant, "a", adapt={"settle_after": 400}))
    site = site_of(plant, "a", adapt="off")
    assert "no stream 'b'" in refusal("promote", site, run, "--stream", "b")
    assert "has learned for: a" in scusum("promote", site, run).output
    assert events(detect(site, out="promoted")) == []

    site = site_of(plant, "a", adapt="off", scoring={"probes": 4})
    assert "another model or scoring" in refusal("promote", site, run)
    result = scusum("detect", site, "--out", plant / "stale")
    assert "is not used" in result.output and "ALARM" in result.output

    site = site_of(plant, "a", adapt="off")
    assert scusum("promote", site, "--undo").exit_code == 0
    undone = detect(site, out="undone")
    assert len(events(undone)) == 1
    assert "Nothing to promote" in scusum("promote", site, undone).output


def test_a_refresh_keeps_the_room_that_the_first_calibration_left():
    def increments(means, deviations, centres):
        return SignIncrements(means, deviations, [Speed(2, 2)], [centres])

    # The first centres lie at 6. The signs then rose, fell, and grew noisy.
    own = increments([4, -3, 0], [1, 1, 5], [1, 1, 2]).no_stricter_than(increments([0] * 3, [2] * 3, [3] * 3))
    assert (own.means + np.multiply(own.centres[0], own.deviations)).tolist() == [10, 6, 10]


def test_the_memory_is_bounded_and_fades():
    memory = []
    for age in range(5):
        memory = renewed(memory, [np.full((20_000, 2), age)])
    counts = np.bincount(np.concatenate(memory)[:, 0])
    assert counts.sum() <= 8192 and counts[2:].tolist() == pytest.approx([1024, 2048, 4096], rel=0.3)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"adapt": "sometimes"}, "adapt: should be a valid boolean"),
        ({"adapt": {"settle_after": "soon"}}, "adapt.settle_after: 'soon' is not a duration"),
        ({"keep": {"size": "10"}}, "keep.size: '10' is not a size"),
        ({"keep": {"time": "0 days"}}, "keep.time: must be a duration"),
    ],
)
def test_bad_settings_are_named(tmp_path, settings, words):
    assert words in refusal("check", site_of(tmp_path, "a", **settings))
