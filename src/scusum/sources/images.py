"""Reading a sequence of still images."""

import io
import warnings
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from PIL import Image

from scusum.sources.preprocessing import MOST_PIXELS, ArrayPicture
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, Recording, Sampler

# OpenCV's own complaints would say, less clearly, what the gap event says.
cv2.utils.logging.setLogLevel(cv2.utils.logging.LOG_LEVEL_SILENT)
warnings.filterwarnings("ignore", category=Image.DecompressionBombWarning)


def _load(path: Path) -> ArrayPicture | str:
    """The picture, or why there is none."""
    too_large = f"the image exceeds {MOST_PIXELS:,} pixels"
    try:
        content = path.read_bytes()
        # Pillow reads only the header here, so that a huge image is refused before it is decoded.
        with Image.open(io.BytesIO(content)) as header:
            if header.width * header.height > MOST_PIXELS:
                return too_large
        # OpenCV keeps 16 bits, applies the EXIF orientation, expands grey and palettes, and drops alpha.
        pixels = cv2.imdecode(np.frombuffer(content, np.uint8), cv2.IMREAD_COLOR | cv2.IMREAD_ANYDEPTH)
    except Image.DecompressionBombError:
        return too_large
    except (OSError, ValueError, cv2.error) as error:
        return f"cannot be read as an image ({getattr(error, 'strerror', None) or 'empty or damaged'})"
    if pixels is None:
        return "cannot be read as an image (damaged or cut short)"
    if pixels.dtype not in (np.uint8, np.uint16):
        return f"has {pixels.dtype} pixels, which have no fixed scale; save it with 8 or 16 bits"
    return ArrayPicture(cv2.cvtColor(pixels, cv2.COLOR_BGR2RGB))


def image_rate(recording: Recording, fps: float | None) -> float:
    """Images carry no times: without a stated rate, each is one observation."""
    return recording.rate or fps or 1.0


def read_images(recording: Recording, sampler: Sampler) -> Iterator[Frame | Fault | End]:
    rate = image_rate(recording, sampler.fps)
    end = min(len(recording.paths) / rate, recording.end or np.inf)
    if recording.start >= end:
        yield Fault(recording.start, f"has no images from {recording.start:g} s on", str(recording.name))
        return
    for number, path in enumerate(recording.paths):
        time = number / rate
        if recording.start - TIME_TOLERANCE <= time < end - TIME_TOLERANCE and sampler.takes(time):
            picture = _load(path)
            yield Fault(time, picture, str(path), True) if isinstance(picture, str) else Frame(time, picture, str(path))
    yield End(end)
