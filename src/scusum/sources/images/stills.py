"""Reading a sequence of still images."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image

from scusum.dates import Date, read_stamp
from scusum.sources.images.decoding import UNREADABLE, load_image
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, FramePicker, Recording


def _taken_at(path: Path) -> Date | None:
    """By its EXIF data."""
    tags = ExifTags.Base
    with suppress(*UNREADABLE), Image.open(path) as image:
        # Pillow would decode a PNG in search of data after its pixels.
        exif = image.getexif() if image.format != "PNG" or "exif" in image.info else Image.Exif()
        details = exif.get_ifd(ExifTags.IFD.Exif)
        text = str(details.get(tags.DateTimeOriginal) or exif.get(tags.DateTimeOriginal) or exif.get(tags.DateTime))
        fraction = re.sub(r"\D", "", str(details.get(tags.SubsecTimeOriginal, "")))
        stamp = read_stamp(f"{text[:19]}.{fraction}0{str(details.get(tags.OffsetTimeOriginal, ''))[:6].strip(' :')}")
        return Date(stamp.seconds, stamp.zoned) if stamp and stamp.year else None
    return None


def image_date(recording: Recording, number: int) -> Date | None:
    return (recording.dates[number] if recording.dates else None) or _taken_at(recording.paths[number])


def image_rate(recording: Recording, fps: float | None) -> float:
    """Of the stream's clock, whatever their dates. Without a stated rate, each image is one observation."""
    return recording.rate or fps or 1.0


def read_images(recording: Recording, sampler: FramePicker) -> Iterator[Frame | Fault | End]:
    rate = image_rate(recording, sampler.fps)
    end = min(len(recording.paths) / rate, recording.end or np.inf)
    if recording.start >= end:
        yield Fault(recording.start, f"has no images from {recording.start:g} s on", str(recording.name))
        return
    for number, path in enumerate(recording.paths):
        time = number / rate
        if recording.start - TIME_TOLERANCE <= time < end - TIME_TOLERANCE and sampler.takes(time):
            picture, date = load_image(path), image_date(recording, number)
            file, zero = str(path), date and date.after(-time)
            yield (
                Fault(time, picture, file, True, zero) if isinstance(picture, str) else Frame(time, picture, file, zero)
            )
    yield End(end)
