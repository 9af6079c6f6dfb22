"""From a decoded picture to what the network sees. Training and detection both come through here."""

import math
from dataclasses import asdict, dataclass, replace
from functools import lru_cache
from typing import Any, Literal, Protocol

import cv2
import numpy as np

SIZE = 64
MOST_PIXELS = 8192 * 8192
BLANK = 128
MOTION_LAG = 2
MOTION_GAIN = 4
PATCH = 4

Box = tuple[float, float, float, float]
"""Left, top, right and bottom, as fractions of the upright frame."""
WHOLE: Box = (0.0, 0.0, 1.0, 1.0)
Scale = tuple[float, float]
"""The values that become black and white."""


@dataclass(frozen=True)
class Preprocessing:
    fps: float | None = 5.0
    """Observations a second; None takes every frame."""
    view: Literal["frame", "motion"] = "frame"
    crop: Box = WHOLE
    masks: tuple[Box, ...] = ()
    columns: tuple[str, ...] | None = None
    """For tables: the columns to read, in this order."""
    scale: Scale | None = None
    """For pictures of measured values. It is taken from the normal footage, and is no setting."""
    missing: tuple[float, ...] | None = None
    """For tables: the numbers that stand for no reading. None leaves it to the usual codes."""
    meters: tuple[str, ...] | None = None
    """The columns that are watched by their increase. In a site's settings, None leaves it to the normal footage."""
    meter_step: float | None = None
    """The seconds that an increase is of: the usual step of the normal footage's rows."""
    set_aside: bool = True
    """Whether a shutdown or a wild reading in a normal table is left out of what is learned."""

    def described(self) -> dict[str, Any]:
        """For fingerprints. Those that were taken before there were the later keys stay valid."""
        later = {"scale": None, "missing": None, "meters": None, "meter_step": None, "set_aside": True}
        return {key: value for key, value in asdict(self).items() if key not in later or value != later[key]}

    def applied(self, table: bool) -> "Preprocessing":
        """Only the settings that bear on this kind of data. Every row of a table is an observation."""
        if table:
            return Preprocessing(
                fps=None, columns=self.columns, missing=self.missing, meters=self.meters, set_aside=self.set_aside
            )
        return replace(self, columns=None, missing=None, meters=None, set_aside=True)


class Picture(Protocol):
    def shape(self) -> tuple[int, int]:
        """Upright height and width."""

    def render(self, crop: Box, width: int, height: int) -> np.ndarray:
        """The cropped, upright picture as full-range 8-bit RGB of this size."""


@lru_cache(16)
def _corners(rows: int, columns: int, width: int, height: int) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """For each corner of the small picture's pixels, its place in an integral image, and how far below and beside that.

    The last is None where the corners fall on whole columns, as they do for most cameras.
    """
    down, across = (np.arange(parts + 1) * length / parts for length, parts in ((rows, height), (columns, width)))
    row, column = np.minimum(down.astype(int), rows - 1), across.astype(int)
    if columns % width:
        column = np.minimum(column, columns - 1)
    return row[:, None] * (columns + 1) + column, (down - row)[:, None], across - column if columns % width else None


def _area_means(plane: np.ndarray, width: int, height: int) -> np.ndarray:
    """OpenCV's area resizing, but for the rounding of halves, and several times as fast for a much smaller picture."""
    (places, below, beside), integral = _corners(*plane.shape, width, height), cv2.integral(plane).ravel()

    def from_row(start: int) -> np.ndarray:
        left = integral[start:].take(places)
        return left if beside is None else left + (integral[start + 1 :].take(places) - left) * beside

    sums = (upper := from_row(0)) + (from_row(plane.shape[1] + 1) - upper) * below
    sums = sums[1:] - sums[:-1]
    return cv2.convertScaleAbs(sums[:, 1:] - sums[:, :-1], alpha=width * height / plane.size)


def _halved(plane: np.ndarray) -> np.ndarray:
    rows, columns = (each // 2 for each in plane.shape[:2])
    return cv2.resize(plane[: 2 * rows, : 2 * columns], (columns, rows), interpolation=cv2.INTER_AREA)


def _cropped(plane: np.ndarray, crop: Box) -> np.ndarray:
    if crop == WHOLE:
        return plane
    rows, columns = plane.shape[:2]
    left, top = min(round(crop[0] * columns), columns - 1), min(round(crop[1] * rows), rows - 1)
    return plane[top : max(round(crop[3] * rows), top + 1), left : max(round(crop[2] * columns), left + 1)]


def crop_and_halve(plane: np.ndarray, crop: Box, least_width: float) -> np.ndarray:
    """A small copy that costs next to nothing."""
    small = whole = _cropped(plane, crop)
    while small.shape[1] >= 2 * max(least_width, 1) and len(small) > 1:
        small = _halved(small)
    return small.copy() if small is whole else small


def crop_and_resize(plane: np.ndarray, crop: Box, width: int, height: int) -> np.ndarray:
    rows, columns = (plane := _cropped(plane, crop)).shape[:2]
    # Exact halving is many times faster than general area resizing, and blurs no edge by over an eighth of a pixel.
    while rows >= 8 * height and columns >= 8 * width:
        rows, columns = (plane := _halved(plane)).shape[:2]
    # Beyond 2**23 pixels, the sums would overflow.
    large = rows >= 2 * height and columns >= 2 * width and 12 * width * height < plane.size < 2**23
    if large and plane.ndim == 2 and plane.dtype == np.uint8:
        return _area_means(plane, width, height)
    # At these ratios a cheaper kernel gives the same pixels.
    halved, repeated = (
        rows in (height, 2 * height) and columns in (width, 2 * width),
        not height % rows + width % columns,
    )
    method = cv2.INTER_LINEAR if halved else cv2.INTER_NEAREST if repeated else cv2.INTER_AREA
    return cv2.resize(plane, (width, height), interpolation=method)


def prepare(picture: Picture, preprocessing: Preprocessing, width: int = SIZE, height: int = SIZE) -> np.ndarray:
    """Crop, resize, and blank every pixel that a mask touches."""
    if isinstance(picture, MeasuredPicture):
        picture = replace(picture, scale=preprocessing.scale)
    return masked(picture.render(preprocessing.crop, width, height), preprocessing)


def masked(pixels: np.ndarray, preprocessing: Preprocessing) -> np.ndarray:
    """The cropped picture, blanked in place."""
    height, width = pixels.shape[:2]
    left, top, right, bottom = preprocessing.crop
    for mask in preprocessing.masks:
        columns = _span(mask[0], mask[2], left, right, width)
        pixels[_span(mask[1], mask[3], top, bottom, height), columns] = BLANK
    return pixels


def _span(start: float, end: float, crop_start: float, crop_end: float, size: int) -> slice:
    first, last = (max(0.0, (edge - crop_start) / (crop_end - crop_start) * size) for edge in (start, end))
    return slice(math.floor(first + 1e-6), math.ceil(last - 1e-6))


def motion(grey: np.ndarray, earlier: np.ndarray) -> np.ndarray:
    """The amplified, signed difference of two grey frames, around mid-grey."""
    return cv2.addWeighted(grey, MOTION_GAIN, earlier, -MOTION_GAIN, BLANK)[..., None]


def _patches(pixels: np.ndarray, visible: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
    """The means of patches, in which a sensor's noise averages out, and a mask of those that are wholly visible."""
    means = cv2.resize(pixels.astype(np.float32), None, fx=1 / PATCH, fy=1 / PATCH, interpolation=cv2.INTER_AREA)
    return means, None if visible is None else (_patches(visible, None)[0] > 0.99).astype(np.uint8)


def featureless(pixels: np.ndarray, visible: np.ndarray | None) -> bool:
    """Whether the picture is all but one colour, as behind a cover, in a glare or in the dark, but for any noise."""
    means, whole = _patches(pixels, visible)
    return bool(cv2.meanStdDev(means, mask=whole)[1].max() < 6)


def shows_nothing(pixels: np.ndarray, visible: np.ndarray | None) -> bool:
    """Whether a colour picture is featureless, and not even a dim scene stands out from its noise by a grey level."""

    def detail(plane: np.ndarray, mask: np.ndarray | None) -> float:
        inner = None if mask is None else cv2.erode(mask, np.ones((3, 3)))
        return float(cv2.meanStdDev(plane - cv2.blur(plane, (3, 3)), mask=inner)[1].item() ** 2)

    grey = pixels.mean(2, dtype=np.float32)
    return featureless(pixels, visible) and detail(*_patches(grey, visible)) - detail(grey, visible) / PATCH**2 < 1


def visible_pixels(preprocessing: Preprocessing) -> np.ndarray | None:
    """An OpenCV mask of what is not blanked."""
    if not preprocessing.masks:
        return None
    return (prepare(ArrayPicture(np.zeros((SIZE, SIZE, 3), np.uint8)), preprocessing)[..., 0] == 0).astype(np.uint8)


@dataclass(frozen=True)
class ArrayPicture:
    """Upright RGB, of 8 or 16 bits."""

    pixels: np.ndarray

    def shape(self) -> tuple[int, int]:
        return self.pixels.shape[0], self.pixels.shape[1]

    def render(self, crop: Box, width: int, height: int) -> np.ndarray:
        small = crop_and_resize(self.pixels, crop, width, height)
        # One scale for every image: stretching each to its own range would erase changes of light.
        return small if small.dtype == np.uint8 else cv2.convertScaleAbs(small, alpha=1 / 257)


@dataclass(frozen=True)
class MeasuredPicture:
    """Upright values in some unit, such as degrees, in one band or in three. NaN is a missing pixel."""

    values: np.ndarray
    scale: Scale | None = None
    """Without one it is stretched to its own range, which serves only for a look at it."""

    def shape(self) -> tuple[int, int]:
        return self.values.shape[0], self.values.shape[1]

    def range(self, preprocessing: Preprocessing) -> Scale | None:
        """Of what is watched, but for a few hot or dead pixels."""
        rows, columns = self.shape()
        watched = np.zeros((rows, columns), bool)
        for box, seen in ((preprocessing.crop, True), *((mask, False) for mask in preprocessing.masks)):
            watched[_span(box[1], box[3], 0, 1, rows), _span(box[0], box[2], 0, 1, columns)] = seen
        if not len(values := self.values[watched[..., None] & ~np.isnan(self.values)]):
            return None
        low, high = np.quantile(values, [0.001, 0.999], method="nearest")
        return float(low), float(high)

    def render(self, crop: Box, width: int, height: int) -> np.ndarray:
        low, high = self.scale or self.range(Preprocessing(crop=crop)) or (0.0, 1.0)
        levels = ((self.values - low) * (255 / (high - low or 1))).clip(0, 255).astype(np.float32)
        # Each pixel is the mean of those in it that are there. With none, it is black.
        sums, shares = (
            crop_and_resize(each, crop, width, height).reshape(height, width, -1)
            for each in (np.nan_to_num(levels), (~np.isnan(levels)).astype(np.float32))
        )
        pixels = np.rint(sums / np.maximum(shares, 1e-6)).clip(0, 255).astype(np.uint8)
        return pixels.repeat(3 // pixels.shape[2], 2)
