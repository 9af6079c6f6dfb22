"""Decoding on a GPU where there is one, since the processor's decoding would starve its networks."""

from typing import Any

import av
from av.codec import hwaccel
from av.container import InputContainer

from scusum.sources.video.opening import open_input


def hardware_for(device: str) -> str | None:
    """The scoring device, if this build of FFmpeg can decode on it."""
    return device if device.startswith("cuda") and "cuda" in hwaccel.hwdevices_available() else None


def open_with(hardware: str | None, target: Any, **options: Any) -> InputContainer:
    """FFmpeg itself falls back for a codec that the hardware lacks. A device that will not open is handled here."""
    if hardware:
        kind, _, number = hardware.partition(":")
        # In torch's context, since one for each stream would take hundreds of MB of the GPU.
        accelerator = hwaccel.HWAccel(kind, number or None, allow_software_fallback=True, options={"primary_ctx": "1"})
        try:
            return open_input(target, hwaccel=accelerator, **options)
        except (av.FFmpegError, RuntimeError):
            pass
    return open_input(target, **options)
