"""A freeze that repeats no frame for long: under a clock, or through a lossy encoder."""

from dataclasses import replace

import cv2
import numpy as np
import pytest
from scenes import read, scene, write_video

from scusum.sources.feed import Source
from scusum.sources.observations import Cursor, Notice, Position
from scusum.sources.preprocessing import ArrayPicture, Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage, Frame, Recording

RATE = 2
SETTINGS = Preprocessing(RATE)
YARD = cv2.resize(scene(("calm", 1))[0], (128, 96))
TOP_LEFT, BOTTOM_RIGHT = (2, 11), (72, 92)


def live(seconds, picture=YARD, noise=3):
    noises = np.random.default_rng(seconds).normal(0, noise, (seconds * RATE, *picture.shape[:2], 1))
    return list((picture + noises).clip(0, 255).astype(np.uint8))


def freezing(after=24, seconds=36):
    frames = live(after)
    return frames + frames[-1:] * (seconds * RATE)


def with_clocks(frames, *corners):
    corners, frames = corners or [TOP_LEFT], [frame.copy() for frame in frames]
    for number, frame in enumerate(frames):
        for corner in corners:
            cv2.putText(frame, f"10:{number / RATE:04.1f}", corner, cv2.FONT_HERSHEY_PLAIN, 0.8, (255, 255, 255))
    return frames


def observed(frames, cursor=None):
    frames = [Frame(number / RATE, ArrayPicture(frame), "") for number, frame in enumerate(frames)]
    return list(StreamReader(SETTINGS, cursor).observe(frames))


def onsets(observations):
    return {each.stillness.since for each in observations} - {None}


@pytest.mark.parametrize("corners", [[TOP_LEFT], [BOTTOM_RIGHT], [TOP_LEFT, BOTTOM_RIGHT]])
def test_a_freeze_under_clocks_is_found_and_its_frames_keep_their_values(corners):
    seen = observed(with_clocks(freezing() + live(12), *corners))
    assert onsets(seen) == {24} and seen[59 * RATE].stillness.since == 24 and seen[-1].stillness.since is None
    assert all(each.values is not None and not each.repeat for each in seen)


@pytest.mark.parametrize(
    ("codec", "options"),
    [
        ("libx264", {"crf": "23", "g": "4"}),
        ("libx264", {"b": "60k", "maxrate": "60k", "bufsize": "60k", "g": "2"}),
        pytest.param("libx265", {"x265-params": "crf=28:keyint=4:log-level=none"}, marks=pytest.mark.slow),
        ("mjpeg", {"pixels": "yuvj420p", "qmin": "5", "qmax": "5"}),
    ],
)
def test_a_still_scene_is_frozen_only_once_its_noise_stops(tmp_path, codec, options):
    frames = with_clocks(freezing(48, 44), BOTTOM_RIGHT)
    seen, _ = read(write_video(tmp_path / "a.mkv", frames, RATE, codec, **options), SETTINGS)
    assert onsets(seen) == {seen[-1].stillness.since} and 48 <= seen[-1].stillness.since <= 60


def test_a_camera_that_never_showed_noise_is_not_frozen():
    assert not onsets(observed(with_clocks([YARD] * 120)))


def test_flickering_light_is_live_although_it_keeps_within_its_range():
    frames = [cv2.add(YARD, (level,) * 3) for level in (0, 3, 1, 2) * 30]
    assert onsets(observed(with_clocks(frames + frames[-1:] * 60))) == {60}


@pytest.mark.parametrize("cover", [np.zeros_like(YARD), np.full_like(YARD, 255), YARD // 4])
def test_a_cover_without_noise_is_not_a_freeze(cover):
    assert not onsets(observed(with_clocks(live(24) + [cover] * 80)))


@pytest.mark.parametrize(("row", "reach"), [(48, 4), (8, 128)])
def test_a_small_thing_that_moves_is_not_a_clock(row, reach):
    moving = [cv2.circle(YARD.copy(), (4 + 3 * n % reach, row), 2, (255, 255, 255), -1) for n in range(80)]
    assert not onsets(observed(live(24) + moving))


def test_motion_ends_a_freeze_at_once():
    frames = freezing()
    seen = observed(with_clocks([*frames, cv2.circle(frames[-1].copy(), (60, 48), 3, (255, 255, 255), -1)]))
    assert [each.stillness.since for each in seen[-2:]] == [24, None]


def test_key_frames_alone_show_a_freeze(tmp_path):
    class Quiet:
        idle = calm = True

        def stirs(self, look):
            return [False] * len(look())

        def wanted(self, index, seconds):
            return 0

    path = write_video(tmp_path / "a.mkv", with_clocks(freezing(48), BOTTOM_RIGHT), RATE, crf="23", g="4", bf="0")
    reader = StreamReader(SETTINGS)
    reader.idle_behind(Quiet(), live=False)
    rests = [each for each in reader.read(Recording("video", (path,))) if each.rested]
    assert onsets(rests) == {rests[-1].stillness.since} and 48 <= rests[-1].stillness.since <= 56


def test_a_resumed_camera_keeps_its_freeze_and_what_it_has_learned():
    frames, camera = with_clocks(freezing(24, 72)), Source(SETTINGS, camera=Footage("rtsp://camera.example"))

    def resumed(seconds, then):
        position = camera.position_after(Position(Cursor()), observed(frames[: seconds * RATE]))
        position = camera.position_after(position, [Notice("gap", position.cursor.index, seconds, "")])
        return observed(then, position.cursor)

    assert {each.stillness.since for each in resumed(60, frames[60 * RATE :])} == {24}
    assert resumed(60, live(20))[-1].stillness.since is None
    assert resumed(26, frames[26 * RATE :])[-1].stillness.since == 38


def test_a_reader_gives_back_the_cursor_that_it_began_with():
    cursor = replace(Cursor(), stillness=observed(with_clocks(freezing()))[-1].stillness)
    assert cursor != Cursor() and StreamReader(SETTINGS, cursor).cursor() == cursor
