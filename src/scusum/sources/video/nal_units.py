"""Looking inside H.264 and HEVC packets, so that a strict decoder objects only to damaged pictures."""

import re
from collections.abc import Iterator

import av

_START_CODE = re.compile(b"\x00\x00\x01")
_H264_IDR, _H264_SEI, _H264_UNSPECIFIED = 5, 6, 30
_HEVC_IDR, _HEVC_SEI, _HEVC_UNSPECIFIED = (19, 20), (39, 40), 48
_USER_DATA, _DISPLAY_ORIENTATION = 5, 47


def _units(packet: av.Packet, codec: str, extradata: bytes | None) -> Iterator[memoryview]:
    """Units stand behind their lengths where an `avcC` or `hvcC` record gives the width, else behind start codes."""
    data, width_at = memoryview(packet), 4 if codec == "h264" else 21  # type: ignore[arg-type, unused-ignore]
    if extradata and len(extradata) > width_at and extradata[:3] not in (b"\x00\x00\x00", b"\x00\x00\x01"):
        width, place = (extradata[width_at] & 3) + 1, 0
        while (start := place + width) < len(data):
            place = start + int.from_bytes(data[place:start])
            if start < place <= len(data):
                yield data[start:place]
    else:
        starts = [match.end() for match in _START_CODE.finditer(data)]
        for start, following in zip(starts, [*starts[1:], len(data) + 3], strict=False):
            if start < following - 3:
                yield data[start : following - 3]


def is_h264_idr(packet: av.Packet, extradata: bytes | None) -> bool:
    """Whether nothing from this picture on refers to an earlier one, which other key frames do not promise."""
    return any(unit[0] & 0x1F == _H264_IDR for unit in _units(packet, "h264", extradata))


def is_hevc_idr(packet: av.Packet, extradata: bytes | None) -> bool:
    return any(unit[0] >> 1 in _HEVC_IDR for unit in _units(packet, "hevc", extradata))


def _bears_on_the_picture(sei: memoryview) -> bool:
    """Whether this is one whole message with the orientation, or with x264's version, whose bugs FFmpeg follows."""
    message = bytes(sei).rstrip(b"\x00").replace(b"\x00\x00\x03", b"\x00\x00")
    rest = message[1:].lstrip(b"\xff")
    if not rest or len(rest) != 1 + 255 * (len(message) - 1 - len(rest)) + rest[0] + 1:
        return False
    return message[0] == _DISPLAY_ORIENTATION or (message[0] == _USER_DATA and rest[17:21] == b"x264")


def hide_metadata(packet: av.Packet, codec: str, extradata: bytes | None) -> None:
    """Gives SEI units a type that decoders pass over. Done in place, so the packet keeps its flags and side data."""
    for unit in _units(packet, codec, extradata):
        if codec == "h264":
            if unit[0] & 0x1F == _H264_SEI and not _bears_on_the_picture(unit[1:]):
                unit[0] = _H264_UNSPECIFIED
        elif unit[0] >> 1 in _HEVC_SEI and not _bears_on_the_picture(unit[2:]):
            unit[0] = _HEVC_UNSPECIFIED << 1 | unit[0] & 1
