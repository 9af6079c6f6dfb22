"""From an image file to a picture, or to the reason why there is none.

OpenCV and Pillow each decode some files that the other does not, so both are asked before one is called damaged.
"""

import io
import struct
import warnings
from contextlib import suppress
from pathlib import Path

import cv2
import numpy as np
from PIL import Image, ImageOps

from scusum.sources.images import tiff
from scusum.sources.preprocessing import MOST_PIXELS, ArrayPicture, MeasuredPicture

# The libraries' own complaints would say, less clearly, what the gap event says.
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
warnings.filterwarnings("ignore", module="PIL")

# Pillow has no one class for what a damaged file raises.
UNREADABLE: tuple[type[Exception], ...] = (OSError, ValueError, SyntaxError, TypeError, EOFError, KeyError, IndexError)
UNREADABLE += (OverflowError, struct.error, Image.DecompressionBombError)
TOO_LARGE = f"the image exceeds {MOST_PIXELS:,} pixels"
DAMAGED = "cannot be read as an image (damaged or cut short)"
_OTHER_FORMATS = {
    b"ftyphei": "HEIC",
    b"ftypmif": "HEIF",
    b"ftypavi": "AVIF",
    b"JXL ": "JPEG XL",
    b"\xff\x0a": "JPEG XL",
}
_OTHER_FORMATS |= {b"v/1\x01": "OpenEXR", b"FFF\0": "FLIR's raw format"}
# Programs write the largest number that there is for a missing pixel.
_LARGEST_VALUE = 1e30
Decoded = ArrayPicture | MeasuredPicture


def _picture(pixels: np.ndarray, no_data: str = "") -> Decoded:
    pixels = pixels.reshape(*pixels.shape[:2], -1)
    if pixels.dtype in (np.uint8, np.uint16):
        return ArrayPicture(pixels if pixels.shape[2] == 3 else pixels.repeat(3, 2))
    values = pixels.astype(np.float64)
    values[np.abs(values) > _LARGEST_VALUE] = np.nan
    with suppress(ValueError):
        values[pixels == float(no_data)] = np.nan
    return MeasuredPicture(values)


def by_opencv(content: np.ndarray, no_data: str = "") -> Decoded | None:
    # The first keeps 16 bits, applies the EXIF orientation, expands grey and palettes, and drops alpha.
    # It refuses grey of 32 bits.
    for flags in (cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH, cv2.IMREAD_UNCHANGED):
        with suppress(cv2.error):
            if (pixels := cv2.imdecode(content, flags)) is not None:
                if pixels.ndim == 3 and pixels.shape[2] < 3:
                    pixels = pixels[..., 0]
                elif pixels.ndim == 3:
                    plain = pixels.dtype in (np.uint8, np.uint16)
                    pixels = cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB) if plain else pixels[..., 2::-1]
                return _picture(pixels, no_data)
    return None


def by_pillow(image: Image.Image, page: tiff.Page | None = None) -> Decoded:
    upright = ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):
        return _picture(np.asarray(upright).astype(np.uint16))
    if image.mode not in ("I", "F"):
        return _picture(np.asarray(upright.convert("RGB")))
    unsigned = page is not None and page.numbers == "unsigned"
    return _picture(
        np.asarray(upright).astype(np.uint32) if unsigned else np.asarray(upright), page.no_data if page else ""
    )


def load_page(path: Path, page: tiff.Page, number: int, content: bytes = b"") -> Decoded | str:
    """`content` is the whole file, where this is its only page."""
    if page.size[0] * page.size[1] > MOST_PIXELS:
        return TOO_LARGE
    with suppress(*UNREADABLE):
        packed = np.frombuffer(content, np.uint8) if content else tiff.with_first_page(path, page)
        if page.suits_opencv and (picture := by_opencv(packed, page.no_data)):
            return picture
    with suppress(*UNREADABLE), Image.open(path) as image:
        image.seek(number)
        if page.suits_pillow:
            return by_pillow(image, page)
    return page.why_undecodable() or DAMAGED


def load_image(path: Path) -> Decoded | str:
    try:
        content = path.read_bytes()
    except OSError as error:
        return f"cannot be read as an image ({error.strerror})"
    if content.startswith(tiff.STARTS):
        with suppress(*UNREADABLE, StopIteration):
            return load_page(path, next(tiff.pages(path)), 0, content)
        return DAMAGED
    try:
        # Pillow reads only the header here, so that a huge image is refused before it is decoded.
        with Image.open(io.BytesIO(content)) as image:
            if image.width * image.height > MOST_PIXELS:
                return TOO_LARGE
            return by_opencv(np.frombuffer(content, np.uint8)) or by_pillow(image)
    except Image.DecompressionBombError:
        return TOO_LARGE
    except Image.UnidentifiedImageError:
        if picture := by_opencv(np.frombuffer(content, np.uint8)):
            return picture if picture.shape()[0] * picture.shape()[1] <= MOST_PIXELS else TOO_LARGE
    except UNREADABLE:
        return DAMAGED
    if name := next(
        (name for mark, name in _OTHER_FORMATS.items() if mark in (content[: len(mark)], content[4:][: len(mark)])),
        None,
    ):
        return f"is in {name}, which cannot be decoded; convert it to JPEG, PNG or TIFF"
    return "cannot be read as an image (" + ("damaged, or in an unknown format)" if content else "the file is empty)")
