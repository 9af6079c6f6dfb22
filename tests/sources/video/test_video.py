"""Video and images as users have them give the clean form's values, or a gap that names the cause."""

import random
import struct

import av
import cv2
import numpy as np
import pytest
from PIL import Image
from scenes import ramp, read, scene, write_video

from scusum import ScusumError
from scusum.sources.discovery.probe import estimate
from scusum.sources.observations import Notice
from scusum.sources.preprocessing import WHOLE, Preprocessing, crop_and_resize
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording
from scusum.sources.video.picture import orientation

FRAMES = ramp(40)


def shrunk(frames):
    return np.stack([cv2.resize(frame, (64, 64), interpolation=cv2.INTER_AREA) for frame in frames])


def assert_clean(path, frames=FRAMES, times=None, **entry):
    observations, gaps = read(path, **entry)
    assert gaps == []
    assert [each.time for each in observations] == pytest.approx(times or np.arange(len(frames)) / 5, abs=2e-3)
    errors = np.abs(np.stack([each.picture for each in observations]).astype(int) - shrunk(frames))
    assert errors.mean((1, 2, 3)).max() < 2.5


@pytest.mark.parametrize(
    ("name", "container", "codec", "pixels"),
    [
        ("a.mp4", "mp4", "libx264", "yuv420p"),
        ("a.MP4", "mp4", "libx264", "yuvj420p"),
        ("a.mkv", "matroska", "libx265", "yuv420p"),
        ("a.mov", "mov", "libx265", "yuv420p10le"),
        ("a.mkv", "matroska", "libsvtav1", "yuv420p"),
        ("a.avi", "avi", "mjpeg", "yuvj422p"),
        ("a.avi", "avi", "libx264", "yuv420p"),
        ("a.ts", "mpegts", "libx264", "yuv420p"),
        ("a.mkv", "matroska", "ffv1", "bgr0"),
        ("a.dav", "mpegts", "libx264", "yuv444p"),
        ("a.txt", "matroska", "libx264", "yuv420p"),
        ("no ending", "mpegts", "libx264", "yuv420p"),
        ("cam-12:30:00.mp4", "mp4", "libx264", "yuv420p"),
        ("[门] é/100%d.mp4", "mp4", "libx264", "yuv420p"),
    ],
)
def test_codecs_containers_and_names(tmp_path, name, container, codec, pixels):
    path = write_video(tmp_path / name, FRAMES, codec=codec, pixels=pixels, format=container)
    assert_clean(path)
    assert_clean(path.parent)


def test_a_variable_rate_under_a_wrong_header(tmp_path):
    times = np.cumsum([0, *np.random.default_rng(0).choice([0.04, 0.1, 0.9], 39)]).round(3).tolist()
    path = write_video(tmp_path / "a.mkv", FRAMES, rate=60, times=times)
    assert_clean(path, times=times)
    firsts = {int(time * 2 + 1e-6): time for time in reversed(times)}
    assert [each.time for each in read(path, Preprocessing(fps=2))[0]] == pytest.approx(sorted(firsts.values()))


def test_a_wrong_frame_count_is_no_gap(tmp_path):
    content = bytearray(write_video(path := tmp_path / "a.avi", FRAMES, codec="mpeg4").read_bytes())
    for marker, offset in ((b"avih", 24), (b"strh", 40)):
        place = content.index(marker) + offset
        content[place : place + 4] = (4000).to_bytes(4, "little")
    path.write_bytes(content)
    assert_clean(path)


def test_raw_h264_has_its_own_rate_or_a_stated_one(tmp_path):
    path = write_video(tmp_path / "a.h264", FRAMES, rate=10)
    assert_clean(path, times=list(np.arange(40) / 10))
    assert_clean(path, times=list(np.arange(40) / 4), rate=4)


@pytest.mark.parametrize(
    ("matrix", "store"),
    [
        ((1, 0, 0, 1), lambda frame: frame),
        ((0, -1, 1, 0), lambda frame: np.rot90(frame, -1)),
        ((-1, 0, 0, -1), lambda frame: frame[::-1, ::-1]),
        ((0, 1, -1, 0), np.rot90),
        ((-1, 0, 0, 1), np.fliplr),
        ((1, 0, 0, -1), np.flipud),
        ((0, 1, 1, 0), lambda frame: frame.swapaxes(0, 1)),
        ((0, -1, -1, 0), lambda frame: frame.swapaxes(0, 1)[::-1, ::-1]),
    ],
)
def test_every_orientation_of_the_display_matrix(tmp_path, matrix, store):
    content = bytearray(write_video(path := tmp_path / "a.mp4", [store(frame) for frame in FRAMES[:5]]).read_bytes())
    a, b, c, d = (each << 16 for each in matrix)
    struct.pack_into(">5i", content, content.index(b"tkhd") + 44, a, b, 0, c, d)
    path.write_bytes(content)
    assert_clean(path, FRAMES[:5])
    cropped = read(path, Preprocessing(crop=(0.5, 0.25, 1, 0.5)))[0][0].values
    assert np.abs(cropped.astype(int) - shrunk([FRAMES[0][16:32, 48:]])[0]).mean() < 2.5


def test_side_data_unknown_to_pyav_leaves_the_rotation():
    class Frame:
        rotation = -90

        @property
        def side_data(self):
            raise ValueError("31 is not a valid Type")

    assert orientation(Frame()) == (3, False)


@pytest.mark.parametrize(
    ("name", "codec", "options"),
    [("a.mkv", "mjpeg", {}), ("a.mkv", "libx264", {}), ("a.mov", "mjpeg", {}), ("a.mkv", "mjpeg", {"live": "1"})],
)
def test_a_still_first_track_is_passed_over(tmp_path, name, codec, options):
    with av.open(str(path := tmp_path / name), "w", container_options=options) as container:
        still = container.add_stream(codec, 25, width=32, height=32, pix_fmt="yuvj420p")
        moving = container.add_stream("libx264", 5, {"crf": "10"}, width=96, height=64)
        for stream, frames in ((still, ramp(1, 32, 32)), (moving, FRAMES)):
            for frame in [*(av.VideoFrame.from_ndarray(each, format="rgb24") for each in frames), None]:
                container.mux(stream.encode(frame))
    assert_clean(path)
    found = estimate(Recording("video", (path,)), None)
    assert (found.rate, found.pixels) == (5, 96 * 64)


@pytest.mark.parametrize("ending", ["mp4", "ts"])
@pytest.mark.parametrize(
    ("codec", "header", "before"),
    [("libx264", b"\x06", True), ("libx265", b"\x4e\x01", True), ("libx265", b"\x50\x01", False)],
)
def test_truncated_metadata_costs_no_picture(tmp_path, ending, codec, header, before):
    # It claims 96 bytes of user data and has 20.
    unit = header + b"\x05\x60" + b"A" * 20 + b"\x80"
    unit = (len(unit).to_bytes(4) if ending == "mp4" else b"\x00\x00\x00\x01") + unit
    sound = write_video(tmp_path / f"sound.{ending}", FRAMES[:12], codec=codec, g="5")
    with av.open(str(sound)) as source, av.open(str(path := tmp_path / f"a.{ending}"), "w") as target:
        stream = target.add_stream_from_template(source.streams.video[0])
        for packet in (each for each in source.demux() if each.size):
            data = bytes(packet)
            # In a transport stream the access unit delimiter stays first.
            place = (data.index(b"\x00\x00\x01", 4) if ending == "ts" else 0) if before else len(data)
            copy = av.Packet(data[:place] + unit + data[place:])
            copy.stream = stream
            for field in ("time_base", "pts", "dts", "duration", "is_keyframe"):
                setattr(copy, field, getattr(packet, field))
            target.mux(copy)
    assert_clean(path, FRAMES[:12])


@pytest.mark.parametrize(("codec", "pixels"), [("libx264", "yuv420p"), ("libx265", "yuv420p"), ("mjpeg", "yuvj420p")])
def test_damage_inside_a_picture_is_a_gap(tmp_path, codec, pixels):
    path = write_video(tmp_path / "a.mov", scene(("calm", 20)), codec=codec, pixels=pixels, g="10", bf="0")
    with av.open(str(path)) as container:
        packet = list(container.demux())[5]
    content = bytearray(path.read_bytes())
    # HEVC's decoder notices damage only in a slice's header.
    place = packet.pos + (6 if codec == "libx265" else packet.size // 2)
    content[place : place + 40] = b"\xff\x00" * 20 if codec == "mjpeg" else b"\x00\x80" * 20
    path.write_bytes(content)
    observations, gaps = read(path)
    assert gaps[0].time == pytest.approx(1, abs=0.25) and observations[-1].time == pytest.approx(3.8)


@pytest.mark.parametrize("ending", ["mp4", "mkv"])
@pytest.mark.parametrize(
    ("codec", "options"),
    [
        ("libx264", {"x264-params": "open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0"}),
        ("libx265", {"x265-params": "open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0:log-level=none"}),
        ("mpeg4", {"g": "12", "bf": "2"}),
    ],
)
def test_a_start_anywhere_in_an_open_group_of_pictures(tmp_path, ending, codec, options):
    path = write_video(tmp_path / f"a.{ending}", scene(("calm", 90)), codec=codec, **options)
    everything = read(path)[0]
    for first in range(56, 69):
        observations, gaps = read(path, start=first / 5)
        assert gaps == []
        assert [each.file_time for each in observations] == [each.file_time for each in everything[first:]]
        assert all(np.array_equal(a.values, b.values) for a, b in zip(observations, everything[first:], strict=True))


@pytest.mark.parametrize("threads", [1, 4])
def test_h264_entered_midway_has_a_gap_only_for_damage(tmp_path, threads):
    frames = [cv2.resize(frame, (640, 480)) for frame in scene(("calm", 30))]
    options = {"x264-params": "open-gop=1:keyint=12:bframes=3:b-adapt=0:scenecut=0"}
    path = write_video(tmp_path / "a.mp4", frames, rate=1, preset="superfast", crf="25", **options)

    def items():
        return list(StreamReader(Preprocessing(), decoder_threads=threads).read(Recording("video", (path,), start=13)))

    assert [(isinstance(each, Notice), each.file_time) for each in items()] == [(False, n) for n in range(13, 30)]
    with av.open(str(path)) as container:
        packet = list(container.demux())[17]
    content, place = bytearray(path.read_bytes()), packet.pos + packet.size // 2
    content[place : place + 40] = b"\x00\x80" * 20
    path.write_bytes(content)
    assert any(isinstance(each, Notice) for each in items())


def test_an_orientation_in_the_bitstream_is_not_hidden(tmp_path):
    content = write_video(path := tmp_path / "a.h264", [np.fliplr(frame) for frame in FRAMES[:5]]).read_bytes()
    # A display orientation message with only its left-right flag set.
    place = content.index(b"\x00\x00\x01\x65")
    path.write_bytes(content[:place] + b"\x00\x00\x01\x06\x2f\x03\x40\x00\x09\x80" + content[place:])
    assert_clean(path, FRAMES[:5])


def test_size_changes_and_timestamps_restart(tmp_path):
    parts = [write_video(tmp_path / f"{n}.ts", each) for n, each in enumerate((FRAMES[:20], ramp(40, 192, 128)[20:]))]
    (tmp_path / "a.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert_clean(tmp_path / "a.ts")


@pytest.mark.slow
@pytest.mark.parametrize(("width", "height"), [(1920, 1080), (3840, 2160)])
def test_large_frames_are_averaged_not_sampled(tmp_path, width, height):
    frame = ramp(1, width, height)[0]
    frame[::3] //= 4
    assert_clean(write_video(tmp_path / "a.mp4", [frame], preset="ultrafast"), [frame])
    Image.fromarray(frame).save(tmp_path / "a.bmp")
    assert_clean(tmp_path / "a.bmp", [frame])


@pytest.mark.parametrize(
    "shape", [(64, 128), (128, 128), (32, 64), (16, 32), (32, 128), (240, 320), (360, 640), (181, 487)]
)
def test_every_shortcut_in_resizing_is_an_area_resize(shape):
    plane = np.random.default_rng(0).integers(256, size=shape, dtype=np.uint8)
    assert np.abs(crop_and_resize(plane, WHOLE, 64, 64).astype(int) - shrunk([plane])[0]).max() <= 1


def test_skipping_unreferenced_frames_changes_nothing(tmp_path):
    path = write_video(tmp_path / "a.mp4", scene(("calm", 100)), rate=25, **{"x264-params": "bframes=3:b-adapt=0"})
    sampled, everything = read(path, Preprocessing(fps=5))[0], read(path)[0]
    assert [each.time for each in sampled] == [each.time for each in everything[::5]]
    assert all(np.array_equal(a.values, b.values) for a, b in zip(sampled, everything[::5], strict=True))


def test_time_ranges(tmp_path):
    frames = ramp(120)
    path = write_video(tmp_path / "a.mp4", frames, g="25")
    assert_clean(path, frames[5:10], start=1, end=2)
    assert_clean(path, frames[93:], start=18.6)
    assert read(path, start=18.6)[0][0].file_time == pytest.approx(18.6)
    assert "no frames from 60 s" in read(path, start=60)[1][0].reason


def test_reading_goes_on_past_a_corrupt_packet(tmp_path):
    path = write_video(tmp_path / "a.mp4", FRAMES, g="10", bf="0")
    with av.open(str(path)) as container:
        packet = list(container.demux())[15]
    content = bytearray(path.read_bytes())
    content[packet.pos : packet.pos + packet.size] = b"\xff" * packet.size
    path.write_bytes(content)
    observations, gaps = read(path)
    assert [gap.time for gap in gaps] == pytest.approx([3], abs=0.25)
    assert len(observations) >= 35 and observations[-1].time == pytest.approx(7.8)
    assert np.abs(observations[-1].values.astype(int) - shrunk(FRAMES)[-1]).mean() < 2.5


@pytest.mark.parametrize("name", ["a.mkv", "a.ts", "a.avi"])
def test_a_truncated_file_is_read_up_to_the_cut(tmp_path, name):
    path = write_video(tmp_path / name, scene(("calm", 60)), g="5", bf="0")
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 2 // 3 | 1])
    observations, gaps = read(path)
    assert 30 < len(observations) < 45
    assert [gap.time for gap in gaps] == pytest.approx([observations[-1].time], abs=0.5)


@pytest.mark.parametrize(("kept", "reason"), [(0, "empty"), (0.5, "index")])
@pytest.mark.parametrize("ending", ["mp4", "rec"])
def test_an_unreadable_file_between_good_ones(tmp_path, kept, reason, ending):
    paths = [write_video(tmp_path / f"{n}.{ending}", FRAMES, format="mp4") for n in range(3)]
    paths[1].write_bytes(paths[1].read_bytes()[: int(kept * paths[1].stat().st_size)])
    observations, (gap,) = read(tmp_path)
    assert len(observations) == 80
    assert (gap.file, gap.index) == (str(paths[1]), 40) and reason in gap.reason


def test_natural_order_subfolders_and_strays(tmp_path):
    names = ["2026-1-9/clip2.mp4", "2026-1-9/clip10.mp4", "2026-1-10/Clip1.mkv", "2026-1-10/clip3.mp4"]
    for place, name in enumerate(names):
        write_video(tmp_path / "[a]" / name, FRAMES[10 * place : 10 * place + 10])
    for stray in (".DS_Store", "._clip2.mp4", "Thumbs.db"):
        (tmp_path / "[a]/2026-1-9" / stray).write_bytes(bytes(range(256)))
    (tmp_path / "[a]/notes.txt").write_text("The door camera.\n")
    Image.fromarray(FRAMES[0]).save(tmp_path / "[a]/2026-1-9/clip2.jpg")
    assert_clean(tmp_path / "[a]")
    assert_clean(tmp_path / "[a]/2026-*/*")
    with pytest.raises(ScusumError, match="Did you mean '2026-1-10'"):
        read(tmp_path / "[a]/2026-1-100")


@pytest.mark.parametrize("form", ["RGB", "RGBA", "P", "L", "16-bit", "16-bit grey", "turned"])
def test_images_have_one_scale(tmp_path, form):
    frames = (
        [frame[..., [0, 0, 0]] // (n + 1) for n, frame in enumerate(FRAMES[:12])]
        if form in ("L", "16-bit grey")
        else FRAMES[:12]
    )
    for number, frame in enumerate(frames):
        path = tmp_path / f"f{number}.png"
        if form.startswith("16-bit"):
            cv2.imwrite(str(path), (frame[..., 0] if "grey" in form else frame[..., ::-1]).astype(np.uint16) * 257)
        elif form == "turned":
            (exif := Image.Exif())[0x0112] = 6
            Image.fromarray(np.rot90(frame)).save(path.with_suffix(".JPG"), exif=exif, quality=98)
        else:
            Image.fromarray(frame).convert(form, palette=Image.Palette.ADAPTIVE).save(path)
    assert_clean(tmp_path, frames, rate=5)


@pytest.mark.parametrize("ending", ["png", "jpg"])
def test_a_damaged_image_is_a_gap_and_keeps_its_place(tmp_path, ending):
    for number, frame in enumerate(scene(("calm", 3))):
        Image.fromarray(frame).save(tmp_path / f"{number}.{ending}")
    (tmp_path / f"1.{ending}").write_bytes((tmp_path / f"1.{ending}").read_bytes()[:1000])
    observations, (gap,) = read(tmp_path)
    assert ([each.index for each in observations], gap.index) == ([0, 2], 1)


def test_an_image_beyond_the_limit_is_refused_by_its_header(tmp_path):
    Image.new("1", (9000, 9000)).save(tmp_path / "a.png")
    assert "exceeds" in read(tmp_path)[1][0].reason


def test_crop_masks_and_motion(tmp_path):
    frames = scene(("calm", 6))
    path = write_video(tmp_path / "a.mkv", frames, codec="ffv1", pixels="bgr0")
    masked = read(path, Preprocessing(crop=(0, 0.5, 1, 1), masks=((0, 0, 0.25, 0.625),)))[0][0].values
    expected = frames[0][32:].repeat(2, axis=0)
    expected[:16, :16] = 128
    assert np.array_equal(masked, expected)

    moving = [each.values for each in read(path, Preprocessing(view="motion"))[0]]
    grey = np.stack(frames) @ [0.299, 0.587, 0.114]
    assert moving[0] is None and moving[1] is None
    assert np.abs(np.stack(moving[2:])[..., 0] - np.clip(128 + 4 * (grey[2:] - grey[:-2]), 0, 255)).max() <= 4.1


@pytest.mark.slow
@pytest.mark.parametrize("ending", ["mp4", "ts", "h264"])
def test_a_decoders_threads_lose_nothing_after_damage(tmp_path, ending):
    frames = [cv2.resize(frame, (640, 480)) for frame in scene(("calm", 100))]
    path = write_video(tmp_path / f"large.{ending}", frames, rate=25, g="25", preset="veryfast", crf="25")
    whole, gaps = path.read_bytes(), 0

    def moments(threads):
        items = StreamReader(Preprocessing(), decoder_threads=threads).read(Recording("video", (path,)))
        # Under threads FFmpeg does not always flag a frame that it has concealed.
        certain = (item for item in items if getattr(item, "reason", "") != "a damaged frame")
        return [(isinstance(item, Notice), item.index, item.time) for item in certain]

    for generator in map(random.Random, range(1, 5)):
        place = generator.randrange(len(whole) // 5, len(whole) * 3 // 4)
        path.write_bytes(whole[:place] + generator.randbytes(600) + whole[place + 600 :])
        expected = moments(threads=1)
        assert expected[-1][2] > 3.5 and moments(threads=8) == expected
        gaps += sum(is_gap for is_gap, _, _ in expected)
    assert gaps


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.avi"])
def test_tags_that_are_not_utf8_are_tolerated(tmp_path, name):
    def tag(stream):
        stream.metadata["title"] = stream.container.metadata["title"] = "Caf?? door"

    tagged = write_video(path := tmp_path / name, FRAMES, prepare=tag).read_bytes()
    assert b"Caf??" in tagged
    path.write_bytes(tagged.replace(b"Caf??", b"Caf\xe9\xff"))
    assert_clean(path)
    assert estimate(Recording("video", (path,)), None).rate == pytest.approx(5)
