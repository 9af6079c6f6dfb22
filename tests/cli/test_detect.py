"""The main job through the command line."""

import json
import math
import re
import shutil

import numpy as np
import pytest
from scenes import VAN, scene, walkers, write_site, write_table, write_video
from sessions import detect, events, refusal, same_results, scusum, summary, trace

from scusum import load_regime
from scusum.detection.cusum import cusum
from scusum.onboarding.check import check_site
from scusum.planning.held_out import LIMITS
from scusum.scores.scorer import Scorer
from scusum.site.schema import load_site

CAMERAS = {"a": "quiet.mkv", "b": "changing.mkv", "c": ["quiet.mkv", "quiet.mkv"]}
LOSSLESS = {"codec": "ffv1", "pixels": "bgr0"}


def test_the_changed_camera_is_named(yard):
    run = detect(write_site(yard, CAMERAS))
    (alarm,) = events(run)
    assert (alarm["stream"], alarm["change"], alarm["onset_index"], alarm["onset_time"]) == ("b", "van", 50, 10)
    assert 50 < alarm["index"] <= 60 and alarm["time"] == alarm["file_time"] == alarm["index"] / 5
    assert alarm["file"] == str(yard / "changing.mkv")
    assert alarm["statistic"] >= alarm["threshold"] == pytest.approx(math.log(3 * 8 * 3600 * 5))
    assert summary(run)["complete"] and summary(run)["format_version"] == 1
    counts = {
        name: (each["observations"], each["alarms"], each["unread"]) for name, each in summary(run)["streams"].items()
    }
    assert counts == {"a": (100, 0, 0), "b": (100, 1, 0), "c": (200, 0, 0)}

    rows = [row for row in trace(run) if row["stream"] == "b"]
    increments, statistics = (np.array([float(row[key]) for row in rows]) for key in ("increment", "statistic"))
    assert statistics == pytest.approx(cusum(increments), abs=1e-5)
    heat = np.load(run / "alarms/0001/heat.npy").clip(0)
    assert heat[VAN].sum() > 0.8 * heat.sum()


@pytest.mark.parametrize("precision", ["auto", "float32"])
def test_batch_size_and_other_streams_change_nothing(yard, precision):
    def run(cameras, batch_size):
        settings = {"false_alarm_every": 10_000, "scoring": {"batch_size": batch_size, "precision": precision}}
        return detect(write_site(yard, cameras, ["van", "unknown"], **settings), out=f"{len(cameras)}-{batch_size}")

    usual = run(CAMERAS, 32)
    assert len(events(usual)) == 1
    assert same_results(usual, run(CAMERAS, 1)) and same_results(usual, run(CAMERAS, 7))
    (yard / "checkpoints/site.calibration.json").unlink()
    assert trace(run({"b": "changing.mkv"}, 32)) == [row for row in trace(usual) if row["stream"] == "b"]


@pytest.mark.slow
@pytest.mark.parametrize("tables", [False, True])
def test_worker_processes_change_nothing(request, monkeypatch, tables):
    folder, ending = (request.getfixturevalue("plant"), "csv") if tables else (request.getfixturevalue("yard"), "mkv")
    (folder / f"empty.{ending}").touch()
    sources = {"a": [f"changing.{ending}", f"empty.{ending}"] * 3, "b": f"calm.{ending}", "c": f"changing.{ending}"}
    within = detect(write_site(folder, sources, tables=tables), out="within", status=3)
    assert len(events(within, "gap")) == 3 and events(within, "alarm")

    # A user's file must not stand in for a library.
    (folder / "cv2.py").write_text("raise SystemExit(1)")
    monkeypatch.chdir(folder)
    # Only a worker in this process would meet this.
    monkeypatch.setattr(Scorer, "read", None)
    run = detect(write_site(folder, sources, tables=tables, scoring={"workers": 2}), status=3)
    assert same_results(run, within) and len([*run.glob("alarms/*/*")]) == len([*within.glob("alarms/*/*")])


def test_events_of_streams_with_different_rates_come_in_time_order(yard):
    write_video(yard / "slow.mkv", scene(("calm", 10), ("van", 20), ("calm", 40)), rate=1)
    write_video(yard / "fast.mkv", scene(("calm", 600), ("van", 100)), rate=25)
    site = write_site(yard, {"fast": "fast.mkv", "slow": "slow.mkv", "b": "changing.mkv"})
    run = detect(site)
    order = [(event["event"], event["stream"]) for event in events(run)]
    assert order == [("alarm", "b"), ("alarm", "slow"), ("alarm", "fast"), ("cleared", "slow")]
    times = [float(row["time"]) for row in trace(run)]
    assert times == sorted(times)
    assert events(run)[0]["threshold"] == pytest.approx(math.log(8 * 3600 * (5 + 1 + 5)))

    first = detect(site, "--stop-at-first", out="first")
    assert events(first) == events(run)[:1]
    assert float(trace(first)[-1]["time"]) == events(run)[0]["time"]


def test_unknown_catches_tampering_and_a_name_is_given_only_when_it_fits(yard):
    kinds = ("covered", "blinded", "moved", "blurred", "van", "calm")
    for kind in kinds:
        write_video(yard / f"then-{kind}.mkv", scene(("calm", 40), (kind, 40), seed=5))
    cameras = {kind: f"then-{kind}.mkv" for kind in kinds}
    for changes, van in ((["unknown"], "unknown"), (["van", "unknown"], "van")):
        alarms = events(detect(write_site(yard, cameras, changes), out=van))
        assert {each["stream"]: each["change"] for each in alarms} == dict.fromkeys(kinds[:4], "unknown") | {"van": van}
        assert all(40 < each["index"] < 55 for each in alarms)
        said = {each["stream"]: each.get("seen") for each in alarms}
        words = {"covered": "covered", "blinded": "covered", "moved": "moved", "blurred": "out of focus"}
        assert said == words | {"van": "something new"}
        assert [each.get("where") for each in alarms if each["stream"] == "van"] == ["the bottom left"]


@pytest.mark.long
def test_unusual_motion_is_caught_in_the_frame_view_and_named_from_a_second_of_it(tmp_path):
    write_video(tmp_path / "calm.mkv", walkers((1, 450), seed=1))
    write_video(tmp_path / "van.mkv", walkers((5, 30), seed=2))
    write_video(tmp_path / "today.mkv", walkers((1, 40), (5, 30), seed=3))
    settings = {"false_alarm_every": 1000, "training": {"steps": 100}}
    site = write_site(tmp_path, {"a": "today.mkv"}, ["unknown"], **settings)
    assert scusum("train", site, "calm").exit_code == 0
    (alarm,) = events(run := detect(site))
    assert alarm["seen"] == "fast motion" and alarm["where"].startswith("the top") and 40 < alarm["index"] < 50
    assert (
        np.load(run / "alarms/0001/heat.npy").clip(0)[:32].sum()
        > 0.9 * np.load(run / "alarms/0001/heat.npy").clip(0).sum()
    )
    assert ": fast motion in the top" in (run / "report.html").read_text()
    site = write_site(tmp_path, {"a": "today.mkv"}, **settings)
    assert scusum("train", site).exit_code == 0
    (named,) = events(detect(site, out="named"))
    assert named["change"] == "van" and 40 < named["index"] <= alarm["index"]


def test_calibration_says_what_it_catches_and_where_it_is_blind(yard):
    output = " ".join(scusum("calibrate", write_site(yard, {"a": "quiet.mkv"}, ["unknown"])).output.split())
    assert "a covered 8 of 8 1.2 s" in output and "raised no alarm" not in output and "or more" not in output
    site = write_site(yard, {"a": "quiet.mkv"}, ["unknown"], input={"view": "motion"}, training={"steps": 10})
    assert scusum("train", site, "calm").exit_code == 0
    output = " ".join(scusum("calibrate", site).output.split())
    assert "caught in no trial" in output and "raised no alarm within 12.8 s: covered (8 of 8 times)" in output
    # The warning is not lost once the calibration is saved.
    assert "raised no alarm" in scusum("detect", site, "--out", yard / "run").output


def test_a_stretch_that_blinds_a_sensor_is_named_by_file_and_time(plant):
    lines = (plant / "calm.csv").read_text().splitlines()
    for place in range(1201, 1261):
        time, flow, pressure, temperature, valve = lines[place].split(",")
        lines[place] = ",".join([time, flow, pressure, str(float(temperature) + 40), valve])
    (plant / "calm.csv").write_text("\n".join(lines))
    site = write_site(plant, {"a": "changing.csv"}, ["unknown"], tables=True)
    assert scusum("train", site, "calm").exit_code == 0
    path, minutes, seconds = re.search(
        r"observations, from (.*) at (\d+):([\d.]+)\. ", scusum("calibrate", site).output
    ).groups()
    assert path == str(plant / "calm.csv") and 60 * int(minutes) + float(seconds) == pytest.approx(2400, abs=20)


def test_repeats_are_no_evidence_and_only_a_lasting_freeze_is_reported(yard):
    calm, odd = scene(("calm", 40)), scene(("van", 1))
    write_video(yard / "still.mkv", [frame for frame in calm for _ in range(11)], **LOSSLESS)
    write_video(yard / "frozen.mkv", calm + odd * 200 + calm, **LOSSLESS)
    run = detect(write_site(yard, {"still": "still.mkv", "frozen": "frozen.mkv"}))
    found = [(each["event"], each["stream"], each["time"]) for each in events(run)]
    assert found == [("offline", "frozen", pytest.approx(38.2, abs=0.3)), ("online", "frozen", 48)]
    assert summary(run)["streams"]["still"]["repeats"] == 400
    assert "All the footage was read" not in (run / "report.html").read_text()


def test_unread_footage_is_never_quiet(yard):
    (yard / "empty.mp4").touch()
    run = detect(write_site(yard, {"a": ["quiet.mkv", "empty.mp4", "quiet.mkv"]}), status=3)
    assert [(each["event"], each["index"], each["time"]) for each in events(run)] == [("gap", 100, 20)]
    assert summary(run)["streams"]["a"] | {"unread": 1, "observations": 200} == summary(run)["streams"]["a"]
    assert "Some footage was not read" in (run / "report.html").read_text()
    nothing = detect(write_site(yard, {"a": "empty.mp4"}), out="nothing", status=3)
    assert "No alarm in the footage that was read" in (nothing / "report.html").read_text()


def test_a_non_finite_score_is_a_gap_and_the_statistic_goes_on(yard, monkeypatch):
    site, read = write_site(yard, {"b": "changing.mkv"}, scoring={"batch_size": 32}), Scorer.read
    assert scusum("calibrate", site).exit_code == 0

    def failing(self, observations, *arguments):
        readings = read(self, observations, *arguments)
        for own in readings.values():
            own[5:8] = np.nan
        return readings

    monkeypatch.setattr(Scorer, "read", failing)
    run = detect(site, status=3)
    assert [each["index"] for each in events(run, "gap")] == [5, 37, 69]
    assert [each["onset_index"] for each in events(run, "alarm")] == [50]


def test_an_alarm_that_waits_for_its_name_is_not_lost_when_the_footage_ends(yard, monkeypatch):
    monkeypatch.setattr("scusum.detection.rule.choose", lambda *_: (0, False))
    (alarm,) = events(detect(write_site(yard, {"b": {"path": "changing.mkv", "end": 11.6}, "a": "quiet.mkv"})))
    assert (alarm["change"], alarm["index"], alarm["time"], alarm["file_time"]) == ("van", 57, 11.4, 11.4)


def test_tables_with_times_a_constant_column_and_holes(plant):
    lines = (plant / "changing.csv").read_text().splitlines()
    lines[21], lines[31] = lines[21].split(",")[0] + ",NaN" * 4, lines[31].removesuffix("1.0") + "NaN"
    (plant / "holed.csv").write_text("\n".join(lines))
    lines = write_table(plant / "valve.csv", ("calm", 100), seed=7).read_text().splitlines()
    (plant / "valve.csv").write_text("\n".join(lines[:51] + [line.removesuffix("1.0") + "0.0" for line in lines[51:]]))
    run = detect(write_site(plant, {"a": "holed.csv", "b": "valve.csv"}, ["leak", "unknown"], tables=True), status=3)
    gap, valve, leak = events(run)
    assert (gap["event"], gap["index"], gap["time"]) == ("gap", 20, 40)
    assert (valve["stream"], valve["change"], leak["stream"], leak["change"]) == ("b", "unknown", "a", "leak")
    assert 50 < valve["index"] < 60 and 100 < leak["index"] < 115 and leak["time"] == 2 * leak["index"]
    assert (valve["seen"], valve["sensors"]) == ("down", ["valve"])
    shares = json.loads((run / "alarms/0001/columns.json").read_text())
    assert max(shares, key=shares.get) == "valve"


def test_many_regimes_with_short_footage_get_one_warning(plant):
    regimes = dict.fromkeys("abcd", "calm.csv")
    streams = {name: {"source": "changing.csv", "normal": name} for name in regimes}
    for name in regimes:
        shutil.copytree(plant / "checkpoints/calm", plant / "checkpoints" / name)
    output = scusum("calibrate", write_site(plant, {}, tables=True, regimes=regimes, streams=streams)).output
    assert output.count("too short to confirm") == 1 and "3 other regimes" in output


def test_calibration_prints_its_figures_and_its_doubts(yard):
    output = scusum("calibrate", write_site(yard, {"a": "quiet.mkv"})).output
    assert all(
        text in output for text in ("separation", "λ", "1.2 s", "40 s", "too short to confirm one false alarm in 8 h")
    )
    assert "too short" not in scusum("calibrate", write_site(yard, {"a": "quiet.mkv"}, false_alarm_every=100)).output


def test_all_the_held_out_footage_that_a_stream_needs_is_read(plant, monkeypatch):
    monkeypatch.setitem(LIMITS, "holdout", (100, 50))

    def calibrated(every):
        return scusum(
            "calibrate", write_site(plant, {"a": "changing.csv"}, tables=True, false_alarm_every=every)
        ).output

    assert "too short" not in calibrated(400)
    assert "(500 observations) is too short" in (output := calibrated(1200)) and "takes 1,200 observations" in output


def test_added_held_out_footage_is_calibrated_on_even_if_the_weights_stay_the_same(plant, monkeypatch):
    model = load_regime(plant / "checkpoints/calm")
    monkeypatch.setattr("scusum.training.regime.fit", lambda *_: model)
    write_table(plant / "more.csv", ("calm", 700), seed=8)
    for holdout, length in (([{"path": "more.csv", "end": 400}], "6.67 min"), (["more.csv"], "23.3 min")):
        regimes = {"calm": {"footage": "calm.csv", "holdout": holdout}}
        site = write_site(plant, {"a": "changing.csv"}, ["unknown"], tables=True, regimes=regimes)
        assert scusum("train", site).exit_code == 0
        assert summary(detect(site, "--overwrite"))["calibration"]["expectations"][0]["held_out"] == length


@pytest.mark.parametrize(
    ("van", "message"),
    [("calm.mkv", "cannot be told apart"), ({"footage": "van.mkv", "input": {"view": "motion"}}, "differs (view)")],
)
def test_regimes_that_cannot_be_compared_are_refused(yard, van, message):
    site = write_site(yard, {"a": "quiet.mkv"}, regimes={"calm": "calm.mkv", "van": van})
    assert scusum("train", site).exit_code == 0
    assert message in refusal("calibrate", site)


def test_a_simulated_threshold_is_lower_but_never_within_one_frames_reach(yard):
    site = write_site(yard, {"b": "changing.mkv"}, false_alarm_every=1000, calibration={"threshold": "simulated"})
    assert 2 < events(detect(site))[0]["threshold"] < math.log(1000)


def test_evaluate(yard):
    write_video(yard / "blip.mkv", scene(("calm", 10), ("van", 15), ("calm", 75)))
    site = write_site(yard, {"a": "blip.mkv", "b": "changing.mkv", "c": "quiet.mkv"})
    (yard / "truth.csv").write_text("stream,time,change\nb,10,van\nc,15,van\n")
    assert scusum("evaluate", site, "--truth", yard / "truth.csv", "--out", yard / "judged").exit_code == 0
    result = json.loads((yard / "judged/evaluation.json").read_text())
    alarm = events(detect(site), "alarm")[-1]
    assert [each["delay"] for each in result["score"]["outcomes"]] == [pytest.approx(alarm["time"] - 10), None]
    assert (result["score"]["false_alarms"], result["normal_length"]) == (1, pytest.approx((20 + 10 + 15) / 3))
    assert result["between_low"] == pytest.approx(15 / 5.572, rel=1e-3)
    assert [each["false_alarms"] for each in result["curve"]] == [1, 1, 1, 1, 1, 1, 1, 0]


def test_init_check_train_detect(yard, tmp_path):
    for source, target in [("calm", "footage/calm"), ("van", "footage/van: red"), ("changing", "recordings/no")]:
        (tmp_path / "new" / target).mkdir(parents=True)
        (yard / f"{source}.mkv").rename(tmp_path / "new" / target / "1.mkv")
    site = tmp_path / "new/site.yaml"
    assert scusum("init", site.parent).exit_code == 0
    assert "already exists" in refusal("init", site.parent)
    checked = scusum("check", site)
    assert checked.exit_code == 0 and (site.parent / "site.check.png").exists()
    assert "stream no 1 20 s 5/s 100 0% 0" in " ".join(checked.output.split())
    assert "not trained yet" in refusal("detect", site, "--out", tmp_path / "run")
    site.write_text(site.read_text().replace("training:", "training:\n  steps: 30"))
    assert scusum("train", site).exit_code == 0
    assert [(each["stream"], each["change"]) for each in events(detect(site))] == [("no", "van: red")]
    (site.parent / "recordings/no/2.mkv").touch()
    assert scusum("check", site).exit_code == 3


def test_check_counts_its_progress_in_recordings(yard):
    marks = []
    check_site(load_site(write_site(yard, CAMERAS)), True, lambda *mark: marks.append(mark))
    assert sorted(marks) == [(done, 6) for done in range(7)]
