"""Fragmented MP4 in several files, as HLS and DASH write it: one header, and segments that need it."""

import errno
import io
import os
import re
from contextlib import suppress
from pathlib import Path

# Larger files are not read in search of a header.
LARGEST_HEADER = 1 << 16
_HEADER_NAME = re.compile("(?i)init|header")


def is_segment(head: bytes) -> bool:
    return head[4:8] in (b"styp", b"moof", b"sidx")


def is_header(path: Path, head: bytes) -> bool:
    """A recording in one file also begins so, until its first fragment is written. Only the name tells them apart."""
    if head[4:8] != b"ftyp" or not _HEADER_NAME.search(path.name):
        return False
    with suppress(OSError):
        return path.stat().st_size < LARGEST_HEADER and b"mvex" in (whole := path.read_bytes()) and b"moof" not in whole
    return False


def _header(segment: Path) -> bytes | None:
    """Of several, the one that has the segment's first number, as a track's or a camera's, or begins as it does."""
    names = [name for name in os.listdir(segment.parent) if _HEADER_NAME.search(name)]
    small = [path for name in sorted(names) if (path := segment.with_name(name)).stat().st_size < LARGEST_HEADER]
    headers = {path: content for path in small if path.is_file() and is_header(path, content := path.read_bytes())}

    def likeness(path: Path) -> tuple[bool, bool]:
        numbers = [re.findall(r"\d+", each.stem)[:1] for each in (path, segment)]
        return numbers[0] == numbers[1], segment.name.startswith(_HEADER_NAME.split(path.name)[0] or "/")

    return headers[max(headers, key=likeness)] if headers else None


def lacks_video(segment: Path) -> bool:
    """Whether it is a segment of the sound."""
    with suppress(OSError):
        return (header := _header(segment)) is not None and b"vide" not in header
    return False


def with_header(segment: Path) -> io.BytesIO:
    if (header := _header(segment)) is None:
        raise OSError(errno.ENOENT, "it is a segment, such as .m4s, and needs its init file in the same folder")
    return io.BytesIO(header + segment.read_bytes())
