"""Drawn things that are pasted into real footage. No two showings of one are quite alike."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from scusum.detection.evidence.interface import Box

Colour = tuple[int, int, int]
# A showing differs by up to this share of the picture in place, and by up to this share in size, brightness and speed.
PLACE_JITTER, JITTER = 0.02, 0.1
SMALL_SHARE = 0.01


@dataclass(frozen=True)
class Thing:
    """Lengths are shares of the picture's width and height."""

    colour: Colour
    trim: Colour
    """Of a band across it, as of windows or a belt."""
    middle: tuple[float, float]
    size: tuple[float, float]
    oval: bool = False
    sweep: tuple[float, float] = (0.0, 0.0)
    """How far it moves to either side of its middle, there and back in 32 frames."""

    @property
    def box(self) -> Box:
        (across, down), (width, height) = self.middle, self.size
        return across - width / 2, down - height / 2, across + width / 2, down + height / 2

    def pasted(self, frames: Sequence[np.ndarray], zoom: float, generator: np.random.Generator) -> list[np.ndarray]:
        middle = self.middle + generator.uniform(-PLACE_JITTER, PLACE_JITTER, 2)
        scale, light, speed = generator.uniform(1 - JITTER, 1 + JITTER, 3)
        height, width = frames[0].shape[:2]
        grid, shown = np.stack(np.meshgrid(np.arange(width) / width, np.arange(height) / height), -1), []
        for number, frame in enumerate(frames):
            place = middle + np.multiply(self.sweep, abs(speed * number / 8 % 4 - 2) - 1)
            offsets = (grid - place) / np.multiply(self.size, zoom * scale / 2)
            inside = np.linalg.norm(offsets, 2 if self.oval else np.inf, axis=-1) < 1
            paint = np.where(abs(offsets[..., 1:] + 0.4) < 0.2, self.trim, self.colour) * light
            paint *= 1 - 0.1 * offsets[..., 1:]
            cover = cv2.GaussianBlur(inside.astype(float), (0, 0), width / 256)[..., None]
            shown.append(np.clip(cover * paint + (1 - cover) * frame, 0, 255).astype(np.uint8))
        return shown


def small_thing(area: Box, generator: np.random.Generator) -> Thing:
    """Of 1% of the picture, and of any two colours, however like its background."""
    colour, trim = map(tuple, generator.integers(0, 256, (2, 3)).tolist())
    width = generator.uniform(0.07, 0.14)
    return Thing(colour, trim, tuple(generator.uniform(area[:2], area[2:]).tolist()), (width, SMALL_SHARE / width))


def lit_like(pasted: Sequence[np.ndarray], plain: Sequence[np.ndarray]) -> list[np.ndarray]:
    """What was pasted is dim in a dim scene, and grey under infrared light."""
    shown = []
    for own, frame in zip(pasted, plain, strict=True):
        grey = np.ptp(frame, axis=2).mean() < 3
        lit = (own.mean(2, keepdims=True) if grey else own) * min(frame.mean() / 110, 1)
        cover = np.minimum(np.abs(own - frame.astype(float)).max(2, keepdims=True) / 20, 1)
        shown.append((cover * lit + (1 - cover) * frame).round().astype(np.uint8))
    return shown


# In each five, two stand in one place, and differ only in their look.
FIRST_THINGS = {
    "white van": Thing((235, 235, 235), (40, 50, 60), (0.75, 0.75), (0.35, 0.3)),
    "red car": Thing((190, 30, 30), (40, 50, 60), (0.75, 0.78), (0.32, 0.24)),
    "green box": Thing((40, 160, 60), (150, 120, 70), (0.2, 0.75), (0.22, 0.3)),
    "yellow figure": Thing((230, 240, 50), (60, 50, 40), (0.5, 0.55), (0.14, 0.55), True, (0.3, 0)),
    "blue sheet": Thing((40, 70, 190), (40, 70, 190), (0.3, 0.22), (0.35, 0.28)),
}
OTHER_THINGS = {
    "yellow digger": Thing((220, 180, 30), (30, 30, 30), (0.25, 0.6), (0.3, 0.3)),
    "pale skip": Thing((190, 215, 235), (90, 90, 90), (0.25, 0.63), (0.33, 0.25)),
    "orange barrel": Thing((235, 110, 20), (240, 240, 240), (0.8, 0.4), (0.18, 0.32), True),
    "purple cart": Thing((120, 50, 150), (210, 210, 210), (0.5, 0.8), (0.24, 0.22), False, (0.32, 0)),
    "white figure": Thing((230, 225, 215), (60, 40, 30), (0.6, 0.55), (0.14, 0.45), True, (0.1, 0.2)),
}
