"""The region that the networks see, for people to look at: larger, and in its own proportions."""

from dataclasses import replace

import cv2
import numpy as np

from scusum.sources.preprocessing import Picture, Preprocessing, prepare
from scusum.sources.recording import Shown
from scusum.sources.video.picture import VideoPicture

PICTURE_WIDTH = 320


def preview(picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
    """No wider than the picture itself."""
    (rows, columns), (left, top, right, bottom) = picture.shape(), preprocessing.crop
    proportion = min(max(rows * (bottom - top) / (columns * (right - left)), 0.25), 2.0)
    width = min(max(round(columns * (right - left)), 8), PICTURE_WIDTH)
    return prepare(picture, preprocessing, width, round(width * proportion))


def packed_preview(picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
    """As a JPEG, in a tenth of the memory. Every live stream keeps its latest pictures, in case of an alarm."""
    picture = replace(picture, rough=True) if isinstance(picture, VideoPicture) else picture
    pixels = cv2.cvtColor(preview(picture, preprocessing), cv2.COLOR_RGB2BGR)
    return cv2.imencode(".jpg", pixels, [cv2.IMWRITE_JPEG_QUALITY, 88])[1].ravel()


def drawn(picture: Shown) -> np.ndarray:
    return picture() if callable(picture) else picture


def unpacked(picture: np.ndarray) -> np.ndarray:
    return picture if picture.ndim == 3 else np.asarray(cv2.imdecode(picture, cv2.IMREAD_COLOR_RGB))
