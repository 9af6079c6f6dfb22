"""What a release stored must open in every later one. The files in formats/ are never regenerated."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from live_site import live_site
from scenes import scene, write_site
from servers import Receiver, http_server
from sessions import detect, events, scusum, summary, trace

from scusum import load_regime
from scusum.detection.evidence.interface import Problem
from scusum.detection.statistic import Statistic
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.setup import Setup, build_scorers
from scusum.runs.calendar import Calendar
from scusum.runs.drawn_zones import read_zones
from scusum.runs.lessons import Lessons
from scusum.runs.series import binned_trace
from scusum.site.schema import load_site
from scusum.training.memory import load_memory
from scusum.training.split import set_aside

V1, V2 = (Path(__file__).with_name("formats") / name for name in ("v1", "v2"))


def test_a_video_model_of_version_1_gives_the_same_score():
    network = load_regime(V1 / "video-model").network
    x = torch.linspace(0, 1, 64 * 64).reshape(1, 1, 64, 64)
    assert network.score(x, torch.tensor([0.1]))[0, 0, ::32, ::32].flatten().tolist() == pytest.approx(
        [31.3486, 30.5654, 0.331575, 0.358677], rel=1e-4
    )


def test_a_site_of_version_1_resumes_its_run_without_training_or_calibrating(tmp_path):
    folder = shutil.copytree(V1 / "site", tmp_path / "site")
    assert scusum("report", folder / "run").exit_code == 0 and len(trace(folder / "run")) == 60
    # The training tables are absent, so neither the models nor the calibration could be made again.
    (alarm,) = events(detect(folder / "site.yaml", "--resume"))
    assert (alarm["change"], alarm["index"], alarm["statistic"]) == ("leak", 31, pytest.approx(8, rel=1e-4))
    assert "A new one watches several" in summary(folder / "run")["calibration"]["warnings"][0]


def test_a_run_of_version_1_resumes_in_alarm_under_a_new_calibration():
    statistic, steps = Statistic(9.0, 28, 28.0, raised=True), np.full(3, 2.0)
    statistic.update_members(32, 32, np.array([1.0, 2, -1]), 7, steps)
    assert (statistic.value, statistic.onset_index, statistic.raised) == (10, 28, True)


def test_a_video_model_without_a_motion_network_serves_and_says_what_it_lacks(yard):
    for name in ("calm", "van"):
        replace(load_regime(yard / "checkpoints" / name), motion=None).save(yard / "checkpoints" / name)
        card = json.loads((path := yard / "checkpoints" / name / "model.json").read_text())
        path.write_text(json.dumps({key: card[key] for key in card.keys() - {"motion"}} | {"format_version": 1}))
    site = write_site(yard, {"b": "changing.mkv"}, ["van", "unknown"])
    assert "up to date" in scusum("train", site).output
    run = detect(site)
    assert [each["change"] for each in events(run)] == ["van"]
    assert any("has no motion network" in each for each in summary(run)["calibration"]["warnings"])


def imports_torch(folder, *arguments, status=0):
    command = [sys.executable, "-X", "importtime", "-m", "scusum", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, cwd=folder)
    assert result.returncode == status and "numpy" in result.stderr
    return "torch" in result.stderr


@pytest.mark.slow
def test_a_past_run_is_reported_and_judged_without_torch(tmp_path):
    (site := shutil.copytree(V1 / "site", tmp_path / "site")).joinpath("truth.csv").write_text("stream,index\n")
    assert not imports_torch(site, "report", "run")
    # That run was interrupted.
    assert not imports_torch(site, "evaluate", "site.yaml", "--truth", "truth.csv", "--run", "run", status=130)


def test_a_site_is_checked_and_a_promotion_undone_without_torch(yard):
    site = write_site(yard, {"a": "quiet.mkv"})
    assert not (imports_torch(yard, "check", site, "--quick") or imports_torch(yard, "promote", site, "--undo"))


def test_sensors_of_version_2_resume_while_their_statistics_rise(tmp_path):
    folder = shutil.copytree(V2 / "sensors", tmp_path / "site")
    assert json.loads((folder / "run/state.json").read_text())["streams"]["a"]["rule"]["statistics"][1]["members"]
    resumed, unbroken = detect(folder / "site.yaml", "--resume"), detect(folder / "site.yaml", out="unbroken")
    (alarm,) = events(resumed)
    assert (alarm["index"], alarm["seen"], alarm["sensors"]) == (31, "up", ["temperature"])
    assert [float(row["statistic"]) for row in trace(resumed)] == pytest.approx(
        [float(row["statistic"]) for row in trace(unbroken)], abs=1e-3
    )


def test_a_camera_of_version_2_is_watched_without_training_or_calibrating(tmp_path):
    folder = shutil.copytree(V2 / "camera", tmp_path / "site")
    assert load_regime(folder / "checkpoints/calm").motion is not None
    (alarm,) = events(detect(folder / "site.yaml"))
    assert (alarm["onset_index"], alarm["index"], alarm["seen"]) == (5, 8, "covered")


def test_a_camera_of_version_2_keeps_its_signs_through_a_refresh_and_is_told_of_places(tmp_path):
    setup = Setup.load(load_site(site := shutil.copytree(V2 / "camera", tmp_path / "site") / "site.yaml"), print)
    first = setup.saved_calibration().hypothesis_sets[0].candidate("unknown")
    scorers, frames = build_scorers(setup.models, setup.scoring, torch.device("cpu")), np.stack(scene(("calm", 48)))
    reader = HeldOutReader(scorers, {"calm": facts_of(setup.models["calm"])}, lambda _: set_aside([frames]))
    refreshed = first.refit(Problem("calm", ["unknown"], reader, "robust", 9.0), first)
    for own in (first, refreshed):
        assert [each.kind for each in own.sources] == ["misfit", "structure", "motion"] and not own.stays
        assert own.sources[1].least_margins.tolist() == [0.04, 1.0, 1.5]
    assert any("judges only the whole picture" in each for each in summary(detect(site))["calibration"]["warnings"])


def test_a_run_of_version_2_goes_on_with_what_it_has_learned(tmp_path):
    folder = shutil.copytree(V2 / "learning", tmp_path / "site")
    run = detect(folder / "site.yaml", "--resume")
    assert [(each["event"], each.get("sensors")) for each in events(run)] == [
        ("alarm", ["3"]),
        ("settled", None),
        ("alarm", ["1"]),
    ]
    assert sum(each.count for each in binned_trace(run, {"a": 260}, 5)["a", "unknown"]) == 260
    # A new run starts from what was promoted, to which the first rows are the strange ones.
    first = events(detect(folder / "site.yaml", out="promoted"))[0]
    assert (first["seen"], first["sensors"]) == ("down", ["3"]) and first["index"] < 20
    assert sum(map(len, load_memory(folder / "checkpoints/calm.memory.npz"))) > 400


@pytest.mark.slow
def test_lessons_dates_and_waiting_messages_of_their_first_version_are_used(tmp_path, monkeypatch):
    folder, receiver = shutil.copytree(V2 / "taught", tmp_path / "site"), Receiver()
    with http_server(receiver.respond()) as address:
        monkeypatch.setenv("HOOK", f"http://{address}/hook")
        run = detect(folder / "site.yaml", "--resume")
        assert [each["index"] for each in receiver.at("/hook")] == [23, 253]
        assert [each["change"] for each in events(detect(folder / "site.yaml", out="taught"))] == ["low flow"]
    assert Calendar(run).describe_span("a", 658).startswith("2026-01-01")
    lessons = Lessons(folder / "site.yaml", run).all()
    assert {(each.name, each.normal) for each in lessons} == {(None, True), ("low flow", False)}
    # The alarm's own footage can be taught anew.
    assert scusum("teach", run, 2, "--call", "drain").exit_code == 0


def test_drawn_zones_of_version_1_are_read():
    (tree,) = read_zones(V1.with_name("zones-v1"))["door"]
    assert (tree.name, tree.ignore, tree.drawn) == ("tree", True, True)
    assert tree.corners[1] == pytest.approx((0.95, 0.45), abs=0.01)


def edited(site, change):
    change((settings := yaml.safe_load(site.read_text()))["streams"])
    site.write_text(json.dumps(settings))
    return site


@pytest.mark.parametrize("stored", [V1 / "site", V2 / "sensors", V2 / "learning"])
def test_a_stream_is_added_to_a_run_of_either_release(tmp_path, stored):
    plain, grown = (shutil.copytree(stored, tmp_path / name) / "site.yaml" for name in ("plain", "grown"))
    expected = detect(plain, "--resume")
    run = detect(edited(grown, lambda streams: streams.update(new=streams["a"])), "--resume")

    def kinds(run, name):
        return [(each["event"], each.get("change")) for each in events(run) if each["stream"] == name]

    assert kinds(run, "a") == kinds(expected, "a") and kinds(run, "new")[0] == ("added", None) and kinds(run, "new")[1:]
    counts = [each["observations"] for each in summary(run)["streams"].values()]
    assert counts == [summary(expected)["streams"]["a"]["observations"]] * 2
    before = summary(expected)["calibration"]["threshold"]
    assert summary(run)["calibration"]["threshold"] == pytest.approx(before + np.log(2))


def test_a_run_of_version_2_whose_footage_was_replaced_begins_again(tmp_path):
    folder = shutil.copytree(V2 / "sensors", tmp_path / "site")
    np.save(folder / "today.npy", np.load(folder / "today.npy")[:20])
    (event,) = events(run := detect(folder / "site.yaml", "--resume"))
    assert event["event"] == "restarted" and summary(run)["streams"]["a"]["observations"] == 20


@pytest.mark.slow
def test_cameras_of_version_2_resume_in_alarm_and_frozen_beside_a_new_one(tmp_path, monkeypatch):
    with live_site(shutil.copytree(V2 / "live", tmp_path / "site")) as live:
        live.cameras.modes.update(door="covered", gate="frozen")
        for name in ("door", "gate"):
            monkeypatch.setenv(name.upper(), live.url(name))
        edited(live.path, lambda streams: streams.update(shed={"source": live.url("shed"), "normal": "calm"}))
        live.start()
        live.shows(door="alarm", gate="offline", shed="quiet")
        live.until(lambda: summary(live.run)["streams"]["gate"]["observations"] > 30)
        assert [live.story(each) for each in ("door", "gate", "shed")] == [["alarm"], ["offline"], ["added"]]
        live.cameras.modes.clear()
        live.shows(door="quiet", gate="quiet")
        live.stop()


@pytest.mark.slow
def test_a_model_and_a_run_of_version_2_stay_valid_though_their_files_were_out_of_order(tmp_path):
    folder = shutil.copytree(V2 / "by-name", tmp_path / "site")
    assert "up to date" in scusum("train", folder / "site.yaml").output
    assert [each["event"] for each in events(folder / "run")] == ["alarm"]
    # The second time, the state is in today's format.
    for _ in range(2):
        result = scusum("detect", folder / "site.yaml", "--out", run := folder / "run", "--resume")
        assert result.exit_code == 0 and "an earlier scusum began this run" in result.output
        told = [(each["event"], Path(each["file"]).name) for each in events(run)]
        assert told == [("alarm", "GH010002.MP4"), ("cleared", "GH020001.MP4")]
        for name, count in (("chapters", 60), ("stills", 40)):
            assert [int(row["index"]) for row in trace(run) if row["stream"] == name] == list(range(count))
    (alarm,) = events(detect(folder / "site.yaml", out="new"))
    assert alarm["onset_index"] == 42
