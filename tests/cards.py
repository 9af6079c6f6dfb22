"""Recorders' files whose camera and time are known."""

import io
from datetime import datetime, timedelta
from functools import cache

import cv2
import numpy as np
from PIL import Image
from scenes import write_video

from scusum.onboarding.watched_sources import watched_sources
from scusum.sources.discovery.recordings import discover
from scusum.sources.recording import Footage

START, SECONDS = datetime(2026, 7, 1, 10), 10


def at(seconds):
    return START + timedelta(seconds=seconds)


@cache
def view(camera, size=32):
    """Each number is another view, and None a covered lens."""
    if camera is None:
        return np.zeros((size, size, 3), np.uint8)
    tiles = np.random.default_rng(camera).integers(30, 230, (4, 4, 3), np.uint8)
    return cv2.resize(tiles, (size, size), interpolation=cv2.INTER_NEAREST)


def still(path, picture, taken=None):
    exif = Image.Exif()
    if taken:
        exif.get_ifd(0x8769)[0x9003] = f"{taken:%Y:%m:%d %H:%M:%S}"
    Image.fromarray(picture).save(content := io.BytesIO(), "JPEG", exif=exif, quality=90)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content.getvalue())
    return path


def clip(path, picture, taken=None):
    def tag(stream):
        stream.container.metadata["creation_time"] = f"{taken:%Y-%m-%dT%H:%M:%S}Z"

    return write_video(path, [picture] * SECONDS, 1, format="mp4", prepare=taken and tag, preset="ultrafast")


def played(source, **entry):
    """The files, and the notes."""
    recordings = discover([Footage(str(source), **entry)], (notes := []).append)
    return [path for each in recordings for path in each.paths], " ".join(notes)


def streams(folder):
    return {each.name: played(each.path)[0] for each in watched_sources([str(folder)])}
