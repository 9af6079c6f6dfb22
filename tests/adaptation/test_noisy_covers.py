"""A covered lens shows its sensor's noise, and a dim scene shows more than that."""

import numpy as np
import pytest
from scenes import scene, write_site, write_video
from sessions import detect, events, scusum

from scusum.sources.preprocessing import ArrayPicture, Preprocessing, prepare, visible_pixels

NOISES = ((8, 3), (3, 1.5), (16, 6), (30, 10), (200, 8))


def noisy(frames, deviation):
    noise = np.random.default_rng(0).normal(0, deviation, np.shape(frames))
    return list((frames + noise).clip(0, 255).astype(np.uint8))


def covered(level, deviation, count=20):
    return noisy(np.full((count, 64, 64, 3), level), deviation)


def dim(times, count=20):
    return noisy(np.array(scene(("calm", count), seed=2)) / times, 2)


@pytest.mark.slow
def test_noise_is_called_covered_and_a_dim_scene_is_not(yard):
    part = [
        np.hstack([dark[:, :32], own[:, 32:]]) for dark, own in zip(covered(8, 3), scene(("calm", 20)), strict=True)
    ]
    views = {f"cover {each}": covered(*each) for each in NOISES} | {"part": part, "dim 4": dim(4), "dim 12": dim(12)}
    cameras = {
        f"{name} at {crf}": write_video(yard / f"{name} {crf}.mkv", scene(("calm", 10)) + frames, crf=crf).name
        for name, frames in views.items()
        for crf in ("10", "20")
    }
    alarms = events(detect(write_site(yard, cameras, ["unknown"], adapt="off")), "alarm")
    # A quarter of the light is more than a cloud takes.
    assert {each["stream"] for each in alarms} == set(cameras)
    assert {each["stream"]: each["where"] for each in alarms if each["seen"] == "covered"} == {
        name: "the left" if "part" in name else "the whole picture" for name in cameras if "dim" not in name
    }


@pytest.mark.slow
def test_noise_never_settles(yard):
    write_video(yard / "a.mkv", scene(("calm", 10)) + covered(8, 3, 130))
    run = detect(write_site(yard, {"a": "a.mkv"}, ["unknown"], adapt={"settle_after": "20s"}))
    assert [(each["event"], each.get("seen")) for each in events(run)] == [("alarm", "covered")]


@pytest.mark.slow
def test_a_dim_scene_can_be_taught_as_normal_but_noise_cannot(yard):
    views = {"noise": covered(30, 12, 40), "dim": dim(10, 40)}
    cameras = {name: write_video(yard / f"{name}.mkv", scene(("calm", 10)) + own).name for name, own in views.items()}
    run = detect(site := write_site(yard, cameras, ["unknown"], adapt="off"))
    assert [scusum("teach", run, number, "--normal").exit_code for number in (1, 2)] == [0, 0]
    output = scusum("detect", site, "--out", yard / "later").output
    assert [line.split("'")[1] for line in output.splitlines() if "covered lens would" in line] == ["noise"]


@pytest.mark.parametrize("masks", [(), ((0.1, 0.1, 0.47, 0.33),)])
def test_what_shows_nothing_is_told_beside_a_mask(masks):
    from scusum.sources.preprocessing import shows_nothing

    def blank(frames):
        return shows_nothing(prepare(ArrayPicture(frames[0]), settings), visible_pixels(settings))

    settings = Preprocessing(masks=masks)
    assert all(blank(covered(*each)) for each in NOISES) and not any(blank(dim(times)) for times in (1, 8, 16))
