"""Whether a container was cut short. FFmpeg ends such a file without an error, and durations in headers can lie."""

from pathlib import Path
from typing import BinaryIO

from scusum.sources.video.segments import is_segment

_SEGMENT = 0x18538067
_TRANSPORT_PACKET = 188


def _variable_integer(file: BinaryIO) -> tuple[int, int]:
    """An EBML number with its length marker still set, and its length."""
    first = file.read(1)
    length = 9 - first[0].bit_length() if first else 9
    return int.from_bytes(first + file.read(length - 1)), length


def _matroska_end(file: BinaryIO, size: int) -> int:
    while file.tell() < size:
        identifier, _ = _variable_integer(file)
        marked, length = _variable_integer(file)
        if length > 8:
            return size + 1
        declared = marked - (1 << 7 * length)
        # A recorder leaves sizes unknown until it finishes; then only the children can tell.
        if declared == (1 << 7 * length) - 1:
            continue
        if identifier == _SEGMENT and declared:
            return file.tell() + declared
        file.seek(declared, 1)
    return file.tell()


def _boxes(file: BinaryIO, size: int) -> tuple[list[bytes], int]:
    """The types of an MP4's top-level boxes, and where the last one claims to end."""
    types, position = [], 0
    while position + 8 <= size:
        file.seek(position)
        header = file.read(16)
        length = int.from_bytes(header[:4])
        if not header[4:8].isalnum():
            break
        types.append(header[4:8])
        position += max(8, int.from_bytes(header[8:]) if length == 1 else length or size - position)
    return types, position


def is_truncated(path: Path) -> bool:
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(2 * _TRANSPORT_PACKET + 1)
        file.seek(0)
        if head.startswith(b"\x1a\x45\xdf\xa3"):
            return _matroska_end(file, size) > size
        if head[4:8] == b"ftyp" or is_segment(head):
            return _boxes(file, size)[1] > size
    if head.startswith(b"RIFF"):
        return size < int.from_bytes(head[4:8], "little") + 8 < 0xFFFFFFFF
    return head[::_TRANSPORT_PACKET] == b"GGG" and size % _TRANSPORT_PACKET != 0


def _box_types(path: Path) -> list[bytes] | None:
    with path.open("rb") as file:
        return _boxes(file, path.stat().st_size)[0] if file.read(8)[4:] == b"ftyp" else None


def is_streamable(path: Path) -> bool:
    """Whether the file can be read while it grows: any container but an MP4 that is not in fragments."""
    return path.stat().st_size > 8 and ((types := _box_types(path)) is None or b"moof" in types)


def awaits_index(path: Path) -> bool:
    """Whether this is an MP4 whose recorder has yet to finish it."""
    return not {b"moov", b"mdat"} <= set(_box_types(path) or ()) or is_truncated(path)
