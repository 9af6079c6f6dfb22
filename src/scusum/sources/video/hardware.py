"""Decoding on a GPU where there is one, since the processor's decoding would starve its networks."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import av
from av.codec import hwaccel
from av.container import InputContainer

from scusum.cuda_driver import in_primary_context
from scusum.fallbacks import say_once
from scusum.sources.video.opening import open_input
from scusum.sources.video.tracks import cause


def _fall_back(reason: str) -> None:
    say_once(
        f"Video is decoded on the processor, which is slower, since {reason}. "
        "To accept that, set input.hardware_decoding: false."
    )


@contextmanager
def _accelerator(device: str) -> Iterator[hwaccel.HWAccel]:
    """In torch's context, since one for each stream would take hundreds of MB of the GPU.

    FFmpeg's `primary_ctx` refuses that context once torch has made it, for its flags. `current_ctx` takes it as it is.
    """
    number = device.partition(":")[2] or "0"
    with in_primary_context(int(number)):
        yield hwaccel.HWAccel("cuda", number, allow_software_fallback=True, options={"current_ctx": "1"})


def hardware_for(device: str) -> str | None:
    """The scoring device, if FFmpeg can open it. Trying that here keeps its failures apart from a camera's."""
    if not device.startswith("cuda"):
        return None
    if "cuda" not in hwaccel.hwdevices_available():
        _fall_back("this PyAV was built without CUDA")
        return None
    try:
        with _accelerator(device) as accelerator:
            accelerator.create(av.Codec("h264", "r"))
    except (av.FFmpegError, OSError, NotImplementedError) as error:
        _fall_back(f"FFmpeg cannot open {device} ({cause(error)})")
        return None
    return device


def open_with(hardware: str | None, target: Any, **options: Any) -> InputContainer:
    if not hardware:
        return open_input(target, **options)
    with _accelerator(hardware) as accelerator:
        return open_input(target, hwaccel=accelerator, **options)


def note_fallback(codec: str, pixels: str) -> None:
    """FFmpeg takes over in silence from a GPU that refuses a stream, and only the frames' format shows it.

    A GPU interleaves the two colour planes, except in HEVC's 4:4:4.
    """
    if not (pixels.startswith(("nv", "p0", "p2")) or (codec == "hevc" and pixels.startswith("yuv444"))):
        _fall_back(
            f"the GPU does not take {codec} in {pixels}: it lacks that format or size, "
            "or the driver's video library (libnvcuvid) is missing"
        )
