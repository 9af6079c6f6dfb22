"""Recorders' folders as they come, and the dates in them."""

import os
from datetime import datetime, timedelta
from pathlib import Path

import av
import cv2
import numpy as np
import pytest
from PIL import Image
from scenes import ramp, read, scene, write_video
from sessions import scusum

from scusum.dates import date_of
from scusum.site.schema import load_site
from scusum.sources.discovery.probe import dated_rate, estimate_all
from scusum.sources.discovery.recordings import discover
from scusum.sources.named_dates import NamedDates
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage

FRAMES = ramp(45)
MOMENT = datetime(2026, 3, 25, 14, 5, 30)


def numbers(path, preprocessing=Preprocessing(), **entry):  # noqa: B008
    observations, gaps = read(path, preprocessing, **entry)
    assert gaps == [] and [each.time for each in observations] == pytest.approx(np.arange(len(observations)) / 5)
    return [round((each.picture[..., 1].mean() - 40) / 4) for each in observations]


def notes(path):
    discover([Footage(str(path))], (found := []).append)
    return " ".join(found)


def stills(folder, names, frames=FRAMES):
    folder.mkdir(parents=True, exist_ok=True)
    for name, frame in zip(names, frames, strict=False):
        Image.fromarray(frame).save(folder / name)


def clips(folder, *names):
    for place, name in enumerate(names):
        write_video(folder / name, FRAMES[10 * place : 10 * place + 10])


def initialised(folder):
    result = scusum("init", folder)
    assert result.exit_code == 0, result.output
    return {name: own.source[0].path for name, own in load_site(folder).streams.items()}, result.output


@pytest.mark.parametrize(
    "name",
    [
        "2026-03-25T14_05_30.jpg",
        "2026-03-25/14/door/05.30.mp4",
        "2026/03/25/RecM01_20260325_140530_141030_0_5F3A.mp4",
        "2026-03-25/001/dav/14/14.05.30-14.15.00[R][0@0][0].dav",
        "2026Y03M25D14H/05M30S.mp4",
        "20260325/14/05-30.mp4",
        "20260325/cam1/140530.mp4",
        "12-20260325140530-01.jpg",
        "NVR_ch3_main_20260325140530_20260325150000.dav",
        "Door 3-25-2026, 2.05.30 PM.mp4",
        "25.03.2026/14-05-30.jpg",
        "25Mar2026_14h05m30s.avi",
        "door-1774447530.mp4",
        "1774447530000.jpg",
    ],
)
def test_dates_in_names(name):
    path = Path("/footage", name)
    assert NamedDates([path]).of(path).date.seconds == date_of(MOMENT).seconds


@pytest.mark.parametrize("pattern", ["2026-03-25/{:06}.png", "20260325_{:04}.png", "IMG_{:04}.png"])
def test_a_counter_is_no_time_of_day(tmp_path, pattern):
    (tmp_path / "2026-03-25").mkdir()
    stills(tmp_path, [pattern.format(n) for n in range(40, 70)])
    assert discover([Footage(str(tmp_path))])[0].dates == ()


@pytest.mark.parametrize(
    ("pattern", "other"),
    [("2026-03-01/{hour}/{camera}/00.0{n}.mp4", "yard"), ("{camera}_20260301_{hour}000{n}.mp4", "doorbell")],
)
def test_each_camera_of_a_recorder_is_a_stream(tmp_path, pattern, other):
    for camera in ("door", other):
        names = [pattern.format(hour=hour, camera=camera, n=n) for hour in ("09", "10") for n in (0, 2)]
        clips(tmp_path / "recordings", *names)
    streams, _ = initialised(tmp_path)
    assert list(streams) == ["door", other] and all(numbers(each) == list(range(40)) for each in streams.values())
    assert f"2 cameras (door, {other})" in notes(tmp_path / "recordings")


@pytest.mark.parametrize(
    "names",
    [
        ("31-01-2026/a.mp4", "01-02-2026/a.mp4", "02-02-2026/a.mp4"),
        ("12-31-2025/a.mp4", "01-01-2026/a.mp4", "01-13-2026/a.mp4"),
        ("Mar 30 2026/a.mp4", "Apr 1 2026/a.mp4", "Apr 10 2026/a.mp4"),
        ("2026-03-01 12.30.00 AM.mp4", "2026-03-01 11.00.00 AM.mp4", "2026-03-01 1.00.00 PM.mp4"),
        ("98-20260301100000.mkv", "99-20260301110000.mkv", "01-20260302090000.mkv"),
    ],
)
def test_dated_names_are_one_stream_in_date_order(tmp_path, names):
    clips(tmp_path / "door", *names)
    assert numbers(tmp_path / "door") == list(range(30)) and list(initialised(tmp_path / "door")[0]) == ["door"]


@pytest.mark.parametrize(
    ("main", "copy"),
    [
        ("RecM01_20260301_10000{}_0_A1.mp4", "RecS01_20260301_10000{}_0_B1.mp4"),
        ("main/{}.mp4", "sub/{}.mp4"),
        ("clip{}.mp4", "clip{}_annotated.mp4"),
        ("{}.mp4", "previews/{}.mp4"),
    ],
)
def test_copies_are_left_out_and_counted(tmp_path, main, copy):
    for pattern in (main, copy):
        clips(tmp_path, pattern.format(0), pattern.format(2))
    assert numbers(tmp_path) == list(range(20)) and "left out 2 of its" in notes(tmp_path)


def test_a_sub_stream_stays_where_the_main_one_is_missing(tmp_path):
    clips(tmp_path, "RecM01_20260301_100000.mp4", "RecS01_20260301_110000.mp4")
    assert numbers(tmp_path) == list(range(20))


def test_masks_are_neither_footage_nor_a_stream(tmp_path):
    for name in ("Test001", "Test001_gt"):
        stills(tmp_path / name, [f"{n:03}.bmp" for n in range(10)])
    streams, output = initialised(tmp_path)
    assert numbers(tmp_path) == list(range(10)) and list(streams) == ["Test001"] and "left out Test001_gt" in output


def test_a_time_lapse_does_not_hide_its_stills_nor_snapshots_their_video(tmp_path):
    stills(tmp_path, [f"{n}.png" for n in range(15)])
    write_video(tmp_path / "all.mp4", FRAMES[:15], rate=25)
    assert numbers(tmp_path) == list(range(15)) and "1 of its videos (all.mp4)" in notes(tmp_path)
    write_video(tmp_path / "all.mp4", FRAMES * 2)
    assert len(numbers(tmp_path)) == 90 and "15 of its images" in notes(tmp_path)


def test_overlapping_segments_are_watched_once(tmp_path):
    for second, length in ((0, 20), (2, 20), (3, 10), (6, 15)):
        write_video(tmp_path / f"20260301_10000{second}.mp4", FRAMES[5 * second : 5 * second + length])
    assert numbers(tmp_path) == list(range(45)) and "the first 2 s in all of 1 files and 1 whole" in notes(tmp_path)
    # Names that overlap are not enough: these may be the times at which clips were downloaded.
    write_video(tmp_path / "20260301_100002.mp4", scene(("calm", 20)))
    assert len(read(tmp_path)[0]) == 65


def test_segments_with_an_init_file(tmp_path):
    options = {"hls_segment_type": "fmp4", "hls_time": "2", "hls_list_size": "0"}
    with av.open(str(tmp_path / "index.m3u8"), "w", container_options=options) as container:
        stream = container.add_stream("libx264", 5, {"g": "10", "crf": "10", "sc_threshold": "0"})
        stream.codec_context.height, stream.codec_context.width = FRAMES[0].shape[:2]
        for frame in [*(av.VideoFrame.from_ndarray(each, format="rgb24") for each in FRAMES[:30]), None]:
            container.mux(stream.encode(frame))
    assert numbers(tmp_path) == numbers(tmp_path / "index.m3u8") == list(range(30))
    assert estimate_all(discover([Footage(str(tmp_path))]), 5, {}).seconds == pytest.approx(6)
    assert len(initialised(tmp_path)[0]) == 1
    os.remove(tmp_path / "init.mp4")
    assert "needs its init file" in read(tmp_path)[1][0].reason


@pytest.mark.parametrize(("name", "step"), [("a.tif", 1), ("a.png", 2), ("a.webp", 2)])
def test_several_pictures_in_one_file(tmp_path, name, step):
    first, *others = map(Image.fromarray, FRAMES[:20])
    first.save(tmp_path / name, save_all=True, append_images=others, duration=100, lossless=True)
    assert numbers(tmp_path) == list(range(0, 20, step)) and numbers(tmp_path, start=1, end=1.4) == [5 * step, 6 * step]
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-900])
    assert read(tmp_path)[1]


def test_mpeg_ps_with_few_timestamps_keeps_its_length(tmp_path):
    frames = [cv2.resize(each, (32, 32)) for each in FRAMES for _ in range(5)]
    path = write_video(tmp_path / "a.mpg", frames, rate=25, format="mpeg", bf="0")
    with av.open(path) as container:
        assert sum(each.pts is None for each in container.demux()) > 150
    assert numbers(path) == list(range(45))
    assert estimate_all(discover([Footage(str(path))]), 5, {}).rate == pytest.approx(25)


@pytest.mark.parametrize("origin", ["names", "exif"])
def test_stills_take_their_dates_and_rate_but_keep_their_clock(tmp_path, origin):
    moments = [MOMENT + timedelta(minutes=10 * n + n % 2) for n in range(9)]
    for number, moment in enumerate(moments):
        (exif := Image.Exif()).get_ifd(0x8769)[0x9003] = f"{moment:%Y:%m:%d %H:%M:%S}"
        name, tags = (f"{moment:%Y%m%d_%H%M%S}", {}) if origin == "names" else (number, {"exif": exif})
        Image.fromarray(FRAMES[number]).save(tmp_path / f"{name}.jpg", **tags)
    dates = [each.zero.after(each.time).seconds for each in read(tmp_path, Preprocessing())[0]]
    assert numbers(tmp_path) == list(range(9)) and dates == pytest.approx(
        [date_of(each).seconds for each in moments], abs=1e-3
    )
    assert dated_rate(discover([Footage(str(tmp_path))])) == pytest.approx(1 / 600)


def test_a_video_is_dated_by_its_metadata(tmp_path):
    def tag(stream):
        stream.container.metadata["creation_time"] = "2026-03-25T14:05:30Z"

    (first, *_), _ = read(write_video(tmp_path / "a.mp4", FRAMES[:5], prepare=tag))
    assert first.zero.iso() == "2026-03-25T14:05:30.000+00:00"
