"""The region that the networks see, for people to look at: larger, and in its own proportions."""

import cv2
import numpy as np

from scusum.sources.preprocessing import Picture, Preprocessing, masked, prepare
from scusum.sources.recording import Shown
from scusum.sources.video.picture import VideoPicture

PICTURE_WIDTH = 320


def _size(picture: Picture, preprocessing: Preprocessing) -> tuple[int, int]:
    """No wider than the picture itself."""
    (rows, columns), (left, top, right, bottom) = picture.shape(), preprocessing.crop
    proportion = min(max(rows * (bottom - top) / (columns * (right - left)), 0.25), 2.0)
    width = min(max(round(columns * (right - left)), 8), PICTURE_WIDTH)
    return width, round(width * proportion)


def _packed(pixels: np.ndarray) -> np.ndarray:
    return cv2.imencode(".jpg", cv2.cvtColor(pixels, cv2.COLOR_RGB2BGR), [cv2.IMWRITE_JPEG_QUALITY, 88])[1].ravel()


def preview(picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
    return prepare(picture, preprocessing, *_size(picture, preprocessing))


def packed_preview(picture: Picture, preprocessing: Preprocessing) -> np.ndarray:
    """As a JPEG."""
    return _packed(preview(picture, preprocessing))


def kept_preview(picture: Picture, preprocessing: Preprocessing) -> Shown:
    """Every live stream keeps its latest pictures in case of an alarm. Those of video are finished only then."""
    if not isinstance(picture, VideoPicture):
        return packed_preview(picture, preprocessing)
    render = picture.rendering(preprocessing.crop, *_size(picture, preprocessing), later=True)
    return lambda: _packed(masked(render(), preprocessing))


def drawn(picture: Shown) -> np.ndarray:
    return picture() if callable(picture) else picture


def unpacked(picture: np.ndarray) -> np.ndarray:
    return picture if picture.ndim == 3 else np.asarray(cv2.imdecode(picture, cv2.IMREAD_COLOR_RGB))
