"""Cameras whose view changes and stays so."""

import signal
import threading

import pytest
import torch
from scenes import scene, turned, write_site, write_video
from sessions import detect, events, running, same_results, scusum, summary, trace, wait_until

from scusum import load_regime
from scusum.adaptation import refresh, refresher
from scusum.monitor.site import Options, SiteWatch
from scusum.planning.setup import Setup
from scusum.runs.listener import Listener
from scusum.site.schema import load_site


def story(run):
    return [(each["event"], each.get("seen")) for each in events(run) if each["event"] not in ("offline", "online")]


def site_with(yard, frames, source="a.mkv", changes=("unknown",)):
    write_video(yard / "a.mkv", frames)
    return write_site(yard, {"a": source}, list(changes), adapt={"settle_after": "20s"})


@pytest.mark.long
def test_a_camera_is_turned_settles_and_is_covered_through_any_kill(yard):
    site = site_with(yard, scene(("calm", 40)) + turned(scene(("calm", 260), seed=5)) + scene(("covered", 400)))
    unbroken, run = detect(site, out="unbroken"), yard / "run"
    assert story(unbroken) == [("alarm", "moved"), ("settled", None), ("alarm", "covered")]
    first, settled, covered = (each["index"] for each in events(unbroken))
    assert settled == first + 100 and covered < 310 and summary(unbroken)["streams"]["a"]["refreshes"] == 1

    def written_at():
        return (run / "trace.csv").exists() and (run / "trace.csv").stat().st_mtime_ns

    # A recording waits for its refresh, so one is under way when the trace has got this far.
    for count, kill in ((settled, signal.SIGKILL), (settled, signal.SIGTERM), (settled + 1, signal.SIGKILL)):
        before = written_at()
        with running("detect", site, "--out", run, "--resume") as process:
            # Resuming first cuts the trace back to what was saved.
            wait_until(lambda count=count, before=before: written_at() != before and len(trace(run)) >= count)
            process.send_signal(kill)
            assert "Traceback" not in process.communicate(timeout=60)[0]
        assert len(trace(run)) == settled or count > settled
    assert same_results(detect(site, "--resume"), unbroken)


def test_a_refresh_trains_the_frame_network_and_leaves_the_motion_network(yard):
    run = detect(site_with(yard, turned(scene(("calm", 130)))))
    (card,) = run.glob("learned/*/*/model.json")
    before, after = load_regime(yard / "checkpoints/calm"), load_regime(card.parent)
    torch.testing.assert_close(after.motion.state_dict(), before.motion.state_dict(), atol=0, rtol=0)
    assert not torch.equal(after.network.head.weight, before.network.head.weight)


@pytest.mark.parametrize("kind", ["blinded", "blurred", "partly covered"])
def test_a_blind_camera_never_settles(yard, kind):
    frames = scene(("calm", 30), (kind, 250))
    for frame in frames[30:] if kind == "partly covered" else ():
        frame[:, :26] = 10
    assert [event for event, _ in story(detect(site_with(yard, frames)))] == ["alarm"]


def test_a_named_change_is_not_learned_and_does_not_make_the_stream_deaf(yard):
    frames = scene(("calm", 30), ("van", 250), ("covered", 40), ("van", 200), ("covered", 40), ("calm", 80))
    run = detect(site_with(yard, frames, changes=("van", "unknown")))
    assert [(each["event"], each["change"], each.get("seen")) for each in events(run)] == [
        ("alarm", "van", "something new"),
        ("alarm", "unknown", "covered"),
        # No sign rises as the cover goes, so there is nothing more to say.
        ("alarm", "van", None),
        ("alarm", "unknown", "covered"),
        ("cleared", "unknown", None),
    ]
    assert [each["onset_index"] for each in events(run, "alarm")] == [30, 280, 320, 520]


def test_a_refresh_that_would_blind_the_stream_is_not_used(yard, monkeypatch):
    monkeypatch.setattr(refresh.Trials, "_delay", lambda self, *_: None if self.hypotheses.normal == "unknown" else 6)
    site = site_with(yard, turned(scene(("calm", 130))))
    result = scusum("detect", site, "--out", yard / "run")
    assert "would no longer notice a covered lens" in result.output and story(yard / "run") == [("alarm", "moved")]


@pytest.mark.long
def test_a_live_stream_goes_on_while_its_refresh_runs_in_another_process(yard, monkeypatch):
    site = site_with(yard, turned(scene(("calm", 190))), source="camera")
    (yard / "camera").mkdir()
    (yard / "a.mkv").rename(yard / "camera/1.mkv")
    write_video(yard / "camera/2.mkv", turned(scene(("calm", 10), seed=1)))
    moved_on, stop, in_a_process = threading.Event(), threading.Event(), refresher.Refresher._in_a_process

    def held_back(self, *job):
        assert moved_on.wait(100)
        return in_a_process(self, *job)

    class Watcher(Listener):
        def progress(self, streams):
            if streams and streams["a"].tally.observations >= 190:
                moved_on.set()

        def event(self, event):
            if event["event"] == "settled":
                stop.set()

    def feed():
        moved_on.wait(100)
        wait_until(lambda: summary(yard / "run")["streams"]["a"]["refreshes"])
        write_video(yard / "3.mkv", turned(scene(("calm", 20), seed=2))).rename(yard / "camera/3.mkv")

    monkeypatch.setattr(refresher.Refresher, "_in_a_process", held_back)
    setup = Setup.load(load_site(site), print, follow=True)
    threading.Thread(target=feed, daemon=True).start()
    (limit := threading.Timer(150, stop.set)).start()
    SiteWatch(setup, setup.calibrate(), yard / "run", Options(stop=stop, listeners=[Watcher()])).run()
    limit.cancel()
    assert story(yard / "run") == [("alarm", "moved"), ("settled", None)]
    assert events(yard / "run", "settled")[0]["index"] >= 190
