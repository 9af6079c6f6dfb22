"""Several pictures in one image file: the pages of a TIFF, or an animated PNG or WebP."""

import itertools
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from scusum.sources.preprocessing import MOST_PIXELS, ArrayPicture
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, FramePicker, Recording

# Pillow has no one class for what a damaged file raises.
UNREADABLE = (OSError, ValueError, SyntaxError, TypeError, EOFError, KeyError, Image.DecompressionBombError)


def is_stack(path: Path, head: bytes | None = None) -> bool:
    with suppress(*UNREADABLE):
        if head is None:
            with path.open("rb") as file:
                head = file.read(2048)
        animated = (head[1:4] == b"PNG" and b"acTL" in head) or (head[8:12] == b"WEBP" and b"ANIM" in head)
        if animated or head[:2] in (b"II", b"MM"):
            with Image.open(path) as image:
                size = image.size
                image.seek(1)
                # A smaller second page is a thumbnail.
                return image.size == size
    return False


def _picture(image: Image.Image) -> ArrayPicture | str:
    if image.width * image.height > MOST_PIXELS:
        return f"the image exceeds {MOST_PIXELS:,} pixels"
    if image.mode in ("I", "F"):
        return "has 32-bit pixels, which have no fixed scale; save it with 8 or 16 bits"
    upright = ImageOps.exif_transpose(image)
    if image.mode.startswith("I;16"):
        return ArrayPicture(np.asarray(upright).astype(np.uint16)[..., None].repeat(3, 2))
    return ArrayPicture(np.asarray(upright.convert("RGB")))


def _period(image: Image.Image, recording: Recording, fps: float | None) -> float:
    """Pages have no times, and each is then one observation, as stills are."""
    if image.format == "WEBP":
        image.load()
    stated = 0 if recording.rate else image.info.get("duration", 0) / 1000
    return stated or 1 / (recording.rate or fps or 1.0)


def stack_length(recording: Recording, fps: float | None) -> tuple[int, float]:
    """Its pictures, and the seconds of the first."""
    with suppress(*UNREADABLE), Image.open(recording.paths[0]) as image:
        return getattr(image, "n_frames", 1), _period(image, recording, fps)
    return 0, 1.0


def read_stack(recording: Recording, sampler: FramePicker) -> Iterator[Frame | Fault | End]:
    file, time, end = str(recording.paths[0]), 0.0, recording.end or np.inf
    try:
        with Image.open(recording.paths[0]) as image:
            for page in itertools.count():
                try:
                    image.seek(page)
                except EOFError:
                    break
                if time >= end - TIME_TOLERANCE:
                    break
                if time >= recording.start - TIME_TOLERANCE and sampler.takes(time):
                    picture = _picture(image)
                    yield Fault(time, picture, file, True) if isinstance(picture, str) else Frame(time, picture, file)
                time += _period(image, recording, sampler.fps)
    except UNREADABLE:
        yield Fault(max(time, recording.start), "the file is damaged or cut short", file)
    else:
        if time <= recording.start:
            yield Fault(recording.start, f"has no pictures from {recording.start:g} s on", file)
    yield End(min(time, end))
