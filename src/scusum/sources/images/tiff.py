"""A TIFF's pages by their tags alone. Those say what a page is even where no library at hand decodes it."""

import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import TiffImagePlugin as Tiff

STARTS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
# None, CCITT, LZW, JPEG, Deflate and PackBits. For another, OpenCV may give a black picture without a word.
_USUAL_COMPRESSIONS = {1, 2, 3, 4, 5, 6, 7, 8, 32773, 32946}
_COMPRESSIONS = {33003: "JPEG 2000", 33005: "JPEG 2000", 34712: "JPEG 2000", 34887: "LERC", 50001: "WebP"}
_COMPRESSIONS |= {50002: "JPEG XL", 52546: "JPEG XL"}
_NUMBERS = {1: "unsigned", 2: "signed", 3: "float", 5: "complex", 6: "complex"}
_NO_DATA_TAG = 42113


class Page(NamedTuple):
    offset: int
    size: tuple[int, int]
    bands: int
    bits: int
    numbers: str
    compression: int
    planar: bool
    big_endian: bool
    no_data: str
    """The value that stands for a missing pixel, as mapping programs state it."""
    whole: bool
    """Whether all of its pixels lie within the file."""

    @property
    def measured(self) -> bool:
        return self.numbers != "unsigned" or self.bits > 16

    @property
    def usual_compression(self) -> bool:
        return self.compression in _USUAL_COMPRESSIONS

    @property
    def _deep_planes(self) -> bool:
        return self.planar and self.bands > 1 and self.bits > 8

    # Each library gives wrong pixels for some forms, and no error.
    @property
    def suits_opencv(self) -> bool:
        return self.usual_compression and not self._deep_planes and not (self.measured and self.bands == 2)

    @property
    def suits_pillow(self) -> bool:
        swapped = self.measured and self.bits > 8 and self.big_endian and self.compression != 1
        return not swapped and not (self._deep_planes and self.compression == 1)

    def why_undecodable(self) -> str | None:
        """None if it should have been decoded, and so is damaged."""
        if not self.whole:
            return None
        if not self.usual_compression and self.compression not in Tiff.COMPRESSION_INFO.keys() - _COMPRESSIONS.keys():
            name = _COMPRESSIONS.get(self.compression, f"method {self.compression}")
            return f"is a TIFF compressed with {name}, which cannot be decoded; save it with Deflate or LZW"
        depths = (32, 64) if self.numbers == "float" else (1, 8, 16, 32, 64)
        if self.numbers == "complex" or self.bits not in depths or self.bands not in (1, 3, 4):
            form = f"{self.bands} bands of " * (self.bands > 1) + f"{self.bits}-bit {self.numbers} pixels"
            return f"is a TIFF with {form}, which cannot be decoded; save it in grey or RGB with 8, 16 or 32 bits"
        if self._deep_planes:
            return "is a TIFF with a plane for each colour, which cannot be decoded; save it interleaved or in grey"
        if not self.usual_compression:
            name = Tiff.COMPRESSION_INFO[self.compression]
            return f"is a TIFF compressed with {name}, and cannot be decoded; save it with Deflate or LZW"
        return None


def _first(value: Any) -> int:
    return int(value[0] if isinstance(value, tuple | bytes) else value)


def pages(path: Path) -> Iterator[Page]:
    """Raises one of Pillow's errors where the file is damaged."""
    length, seen = path.stat().st_size, set()
    with path.open("rb") as file:
        head = file.read(16)
        # Pillow looks for BigTIFF's mark only where little-endian files have it.
        big = b"+" in head[2:4]
        tags: Any = Tiff.ImageFileDirectory_v2(b"II+\0" + head[4:] if big else head[:8], prefix=head[:2])
        while (offset := tags.next) and offset not in seen:
            seen.add(offset)
            file.seek(offset)
            tags.load(file)
            starts = tags.get(Tiff.STRIPOFFSETS) or tags[Tiff.TILEOFFSETS]
            counts = tags.get(Tiff.STRIPBYTECOUNTS) or tags.get(Tiff.TILEBYTECOUNTS) or ()
            yield Page(
                offset,
                (_first(tags[Tiff.IMAGEWIDTH]), _first(tags[Tiff.IMAGELENGTH])),
                _first(tags.get(Tiff.SAMPLESPERPIXEL, 1)),
                _first(tags.get(Tiff.BITSPERSAMPLE, 1)),
                _NUMBERS.get(_first(tags.get(Tiff.SAMPLEFORMAT, 1)), "unsigned"),
                _first(tags.get(Tiff.COMPRESSION, 1)),
                _first(tags.get(Tiff.PLANAR_CONFIGURATION, 1)) == 2,
                head[:2] == b"MM",
                str(tags.get(_NO_DATA_TAG, "")),
                all(start + count <= length for start, count in zip(starts, counts, strict=False)),
            )


def with_first_page(path: Path, page: Page) -> np.ndarray:
    """The file's bytes, as if this page were its first. OpenCV would walk through all the pages before it."""
    content = np.memmap(path, np.uint8, "c")
    order, big = "<" if content[0] == ord("I") else ">", ord("+") in content[2:4]
    struct.pack_into(order + ("Q" if big else "I"), content.data, 8 if big else 4, page.offset)
    return content
