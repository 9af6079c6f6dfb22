"""Opening a camera's URL."""

import av
from av.container import InputContainer

from scusum.sources.live.certificates import Verification, ffmpeg_options
from scusum.sources.live.inquiry import destination, explain
from scusum.sources.live.playlist import open_playlist
from scusum.sources.video.hardware import open_with

# Over UDP, lost packets would smear the picture; the whitelist keeps a playlist from naming local files.
_OPTIONS = {
    "rtsp_transport": "tcp",
    "protocol_whitelist": "rtsp,rtsps,rtp,udp,tcp,tls,http,https,crypto",
    "analyzeduration": "1000000",
}
_CHECKS_BY_DEFAULT = av.library_versions["libavformat"] >= (63,)


def open_url(address: str, verify: Verification, timeout: float, hardware: str | None) -> InputContainer:
    try:
        return _open(address, verify, timeout, hardware)
    except av.FFmpegError as error:
        raise OSError(error.errno, explain(error, address, verify, timeout)) from None


def _open(address: str, verify: Verification, timeout: float, hardware: str | None) -> InputContainer:
    """A playlist's segments get FFmpeg's default, so it is opened our way wherever that may not be what is wanted."""
    options, differs = _OPTIONS | ffmpeg_options(verify), bool(verify) or _CHECKS_BY_DEFAULT
    secure, listed = address.startswith("https:"), address.partition("?")[0].lower().endswith(".m3u8")
    if not (differs and secure and listed):
        try:
            container = open_with(hardware, address, container_options=options, timeout=(timeout, timeout))
        except av.InvalidDataError:
            # So a playlist fails whose segments were all refused.
            if not (differs and (secure or listed)):
                raise
        else:
            if not (differs and secure and container.format.name == "hls"):
                return container
            container.close()
    return open_playlist(destination(address, verify, timeout), options, timeout, hardware)
