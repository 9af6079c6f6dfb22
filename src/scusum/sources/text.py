"""Opening text that people, Windows and spreadsheets have saved."""

import codecs
from pathlib import Path
from typing import TextIO

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
UNDECODABLE = "\ufffd"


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
    with path.open("rb") as file:
        encoding = encoding_of(file.read(4096))
    return path.open(encoding=encoding, errors="replace")
