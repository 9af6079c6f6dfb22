"""What a file holds, by its content."""

import re
from contextlib import suppress
from pathlib import Path

from scusum.sources.images.stacks import is_stack
from scusum.sources.named_dates import plain_name
from scusum.sources.recording import Kind
from scusum.sources.tables.sheets import WORKBOOK_ENDINGS, is_typed
from scusum.sources.tables.text import DAMAGED_ARCHIVE, looks_like_text, open_unpacked
from scusum.sources.video.decoding import holds_video
from scusum.sources.video.segments import is_header, is_segment, lacks_video

# Endings only decide for files whose content says nothing, such as empty or damaged ones.
_VIDEO_ENDINGS = {"mp4", "m4v", "mov", "mkv", "webm", "avi", "ts", "mts", "m2ts", "mpg", "mpeg", "flv", "wmv", "dav"}
_VIDEO_ENDINGS |= {"h264", "264", "h265", "265", "hevc", "mjpeg", "mjpg", "3gp", "asf", "m4s"}
IMAGE_ENDINGS = {"jpg", "jpeg", "png", "bmp", "tif", "tiff", "webp", "pgm", "ppm"}
TABLE_ENDINGS = {"csv", "tsv", "dat", "npy", "tab", "parquet", "pq", *WORKBOOK_ENDINGS}
_OTHER_ENDINGS = {"m4a", "mp3", "wav", "aac", "db", "pdf", "lrv", "thm"}
_IMAGE_START = re.compile(
    rb"\xff\xd8\xff|\x89PNG|BM.{4}\0\0\0\0|II[*+]\0|MM\0[*+]|RIFF.{4}WEBP|P[56]\s|GIF8[79]a", re.DOTALL
)
_VIDEO_START = re.compile(rb".{4}ftyp(?!hei|mif|avif)|\x1a\x45\xdf\xa3|RIFF.{4}AVI |DHAV|YUV4MPEG2", re.DOTALL)


def ending_of(path: Path) -> str:
    """csv also for log.csv.2.gz."""
    return plain_name(path)[0].suffix[1:].lower()


def head_of(path: Path, size: int = 2048) -> bytes:
    """Empty if it cannot be read, which reading it in earnest will report."""
    with suppress(OSError, *DAMAGED_ARCHIVE), open_unpacked(path) as file:
        return file.read(size)
    return b""


def kind_of(path: Path, name: Path | None = None) -> Kind | None:
    """`name` is what a file that is still being written will be called."""
    ending, head = ending_of(name or path), head_of(path)
    if head.startswith(b"\x93NUMPY") or is_typed(path, head):
        return "table"
    if ending in _OTHER_ENDINGS:
        return None
    if _IMAGE_START.match(head):
        # Raw MJPEG starts like one JPEG.
        return "video" if ending in _VIDEO_ENDINGS or head.startswith(b"GIF") or is_stack(path, head) else "images"
    if is_segment(head):
        return None if lacks_video(path) else "video"
    if _VIDEO_START.match(head) or ending in _VIDEO_ENDINGS:
        return None if is_header(path, head) else "video"
    if ending in IMAGE_ENDINGS:
        return "images"
    if looks_like_text(head):
        return "table"
    return "video" if holds_video(path) else "table" if ending in TABLE_ENDINGS else None
