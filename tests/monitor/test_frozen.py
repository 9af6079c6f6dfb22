"""A picture that freezes under a ticking clock."""

import cv2
import pytest
from scenes import scene, write_site, write_video
from sessions import detect, events, scusum, summary

CAMERA = {"g": "10", "bf": "0", "sc_threshold": "0"}


def write_with_clock(path, frames):
    frames = [frame.copy() for frame in frames]
    for number, frame in enumerate(frames):
        cv2.putText(frame, str(number % 10), (56, 62), cv2.FONT_HERSHEY_PLAIN, 0.5, (255, 255, 255))
    write_video(path, frames, **CAMERA)


@pytest.mark.parametrize("idle", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_freeze_under_a_clock_is_reported_and_a_cover_is_an_alarm(yard, idle):
    calm = scene(("calm", 120))
    # The ball is frozen where it happened to be, and has not been left there.
    write_with_clock(yard / "frozen.mkv", calm + calm[-1:] * 220 + calm[:30])
    write_with_clock(yard / "covered.mkv", calm + scene(("covered", 220)))
    sources = {"frozen": "frozen.mkv", "covered": "covered.mkv"}
    run = detect(write_site(yard, sources, ["unknown"], input={"idle": idle}, adapt="off"))
    offline, online = (each for each in events(run) if each["event"] in ("offline", "online"))
    assert (offline["stream"], offline["reason"]) == ("frozen", "the picture is frozen")
    assert 24 <= offline["frozen_since"] <= 32 and 30 <= offline["time"] - offline["frozen_since"] <= 32
    assert online["reason"] == "the picture moves again" and 68 <= online["time"] <= 70
    assert summary(run)["streams"]["covered"]["alarms"] and summary(run)["streams"]["frozen"]["freezes"] == 1
    assert "something left or taken" not in [each.get("seen") for each in events(run)]


def test_check_remarks_on_a_freeze_under_a_clock(yard):
    calm = scene(("calm", 120))
    write_with_clock(yard / "frozen.mkv", calm + calm[-1:] * 220)
    assert "the picture is frozen for" in scusum("check", write_site(yard, {"a": "frozen.mkv"})).output
