"""Streams are added, changed and removed, between resumes and while the site runs."""

import json
import math
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import yaml
from live_site import live_site
from scenes import scene, sensor_rows, turned, write_site, write_video
from sessions import detect, events, refusal, scusum, summary, trace

from scusum.adaptation.taught import split_event
from scusum.monitor.site import SiteWatch
from scusum.monitor.workers.local_host import LocalHost
from scusum.planning.setup import Setup
from scusum.site.schema import load_site


def edit(site, change):
    change(settings := json.loads(site.read_text()))
    site.write_text(json.dumps(settings))
    return site


def own(records, name):
    return [each for each in records if each["stream"] == name]


def story(run, name):
    return [each["event"] for each in own(events(run), name)]


@pytest.fixture
def interrupted(monkeypatch):
    """Detects until the first alarm, and stops as Ctrl-C would."""

    def interrupted(site):
        commit = SiteWatch._commit

        def stopping(self):
            commit(self)
            if self.alarms:
                self.options.stop.set()

        with monkeypatch.context() as patch:
            patch.setattr(SiteWatch, "_commit", stopping)
            patch.setattr("scusum.monitor.merge.LONGEST_BLOCK", 10)
            return detect(site, status=130)

    return interrupted


def test_on_resuming_each_stream_keeps_what_the_edit_leaves_valid(plant, interrupted):
    sources = dict.fromkeys(["same", "edited", "gone"], "changing.csv")
    site = write_site(plant, sources, tables=True)
    unbroken, run = detect(site, out="unbroken"), interrupted(site)
    before = events(run)
    assert 0 < summary(run)["streams"]["same"]["observations"] < 160

    def change(settings):
        streams = settings["streams"]
        streams["new"], streams["edited"]["changes"] = streams.pop("gone"), ["unknown"]

    detect(edit(site, change), "--resume")
    assert events(run)[: len(before)] == before and own(trace(run), "same") == own(trace(unbroken), "same")
    assert story(run, "same") == ["alarm"] and story(run, "new") == ["added", "alarm"]
    assert story(run, "gone")[-1] == "removed" and story(run, "edited")[-2:] == ["restarted", "alarm"]
    assert events(run, "restarted")[0]["reason"] == "these have changed: changes"
    assert own(events(run), "edited")[-1]["change"] == "unknown"
    streams = summary(run)["streams"]
    assert streams["gone"]["removed"] and streams["gone"]["observations"] and streams["edited"]["observations"] == 160
    assert "removed from the site" in (run / "report.html").read_text()
    assert len([*run.glob("alarms/*/columns.json")]) >= 3

    # A finished run takes further recordings of a stream, and no stream is read twice.
    count = len(events(run))
    detect(edit(site, lambda settings: settings["streams"]["same"].update(source=["changing.csv"] * 2)), "--resume")
    assert [(each["stream"], each["event"]) for each in events(run)[count:]] == [("same", "cleared"), ("same", "alarm")]
    (plant / "truth.csv").write_text("stream,time\n")
    assert "began again" in refusal("evaluate", site, "--truth", plant / "truth.csv", "--run", run)


def test_only_the_threshold_follows_the_number_of_streams(plant):
    """The budget of one stream pays for the burst in its normal footage, and that of two would not."""
    rows = sensor_rows(("calm", 1500), seed=1)
    rows[1200:1230, 2] += 12
    np.save(plant / "bursting.npy", rows)
    np.save(plant / "a.npy", sensor_rows(("calm", 50), seed=2))

    def calibrated(names):
        settings = {"regimes": {"calm": "bursting.npy"}, "false_alarm_every": 1000}
        site = write_site(plant, dict.fromkeys(names, "a.npy"), ["unknown"], tables=True, **settings)
        assert scusum("train", site).exit_code == scusum("calibrate", site).exit_code == 0
        return Setup.load(load_site(site), print).saved_calibration()

    one, two = calibrated("a"), calibrated("ab")
    assert one.hypotheses("a").candidates == two.hypotheses("a").candidates
    assert (one.threshold, two.threshold) == (pytest.approx(math.log(1000)), pytest.approx(math.log(2000)))
    # So a further stream needs neither the footage nor a calibration.
    (plant / "bursting.npy").unlink()
    site = edit(plant / "site.yaml", lambda settings: settings["streams"].update(c=settings["streams"]["a"]))
    assert summary(detect(site))["calibration"]["threshold"] == pytest.approx(math.log(3000))


def test_a_standing_alarm_obeys_a_later_settle_after_never(yard, interrupted):
    write_video(yard / "a.mkv", scene(("calm", 10)) + turned(scene(("calm", 150))))
    run = interrupted(site := write_site(yard, {"a": "a.mkv"}, ["unknown"], adapt={"settle_after": "20s"}))
    detect(edit(site, lambda settings: settings.update(adapt={"settle_after": "never"})), "--resume")
    assert story(run, "a") == ["alarm"] and summary(run)["streams"]["a"]["refreshes"] == 0


@pytest.mark.long
def test_what_was_learned_outlives_another_arithmetic_and_a_further_camera(yard):
    write_video(yard / "a.mkv", scene(("calm", 10)) + turned(scene(("calm", 130))))
    write_video(yard / "b.mkv", turned(scene(("calm", 60), seed=4)))
    settings = {"adapt": {"settle_after": "20s"}, "scoring": {"precision": "bf16"}}
    run = detect(write_site(yard, {"a": "a.mkv"}, ["unknown"], **settings))
    assert story(run, "a") == ["alarm", "settled"] and scusum("promote", yard / "site.yaml", run).exit_code == 0
    settings["scoring"]["precision"] = "auto"
    site = write_site(yard, {"a": ["a.mkv", "b.mkv"], "untaught": "b.mkv"}, ["unknown"], **settings)
    detect(site, "--resume")
    assert story(run, "a") == ["alarm", "settled"] and summary(run)["streams"]["a"]["observations"] == 200
    assert story(run, "untaught") == ["added", "alarm"]
    assert events(detect(write_site(yard, {"a": "b.mkv"}, ["unknown"], **settings), out="promoted")) == []


def test_a_damaged_lesson_costs_only_itself(plant):
    site = write_site(plant, {"a": "changing.csv"}, ["unknown"], tables=True)
    assert scusum("teach", detect(site), 1, "--call", "drip").exit_code == 0
    detect(site, "--overwrite")
    for file, change, words in (
        ("learned/taught.json", "drip", "learned again"),
        ("lesson.json", "unknown", "not used"),
    ):
        next(plant.glob(f"checkpoints/site.taught/*/{file}")).write_text("{")
        result = scusum("detect", site, "--out", plant / "run", "--overwrite")
        assert result.exit_code == 0 and words in result.output and events(plant / "run")[0]["change"] == change


@pytest.mark.parametrize("length", range(4, 60))
def test_no_observation_of_a_lesson_is_both_trained_on_and_held_out(length):
    split = split_event(np.arange(length)[:, None])
    trained, held = (set(np.concatenate(each).ravel()) for each in (split.training, split.holdout))
    assert trained.isdisjoint(held) and trained | held == set(range(length))
    assert sum(map(len, split.holdout)) >= 16 and min(len(trained), len(held)) >= 2


@pytest.mark.long
def test_a_live_site_takes_its_file_anew_and_a_new_camera_learns_from_its_beginning(yard):
    with live_site(yard) as live:
        live.write(["a", "b", "c"])
        live.start()
        live.shows(a="quiet", b="quiet", c="quiet")
        live.path.write_text("streams: [")
        live.reload()
        assert "is not valid YAML" in live.until(lambda: live.notified("trouble"))[0]["reason"]

        streams = {"new": {"source": live.url("new"), "learn": "11s"}, "lost": {"source": "absent", "normal": "calm"}}
        live.write(["a"], streams | {"b": {"source": live.url("b"), "normal": "calm", "changes": ["van"]}})
        live.reload()
        live.shows(new="learning", lost="offline", a="quiet")
        assert "c" not in live.view().states and "absent" in live.view().outages["lost"].reason
        live.cameras.modes["a"] = "covered"
        live.until(lambda: live.notified("alarm", "a"))
        shutil.copy(yard / "quiet.mkv", (yard / "absent").mkdir() or yard / "absent")
        live.until(lambda: live.notified("online", "new") and "restarted" in live.story("b"))
        live.cameras.modes.update(new="covered", b="van")
        live.until(lambda: live.notified("alarm", "new") and live.notified("alarm", "b"))
        live.until(lambda: summary(live.run)["streams"]["lost"]["observations"] == 100)
        live.until(lambda: not live.view().is_guarded("new"))
        live.stop()
    assert [each["event"] for each in own(events(live.run), "a")] == ["alarm"]
    assert live.story("b") == ["restarted", "alarm"] and live.notified("alarm", "b")[0]["change"] == "van"
    assert live.story("c") == ["removed"] and live.story("new") == ["added", "learning", "online", "alarm"]
    assert summary(live.run)["calibration"]["threshold"] == pytest.approx(math.log(4 * 8 * 3600 * 5))
    assert "up to date" in scusum("train", live.path).output


@pytest.mark.slow
def test_watch_takes_one_more_source(short_preset, tmp_path):
    for seed, name in enumerate(["a.csv", "b.csv"]):
        rows = sensor_rows(("calm", 900), seed=seed)
        rows[800:, 2] += 8
        np.savetxt(tmp_path / name, rows, delimiter=",", header="flow,pressure,temperature,valve", comments="")
    out, site = tmp_path / "watched", tmp_path / "watched/site.yaml"
    assert scusum("watch", tmp_path / "a.csv", "--out", out).exit_code == 0
    site.write_text(site.read_text() + "# mine\n")
    for _ in range(2):
        result = scusum("watch", tmp_path / "b.csv", tmp_path / "a.csv", "--out", out)
        assert result.exit_code == 0 and site.read_text().endswith("# mine\n"), result.output
        assert (story(out / "run", "a"), story(out / "run", "b")) == (["alarm"], ["added", "alarm"])
    assert int(own(trace(out / "run"), "b")[0]["index"]) == pytest.approx(300, abs=5)
    assert "remove its stream" in refusal("watch", tmp_path / "b.csv", "--out", out)
    del (settings := yaml.safe_load(site.read_text()))["streams"]["a"]
    site.write_text(json.dumps(settings))
    assert scusum("watch", tmp_path / "b.csv", "--out", out).exit_code == 0
    assert story(out / "run", "a") == ["alarm", "removed"]


@pytest.mark.parametrize(
    ("stream", "words"),
    [
        ({"source": "a.mkv"}, "'normal' is missing. Add it, or `learn: 25%`"),
        ({"source": "webcam:0", "learn": "25%"}, "no end to take a share of"),
        ({"source": "a.mkv", "normal": "calm", "learn": "1m"}, "Remove one of the two"),
        ({"source": "a.mkv", "learn": "soon"}, "not a duration"),
    ],
)
def test_a_stream_that_cannot_learn_is_refused(tmp_path, stream, words):
    site = edit(write_site(tmp_path, {}), lambda settings: settings["streams"].update(a=stream))
    assert words in refusal("check", site)


@pytest.mark.parametrize(
    ("cores", "gpu", "live", "observations", "expected"),
    [(16, False, 7, 0, 1), (16, False, 8, 0, 2), (16, False, 300, 0, 7), (16, True, 300, 0, 4), (1, False, 300, 0, 1)],
)
def test_how_many_workers_a_site_gets(monkeypatch, cores, gpu, live, observations, expected):
    monkeypatch.setattr("scusum.monitor.workers.local_host.core_count", lambda: cores)
    streams = [SimpleNamespace(source=SimpleNamespace(live=True, light_observations=observations))] * live
    assert LocalHost("auto", gpu).count(streams) == expected
    monkeypatch.setattr("scusum.monitor.workers.local_host.os", SimpleNamespace(name="nt"))
    assert LocalHost(4).count(streams) == 1
