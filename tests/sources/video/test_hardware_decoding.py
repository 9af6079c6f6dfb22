"""Decoding on a GPU, as far as a machine without one can show it."""

import logging.handlers
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import av
import numpy as np
import pytest
from scenes import ramp, write_video

from scusum import fallbacks
from scusum.sources.feed import Source, open_feed
from scusum.sources.observations import Cursor, Position
from scusum.sources.preprocessing import Preprocessing, prepare
from scusum.sources.recording import Recording
from scusum.sources.video import hardware
from scusum.sources.video.picture import VideoPicture

# Two streams, each in a thread that has not used CUDA.
READ_ON_A_GPU = """
import sys, threading
from pathlib import Path
from scusum.sources.feed import *
from scusum.sources.video.decoding import open_file

def read(path, device):
    source = Source(Preprocessing(), (Recording("video", (path,)),), large=True)
    print(len(open_feed(source, Position(Cursor()), 1, device, None).take(99)[0]) - 1)
    with open_file(path, hardware_for(device)) as container:
        print(container.streams.video[0].codec_context.is_hwaccel)

for _ in range(2):
    (thread := threading.Thread(target=read, args=(Path(sys.argv[1]), sys.argv[2]))).start()
    thread.join()
"""


@pytest.fixture
def said(monkeypatch):
    monkeypatch.setattr(fallbacks, "said", [])
    logging.getLogger("scusum").addHandler(handler := logging.handlers.BufferingHandler(99))
    yield lambda: [each.getMessage() for each in handler.buffer]
    logging.getLogger("scusum").removeHandler(handler)


@pytest.fixture(scope="module")
def with_driver(tmp_path_factory):
    """Runs Python where the real FFmpeg finds cuda_driver.c in place of NVIDIA's driver, and no video library."""
    libraries = list(Path(av.__file__).parent.with_name("av.libs").glob("libavutil*.so*"))
    if not (libraries and shutil.which("cc") and "cuda" in hardware.hwaccel.hwdevices_available()):
        pytest.skip("needs a C compiler, and a Linux wheel of PyAV with CUDA")
    folder, code = tmp_path_factory.mktemp("driver"), Path(__file__).with_name("cuda_driver.c").read_text()
    calls = {each.decode() for each in re.findall(rb"\bcu[A-Z]\w+", libraries[0].read_bytes())}
    code += "".join(f"int {name}() {{ return 0; }}\n" for name in calls if f" {name}(" not in code)
    subprocess.run(
        ["cc", "-shared", "-fPIC", "-xc", "-", "-o", "libcuda.so.1"], input=code, text=True, cwd=folder, check=True
    )
    (folder / "libnvcuvid.so.1").symlink_to("libcuda.so.1")
    environment = os.environ | {"LD_LIBRARY_PATH": f"{folder}:{os.environ.get('LD_LIBRARY_PATH', folder)}"}
    return lambda *arguments: subprocess.run(
        [sys.executable, "-c", *arguments], env=environment, capture_output=True, text=True
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("device", "codec", "opens", "cause"),
    [
        ("cuda", "libx264", True, "does not take h264 in yuv420p"),
        ("cuda:0", "ffv1", False, "does not take ffv1"),
        ("cuda:1", "libx264", False, "cannot open cuda:1 (cuDeviceGet gave CUDA error 101)"),
    ],
)
def test_ffmpeg_joins_torchs_context_and_a_fallback_is_said_once(tmp_path, with_driver, device, codec, opens, cause):
    done = with_driver(READ_ON_A_GPU, write_video(tmp_path / "a.mkv", ramp(10), codec=codec), device)
    assert done.stdout.split() == ["10", str(opens)] * 2
    (warning,) = done.stderr.splitlines()
    assert cause in warning and "hardware_decoding" in warning


@pytest.mark.slow
def test_the_driver_shows_a_gpu_without_torch(with_driver):
    assert with_driver("from scusum.cuda_driver import has_gpu; print(has_gpu())").stdout == "True\n"


@pytest.mark.parametrize(
    ("device", "built", "large", "cause"),
    [
        ("cuda:99", True, True, "cannot open cuda:99"),
        ("cuda", False, True, "built without CUDA"),
        ("cuda:99", True, False, None),
        ("cpu", True, True, None),
    ],
)
def test_a_decoder_that_will_not_open_falls_back(tmp_path, monkeypatch, said, device, built, large, cause):
    monkeypatch.setattr(hardware.hwaccel, "hwdevices_available", lambda: ["cuda"] * built)
    source = Source(Preprocessing(), (Recording("video", (write_video(tmp_path / "a.mp4", ramp(10)),)),), large=large)
    for _ in range(2):
        (_, *observations), _ = open_feed(source, Position(Cursor()), 1, device, None).take(99)
        assert [each.index for each in observations] == list(range(10))
    assert [cause in each for each in said()] == [True] * bool(cause)


@pytest.mark.parametrize(
    ("codec", "pixels", "fell_back"),
    [("h264", "nv12", False), ("hevc", "p010le", False), ("hevc", "yuv444p", False), ("h264", "yuv444p", True)],
)
def test_a_gpus_frames_are_known_by_their_format(said, codec, pixels, fell_back):
    hardware.note_fallback(codec, pixels)
    assert len(said()) == fell_back


def test_a_gpus_frames_give_the_same_pixels():
    frame = av.VideoFrame.from_ndarray(ramp(1, 640, 360)[0], format="rgb24").reformat(format="yuv420p")
    cropped = Preprocessing(crop=(0.1, 0.2, 0.9, 1))
    one, other = (prepare(VideoPicture(each, 1), cropped) for each in (frame, frame.reformat(format="nv12")))
    assert np.abs(one.astype(int) - other).max() <= 1
