"""Idling on key frames."""

import json
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import av
import cv2
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from rtsp import needs_rtsp, rtsp_server
from scenes import ramp, scene, write_site, write_video
from sessions import detect, events, refusal, scusum, summary, trace

from scusum.adaptation.schedule import Schedule
from scusum.detection.evidence.key_frames import FUTILE_LOOKS, KeyFrameChange, KeyFrameLevels, for_key_frames
from scusum.monitor.site import Options, SiteWatch
from scusum.monitor.workers.assessor import Assessor
from scusum.monitor.workers.batcher import Batcher
from scusum.monitor.workers.gate import StreamGate
from scusum.planning.setup import Setup, build_scorers
from scusum.readings import Measures, Pass, Verdict
from scusum.runs.listener import Listener
from scusum.scores.gathering import Request
from scusum.site.schema import load_site
from scusum.sources.observations import Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording

CAMERA = {"g": "10", "bf": "0", "sc_threshold": "0"}
FRAMES = ramp(45) * 4


class Script:
    """A gate that stirs at these key frames, by their number."""

    idle = calm = True

    def __init__(self, *numbers):
        self.numbers, self.looks = numbers, 0

    def stirs(self, look):
        frames = look()
        self.looks += len(frames)
        return [number in self.numbers for number in range(self.looks - len(frames), self.looks)]

    def wanted(self, index, seconds):
        return 0


def decoded(path, gate, live=False, fps=5, **entry):
    """The indices that were decoded, each of which must be just what it is without idling."""
    recordings, reader = [Recording("video", (path,), **entry)], StreamReader(Preprocessing(fps))
    every = [each for each in StreamReader(Preprocessing(fps)).read_all(recordings) if isinstance(each, Observation)]
    reader.idle_behind(gate, live)
    _, *items = reader.read_all(recordings)
    assert [n for each in items for n in range(each.index + 1 - (each.rested or 1), each.index + 1)] == list(
        range(len(every))
    )
    assert all(each.time == pytest.approx(every[each.index].time) for each in items)
    assert all(each.rested or np.array_equal(each.picture, every[each.index].picture) for each in items)
    return [each.index for each in items if not each.rested]


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [
        ("a.mp4", "libx264", CAMERA),
        ("a.ts", "libx264", CAMERA | {"bf": "3"}),
        ("a.h264", "libx264", CAMERA),
        ("a.avi", "mpeg4", CAMERA | {"sc_threshold": "1000000000"}),
        ("a.mkv", "libx265", {"x265-params": "keyint=10:scenecut=0:open-gop=0:log-level=none"}),
    ],
)
def test_only_the_groups_beside_a_stirring_key_frame_and_the_last_are_decoded(
    tmp_path, name, codec, options, monkeypatch
):
    monkeypatch.setattr("scusum.sources.video.idling.BUSY_FACTOR", np.inf)
    path = write_video(tmp_path / name, FRAMES, codec=codec, **options)
    assert decoded(path, Script(3, 16)) == [*range(20, 40), *range(150, 180)]
    assert decoded(path, Script(3), live=True) == [*range(10, 40), *range(160, 180)]
    assert decoded(path, Script(4), fps=1, start=3, end=21) == [3, 4, 5, 6]


def test_long_groups_are_decoded_and_all_key_video_is_looked_at_seldom(tmp_path):
    assert len(decoded(write_video(tmp_path / "long.mp4", FRAMES, **CAMERA | {"g": "90"}), Script())) == 180
    path = write_video(tmp_path / "keys.avi", FRAMES, codec="mjpeg", pixels="yuvj420p")
    assert decoded(path, gate := Script()) == [176, 177, 178, 179] and gate.looks == 23


def test_large_packets_wake_it_for_what_no_key_frame_shows(tmp_path):
    frames = scene(("calm", 150))
    frames[102:108] = np.random.default_rng(0).integers(0, 255, (6, 64, 64, 3), np.uint8)
    assert decoded(write_video(tmp_path / "a.mp4", frames, **CAMERA), Script()) == [*range(100, 120), *range(140, 150)]


def test_an_idle_site_raises_the_same_alarms_through_a_stop(yard, monkeypatch):
    parts = ("calm", 203), ("covered", 40), ("calm", 154), ("van", 40), ("calm", 161), ("moved", 22)
    write_video(yard / "a.mp4", scene(*parts, seed=11), **CAMERA)
    sites = (write_site(yard, {"a": "a.mp4"}, ["van", "unknown"], input={"idle": each}) for each in (False, True))
    awake, idle = (detect(site, out=name) for site, name in zip(sites, ("awake", "idle"), strict=True))

    def alarms(run):
        return [(each["change"], each["onset_index"], each["index"]) for each in events(run, "alarm")]

    assert alarms(idle) == alarms(awake) and [each[1] for each in alarms(idle)] == [203, 397, 598]
    for name in ("before.jpg", "onset.jpg", "alarm.jpg"):
        assert (idle / "alarms/0001" / name).read_bytes() == (awake / "alarms/0001" / name).read_bytes()
    own = summary(idle)["streams"]["a"]
    # It also wakes when three key frames catch the ball in one place.
    assert own["observations"] == 620 and own["rested"] > 150
    highest = {(row["index"], row["change"]): float(row["statistic"]) for row in trace(awake)}
    assert all(
        float(row["statistic"]) <= highest[row["index"], row["change"]]
        for row in trace(idle)
        if int(row["index"]) < 243
    )

    (yard / "truth.csv").write_text("stream,index\n")
    scusum("evaluate", yard / "site.yaml", "--truth", yard / "truth.csv", "--run", idle, "--out", yard)
    assert json.loads((yard / "evaluation.json").read_text())["normal_length"] == pytest.approx(124, abs=2)

    class Stopper(Listener):
        def event(self, event):
            options.stop.set()

    setup, options = Setup.load(load_site(yard), print), Options(listeners=[Stopper()])
    (yard / "run").mkdir()
    assert SiteWatch(setup, setup.saved_calibration(), yard / "run", options).run().ending == "interrupted"
    assert alarms(detect(yard / "site.yaml", "--resume")) == alarms(awake)
    assert summary(yard / "run")["streams"]["a"]["observations"] == 620

    # Key frames that always look different are got used to, but only so far.
    stirring = KeyFrameChange(for_key_frames(setup.saved_calibration().hypotheses("a")))
    near, far = (KeyFrameLevels(stirring.centres + excess) for excess in (1.5, 6))
    assert [stirring.update(near, calm=True) for _ in range(2 * FUTILE_LOOKS)][::63] == [True, False]
    assert all(stirring.update(far, calm=True) for _ in range(3 * FUTILE_LOOKS))
    assert "shows no motion" in refusal(
        "check", write_site(yard, {"a": "a.mp4"}, input={"idle": True, "view": "motion"})
    )


def test_key_frames_that_are_scored_together_get_their_own_cameras_readings(yard):
    setup = Setup.load(load_site(write_site(yard, {"a": "quiet.mkv"})), print)
    scorer, frames = (
        build_scorers(setup.models, setup.scoring, torch.device("cpu"))["calm"],
        scene(("calm", 2), ("van", 3)),
    )
    kinds = ("calm", 0.2), ("van", 0.2), ("calm", 0.1), ("van", 0.2), ("calm", 0.2), ("absent", 0.2)
    requests = [
        Request(scorer, frames[n % 5][None], np.array([n], np.uint64), {Pass(*kind): Measures.CELLS})
        for n, kind in enumerate(kinds)
    ]
    with ThreadPoolExecutor(1) as pool, closing(Batcher(pool, 1)) as batcher:
        *futures, failing = (batcher.add(lambda own=each: own, dict) for each in requests)
        batcher.start()
        for request, together in zip(requests, futures, strict=False):
            ((scored, alone),) = request.read().items()
            assert together.result()[scored].tobytes() == alone.tobytes()
        # A failure reaches the camera that waits, and no other.
        assert isinstance(failing.exception(), KeyError)


@pytest.mark.long
@needs_rtsp
def test_an_idle_camera_goes_back_for_the_onset_and_the_clip(yard):
    video = write_video(yard / "a.mkv", scene(("calm", 44), ("van", 100), seed=12), tune="zerolatency", **CAMERA)

    class Stopper(Listener):
        def progress(self, streams):
            if (yard / "run/alarms/0001").exists():
                options.stop.set()

    with rtsp_server(video) as port:
        site = write_site(yard, {"a": f"rtsp://127.0.0.1:{port}/camera"}, input={"idle": True}, offline_after="1min")
        setup, options = Setup.load(load_site(site), print), Options(listeners=[Stopper()])
        (yard / "run").mkdir()
        result = SiteWatch(setup, setup.calibrate(), yard / "run", options).run()
    (alarm,) = events(yard / "run")
    assert (alarm["change"], alarm["onset_index"]) == ("van", pytest.approx(44, abs=1)) and result.streams[
        "a"
    ].rested >= 20
    with av.open(yard / "run/alarms/0001/clip.mp4") as clip:
        vans = [
            frame.to_ndarray(format="rgb24")[230, 100, 0] > 190 > 80 > frame.to_ndarray(format="rgb24")[230, 100, 1]
            for frame in clip.decode()
        ]
    assert vans.index(True) in (9, 10)


@pytest.mark.parametrize(("group", "expected"), [(10, [*range(20, 60)]), (20, [*range(40, 100)])])
def test_what_lingers_wakes_it_from_before_it_came_and_a_passer_by_does_not(tmp_path, monkeypatch, group, expected):
    class Verdicts(Script):
        def stirs(self, look):
            return [*self.numbers, *[Verdict.QUIET] * 99][: len(look())]

    monkeypatch.setattr("scusum.sources.video.idling.BUSY_FACTOR", np.inf)
    path, last = write_video(tmp_path / "a.mp4", FRAMES, **CAMERA | {"g": str(group)}), [*range(180 - group, 180)]
    twice = *[Verdict.QUIET] * 3, Verdict.DOUBTFUL, Verdict.LINGERS
    # Key frames that are 4 s apart cannot wait for a third.
    assert decoded(path, Verdicts(*twice)) == expected * (group == 20) + last
    assert decoded(path, Verdicts(*twice, *[Verdict.STIRS] * (group == 10))) == expected + last


@given(st.integers(128, 50_000), st.integers(0, 999), st.integers(0, 9999), st.integers(1, 60))
def test_the_sampled_span_ends_with_the_last_sampled_observation(period, phase, index, count):
    schedule = Schedule(period, np.inf, False, phase)
    sampled = [number + 1 for number in range(count) if schedule.samples(index + number)]
    assert schedule.sampled_span(index, count) == max(sampled, default=0)


@pytest.fixture
def gate(yard):
    setup = Setup.load(load_site(write_site(yard, {"a": "quiet.mkv"}, ["unknown"])), print)
    (hypotheses,), gate = setup.fit({}).values(), StreamGate("a", 5, None)
    scorer = build_scorers(setup.models, setup.scoring, torch.device("cpu"))["calm"]
    # Its samples are the observations 77 to 92, and every hundredth after them.
    gate.equip(Assessor(hypotheses, scorer), Schedule(800, np.inf, False, 23), idle=True)
    return gate


def test_a_quiet_stream_decodes_two_first_frames_and_up_to_the_end_of_each_sample(gate, yard, monkeypatch):
    monkeypatch.setattr("scusum.sources.video.idling.BUSY_FACTOR", np.inf)
    monkeypatch.setattr(gate, "stirs", Script().stirs)
    assert decoded(write_video(yard / "a.mp4", FRAMES, **CAMERA), gate) == [0, 10, *range(70, 93), *range(170, 180)]


def test_a_key_frame_that_has_not_changed_gets_no_pass(gate, monkeypatch):
    passes, read = [], Request.read
    monkeypatch.setattr(Request, "read", lambda own: passes.append(len(own.keys)) or read(own))
    calm, covered = scene(("calm", 1), ("covered", 1))
    assert Verdict.STIRS not in gate.stirs(lambda: [cv2.add(calm, (n % 4,) * 3) for n in range(8)])
    assert gate.stirs(lambda: [calm]) == [Verdict.QUIET] and passes == [2]
    assert gate.stirs(lambda: [covered] * 2) == [Verdict.STIRS] * 2 and passes == [2, 1]


def test_three_key_frames_must_agree_on_what_stays(gate):
    change = gate.judge.change
    before = np.zeros((6, 16, 16), np.int8)
    (after := before.copy())[:, 4, 4] = 100
    looks = [before] * 3 + [after, after, before, after, after, after]
    found = [change.update(KeyFrameLevels(change.centres - 9, each), calm=True).name[0] for each in looks]
    assert "".join(found) == "QQQDLQDLS"


def test_parameters_that_change_once_during_a_rest_are_known_on_waking(tmp_path, monkeypatch):
    monkeypatch.setattr("scusum.sources.video.idling.BUSY_FACTOR", np.inf)
    with (path := tmp_path / "a.h264").open("wb") as file:
        for size in ((96, 64), (128, 96)):
            part = write_video(tmp_path / "part.h264", [cv2.resize(each, size) for each in FRAMES[:60]], **CAMERA)
            sps, pps, *units = part.read_bytes().split(b"\0\0\1")[1:]
            once = sps, pps, *(each for each in units if each[0] & 0x1F not in (7, 8))
            file.write(b"".join(b"\0\0\1" + each for each in once))
    assert decoded(path, Script(9)) == [*range(80, 100), *range(110, 120)]
