"""Opening a webcam with each system's driver."""

import errno

import av
from av.container import InputContainer

from scusum.sources.video.opening import open_input

# AVFoundation refuses any rate that the device does not list, and few list FFmpeg's default of 29.97.
_MACOS_RATES = ("30", "30000/1001", "25", "24", "20", "15", "60", "10", "5")


def open_webcam(device: str, platform: str, rate: float | None, timeout: float) -> InputContainer:
    if platform == "darwin":
        return _open_on_macos(device, rate, timeout)
    if platform == "win32":
        return open_input(f"video={_windows_name(device)}", format="dshow", timeout=timeout)
    return open_input(f"/dev/video{device}" if device.isdigit() else device, format="v4l2", timeout=timeout)


def _open_on_macos(device: str, rate: float | None, timeout: float) -> InputContainer:
    rates = (f"{rate:g}",) if rate else _MACOS_RATES
    for each in rates:
        try:
            return open_input(device, format="avfoundation", container_options={"framerate": each}, timeout=timeout)
        except OSError as error:
            # A wrong rate, a missing device and a refused permission all give this one error.
            if error.errno != errno.EIO:
                raise
    raise OSError(
        errno.EIO,
        f"the webcam does not open at {', '.join(rates)} frames a second; check that it is plugged in and that "
        "this program may use it in Privacy & Security, or set `rate` to one that it offers",
    )


def _windows_name(device: str) -> str:
    """DirectShow knows devices only by name."""
    if not device.isdigit():
        return device
    if (enumerate_devices := getattr(av, "enumerate_input_devices", None)) is None:
        raise OSError(errno.ENODEV, "this PyAV cannot list webcams; write webcam:NAME with the name in Device Manager")
    cameras = [each for each in enumerate_devices("dshow") if "video" in each.media_types]
    if int(device) >= len(cameras):
        found = ", ".join(f"webcam:{number} is {each.description}" for number, each in enumerate(cameras))
        raise OSError(errno.ENODEV, f"there is no such webcam; {found or 'none was found, so plug one in'}")
    return str(cameras[int(device)].name)
