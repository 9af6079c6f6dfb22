"""What decoding leaves out or puts off, against doing all of it."""

import av
import cv2
import numpy as np
import pytest
from scenes import read, scene, write_video

from scusum.sources.preprocessing import BLANK, Preprocessing, prepare
from scusum.sources.previews import kept_preview, preview, unpacked
from scusum.sources.video.decoder import Decoder
from scusum.sources.video.key_frame_decoders import KeyFrameKind
from scusum.sources.video.picture import VideoPicture

CAMERA = {"g": "10", "bf": "0", "sc_threshold": "0"}
HEVC = {"codec": "libx265", "x265-params": "keyint=10:bframes=0:scenecut=0:log-level=none"}


def frames_of(path):
    with av.open(str(path)) as container:
        return [*container.decode(video=0)]


@pytest.mark.parametrize("options", [CAMERA, HEVC], ids=["h264", "hevc"])
def test_frames_between_the_last_sample_and_a_key_frame_are_not_decoded(tmp_path, monkeypatch, options):
    path, fed, decode = write_video(tmp_path / "a.mp4", scene(("calm", 40)), 25, **options), [], Decoder._decode
    monkeypatch.setattr(Decoder, "_decode", lambda own, packet: fed.append(packet.pts) or decode(own, packet))
    found, every = read(path, Preprocessing(5))[0], frames_of(path)
    expected = [prepare(VideoPicture(each, 0), Preprocessing()) for each in every[::5]]
    assert np.array_equal([each.values for each in found], expected)
    # The file's end is decoded, or damage there would go unreported.
    assert fed == [each.pts for number, each in enumerate(every) if number % 10 <= 5 or number > 30]


@pytest.mark.parametrize("options", [CAMERA, HEVC], ids=["h264", "hevc"])
@pytest.mark.parametrize(("size", "most"), [((96, 64), 0), ((640, 360), 5)])
def test_cameras_that_share_a_decoder_get_their_own_key_frames(tmp_path, options, size, most):
    clips = ([cv2.resize(each, size) for each in scene((name, 12))] for name in ("calm", "van"))
    paths = [write_video(tmp_path / f"{n}.mp4", each, **options) for n, each in enumerate(clips)]
    with av.open(str(paths[0])) as one, av.open(str(paths[1])) as other:
        codec = one.streams.video[0].codec_context
        kind = KeyFrameKind(codec.name, codec.extradata, size[0] * size[1])
        keys = [[packet for packet in each.demux(video=0) if packet.is_keyframe] for each in (one, other)]
        assert kind.decode(av.Packet(bytes(keys[0][0])[:40])) is None
        for number, camera in ((0, 0), (0, 1), (1, 0), (1, 1), (1, 1)):
            both = kind.decode(keys[camera][number]), frames_of(paths[camera])[10 * number]
            assert cv2.norm(*(prepare(VideoPicture(each, 0), Preprocessing()) for each in both), cv2.NORM_INF) <= most


@pytest.mark.parametrize(("turns", "mirrored"), [(0, False), (1, True)])
def test_a_picture_that_is_finished_later_keeps_its_crop_and_its_masks(turns, mirrored):
    pixels = cv2.resize(scene(("van", 1))[0], (1280, 720))
    picture = VideoPicture(
        av.VideoFrame.from_ndarray(pixels, format="rgb24").reformat(format="yuv420p"), turns, mirrored
    )
    settings = Preprocessing(crop=(0.1, 0.2, 0.9, 1), masks=((0, 0, 0.5, 0.6),))
    later, now = kept_preview(picture, settings), preview(picture, settings)
    # The decoder may use its memory again.
    for plane in picture.frame.planes:
        plane.update(bytes(plane.buffer_size))
    found = unpacked(later())
    assert np.abs(found.astype(int) - now).mean() < 3 and np.abs(found[:50, :50].astype(int) - BLANK).max() <= 1
