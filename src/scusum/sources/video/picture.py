"""A decoded video frame as a Picture. Planes are shrunk first, so colour is converted for few pixels."""

import math
import re
import struct
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from av import VideoFrame

from scusum.sources.preprocessing import WHOLE, Box, crop_and_halve, crop_and_resize

_FULL_RANGE = 2
# Red and blue luma weights by FFmpeg's colour space number; BT.601 where none is stated, as FFmpeg assumes.
_LUMA_WEIGHTS = {1: (0.2126, 0.0722), 9: (0.2627, 0.0593)}


@cache
def _planar_depth(pixel_format: str) -> int | None:
    if pixel_format == "nv12":
        return 8
    match = re.fullmatch(r"yuvj?4\d\dp(?:(1[02])le)?", pixel_format)
    return int(match[1] or 8) if match else None


@cache
def _to_rgb(space: int, full: bool, depth: int) -> np.ndarray:
    red, blue = _LUMA_WEIGHTS.get(space, (0.299, 0.114))
    green = 1 - red - blue
    matrix = np.array(
        [[1, 0, 2 - 2 * red], [1, -2 * blue * (1 - blue) / green, -2 * red * (1 - red) / green], [1, 2 - 2 * blue, 0]]
    )
    matrix *= (1, 1, 1) if full else (255 / 219, 255 / 224, 255 / 224)
    return np.column_stack([matrix / 2 ** (depth - 8), -matrix @ (0 if full else 16, 128, 128)])


def orientation(frame: VideoFrame) -> tuple[int, bool]:
    """The turns and the mirroring that the display matrix asks for. `frame.rotation` takes a mirror for a half turn."""
    try:
        matrix = frame.side_data.get("DISPLAYMATRIX")
    except ValueError:
        # An older PyAV refuses all side data if it does not know one kind.
        return round(frame.rotation / 90) % 4, False
    if matrix is None:
        return 0, False
    a, b, _, c, d = struct.unpack_from("5i", bytes(matrix))
    if mirrored := a * d < b * c:
        a, b = -a, -b
    return round(math.atan2(-b, a) / (math.pi / 2)) % 4, mirrored


def _planes(frame: VideoFrame, depth: int) -> list[np.ndarray]:
    item, own = np.dtype(np.uint8 if depth == 8 else np.uint16), frame.planes
    planes = [np.ndarray((each.height, each.width), item, each, 0, (each.line_size, item.itemsize)) for each in own]  # type: ignore[arg-type]
    if len(own) == 2:
        # As hardware decoders give it, with the two colours in one plane.
        planes[1] = np.ndarray((own[1].height, own[1].width, 2), item, own[1], 0, (own[1].line_size, 2, 1))  # type: ignore[arg-type]
    return planes


@dataclass(frozen=True, slots=True)
class VideoPicture:
    frame: VideoFrame
    turns: int
    """Anticlockwise quarter turns that make it upright."""
    mirrored: bool = False
    """Whether left and right are swapped before it is turned."""

    def shape(self) -> tuple[int, int]:
        frame = self.frame
        return (frame.width, frame.height) if self.turns % 2 else (frame.height, frame.width)

    def render(self, crop: Box, width: int, height: int) -> np.ndarray:
        return self.rendering(crop, width, height, later=False)()

    def rendering(self, crop: Box, width: int, height: int, later: bool) -> Callable[[], np.ndarray]:
        """A call that renders it. For `later` it keeps only small planes, and so gives a rougher picture."""
        turns, mirrored, frame, name = self.turns, self.mirrored, self.frame, self.frame.format.name
        for _ in range(turns):
            crop, width, height = (1 - crop[3], crop[0], 1 - crop[1], crop[2]), height, width
        if mirrored:
            crop = (1 - crop[2], crop[1], 1 - crop[0], crop[3])
        depth, full = _planar_depth(name), frame.color_range == _FULL_RANGE or name.startswith("yuvj")
        planes, space = _planes(frame, depth) if depth else [frame.to_ndarray(format="rgb24")], frame.colorspace
        if later:
            # Colour needs half the resolution.
            halved = [crop_and_halve(each, crop, 0.75 * width / (1 + bool(n))) for n, each in enumerate(planes)]
            planes, crop = halved, WHOLE

        def render() -> np.ndarray:
            pixels = cv2.merge([crop_and_resize(plane, crop, width, height) for plane in planes])
            if depth:
                pixels = cv2.transform(pixels, _to_rgb(space, full, depth))
                pixels = pixels if depth == 8 else cv2.convertScaleAbs(pixels)
            pixels = cv2.flip(pixels, 1) if mirrored else pixels
            return np.ascontiguousarray(np.rot90(pixels, turns)) if turns else pixels

        return render
