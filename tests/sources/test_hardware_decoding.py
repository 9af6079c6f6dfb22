"""Decoding on a GPU, as far as a machine without one can show it."""

import av
import numpy as np
import pytest
from scenes import ramp, write_video

from scusum.sources.feed import Source, open_feed
from scusum.sources.observations import Cursor, Position
from scusum.sources.preprocessing import Preprocessing, prepare
from scusum.sources.recording import Recording
from scusum.sources.video import hardware
from scusum.sources.video.picture import VideoPicture


@pytest.mark.parametrize(
    ("device", "built", "large", "tried"),
    [("cuda:1", True, True, 1), ("cuda", False, True, 0), ("cuda", True, False, 0), ("cpu", True, True, 0)],
)
def test_a_decoder_that_will_not_open_falls_back(tmp_path, monkeypatch, device, built, large, tried):
    path, attempts, real_open = write_video(tmp_path / "a.mp4", ramp(10)), [], av.open

    def refusing(*arguments, hwaccel=None, **options):
        if hwaccel:
            attempts.append(hwaccel)
            raise av.error.PermissionError(1, "no such device")
        return real_open(*arguments, **options)

    monkeypatch.setattr(hardware.hwaccel, "hwdevices_available", lambda: ["cuda"] * built)
    monkeypatch.setattr(av, "open", refusing)
    source = Source(Preprocessing(), (Recording("video", (path,)),), large=large)
    (_, *observations), _ = open_feed(source, Position(Cursor()), 1, device, None).take(99)
    assert [each.index for each in observations] == list(range(10)) and len(attempts) == tried


def test_the_real_library_reads_the_frames_with_or_without_a_gpu(tmp_path):
    with hardware.open_with("cuda", str(write_video(tmp_path / "a.mp4", ramp(10, 640, 360)))) as container:
        assert len(list(container.decode())) == 10


def test_a_gpus_frames_give_the_same_pixels():
    frame = av.VideoFrame.from_ndarray(ramp(1, 640, 360)[0], format="rgb24").reformat(format="yuv420p")
    cropped = Preprocessing(crop=(0.1, 0.2, 0.9, 1))
    one, other = (prepare(VideoPicture(each, 1), cropped) for each in (frame, frame.reformat(format="nv12")))
    assert np.abs(one.astype(int) - other).max() <= 1
