"""Opening text that people, Windows and spreadsheets have saved."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path
from typing import IO, Any, TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODABLE = "\ufffd"
_COMPRESSIONS: dict[bytes, Any] = {rb"\x1f\x8b\x08": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
DAMAGED_ARCHIVE = (EOFError, zlib.error, lzma.LZMAError, gzip.BadGzipFile)


def open_unpacked(path: Path) -> IO[bytes]:
    """The content, also of a compressed file."""
    with path.open("rb") as file:
        head = file.read(8)
    module = next((module for start, module in _COMPRESSIONS.items() if re.match(start, head)), None)
    return module.open(path) if module else path.open("rb")


def encoding_of(head: bytes) -> str:
    """By the byte-order mark or, for UTF-16 without one, by where the zero bytes fall."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def looks_like_text(head: bytes) -> bool:
    text = head.decode(encoding_of(head), errors="replace")
    controls = sum(character < " " and character not in "\t\r\n\f\x1a" for character in text)
    return controls == 0 and text.count(UNDECODABLE) <= len(text) / 4


def open_text(path: Path) -> TextIO:
    """Bytes of a legacy code page become UNDECODABLE, for the caller to report where they matter."""
    with open_unpacked(path) as file:
        encoding = encoding_of(file.read(512))
    return io.TextIOWrapper(open_unpacked(path), encoding, errors="replace")
