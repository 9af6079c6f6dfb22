"""Which of a container's tracks is the footage, and reading its packets."""

import logging
import re
import time
from collections.abc import Iterator

import av
from av.container import InputContainer
from av.stream import Disposition, Stream

# Importing an older torchvision turns on FFmpeg's messages, which would be printed raw, with any address in them.
logging.getLogger("libav").addHandler(logging.NullHandler())

_PICTURE_CODECS = ("mjpeg", "png", "bmp", "gif", "webp", "tiff")
_MOST_FAILURES = 20
_DEVICE_POLL_SECONDS = 0.005


def cause(error: Exception) -> str:
    """Without the file name, which PyAV appends and which may be a URL with a password."""
    return str(getattr(error, "strerror", None) or type(error).__name__).rstrip(".")


def _is_still(stream: av.VideoStream) -> bool:
    if stream.frames:
        return stream.frames == 1
    # Matroska counts no frames, but tags each track with its length.
    if length := re.fullmatch(r"(\d+):(\d+):(\d+\.?\d*)", stream.metadata.get("DURATION", "")):
        seconds = 3600 * int(length[1]) + 60 * int(length[2]) + float(length[3])
        return seconds * (stream.guessed_rate or 25) < 1.5
    return stream.codec_context.name in _PICTURE_CODECS


def video_track(container: InputContainer) -> av.VideoStream | None:
    """The first track that moves, or else the first. Cover art is never footage."""
    tracks = [
        stream
        for stream in container.streams.video
        if stream.codec_context is not None and not stream.disposition & Disposition.attached_pic
    ]
    return min(tracks, key=lambda stream: (not stream.codec_context.width, _is_still(stream)), default=None)


def read_packets(container: InputContainer, *streams: Stream) -> Iterator[av.Packet | str | None]:
    """Packets of these streams or of all, the cause of each failure, and None while a device has nothing yet."""
    failures = 0
    while failures < _MOST_FAILURES:
        try:
            for packet in container.demux(*streams):
                if packet.size:
                    failures = 0
                    yield packet
            return
        except BlockingIOError:
            # macOS answers so between any two frames of a webcam.
            time.sleep(_DEVICE_POLL_SECONDS)
            yield None
        except av.FFmpegError as error:
            yield f"reading failed ({cause(error)})"
            # A damaged stretch of a file can be read past; a dead connection cannot.
            failures += 1 if isinstance(error, av.InvalidDataError) else _MOST_FAILURES
