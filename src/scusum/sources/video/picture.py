"""A decoded video frame as a Picture. Planes are shrunk first, so colour is converted for few pixels."""

import math
import re
import struct
from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np
from av import VideoFrame

from scusum.sources.preprocessing import Box, crop_and_resize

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


@dataclass(frozen=True, slots=True)
class VideoPicture:
    frame: VideoFrame
    turns: int
    """Anticlockwise quarter turns that make it upright."""
    mirrored: bool = False
    """Whether left and right are swapped before it is turned."""
    rough: bool = False

    def shape(self) -> tuple[int, int]:
        frame = self.frame
        return (frame.width, frame.height) if self.turns % 2 else (frame.height, frame.width)

    def render(self, crop: Box, width: int, height: int) -> np.ndarray:
        for _ in range(self.turns):
            crop, width, height = (1 - crop[3], crop[0], 1 - crop[1], crop[2]), height, width
        if self.mirrored:
            crop = (1 - crop[2], crop[1], 1 - crop[0], crop[3])
        frame, name = self.frame, self.frame.format.name
        if depth := _planar_depth(name):
            item = np.dtype(np.uint8 if depth == 8 else np.uint16)
            planes = [
                np.ndarray((plane.height, plane.width), item, plane, 0, (plane.line_size, item.itemsize))  # type: ignore[arg-type]
                for plane in frame.planes
            ]
            if name == "nv12":
                # As hardware decoders give it, with the two colours in one plane.
                plane = frame.planes[1]
                planes[1] = np.ndarray((plane.height, plane.width, 2), item, plane, 0, (plane.line_size, 2, 1))  # type: ignore[arg-type]
            small = cv2.merge([crop_and_resize(plane, crop, width, height, self.rough) for plane in planes])
            full = frame.color_range == _FULL_RANGE or name.startswith("yuvj")
            pixels = cv2.transform(small, _to_rgb(frame.colorspace, full, depth))
            pixels = pixels if depth == 8 else cv2.convertScaleAbs(pixels)
        else:
            pixels = crop_and_resize(frame.to_ndarray(format="rgb24"), crop, width, height, self.rough)
        pixels = cv2.flip(pixels, 1) if self.mirrored else pixels
        return np.ascontiguousarray(np.rot90(pixels, self.turns)) if self.turns else pixels
