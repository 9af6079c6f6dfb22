"""Where a stream's zones lie among the places of its cropped picture."""

from collections.abc import Sequence

import cv2
import numpy as np

from scusum.readings import PLACES
from scusum.site.zones import Point, Zone
from scusum.sources.preprocessing import Box, Preprocessing

# A polygon has the places of which it covers this share, measured on so many pixels a side.
LEAST_SHARE, PIXELS = 0.1, 32


def in_view(points: Sequence[Point] | Box, crop: Box) -> np.ndarray:
    """From fractions of the whole frame to fractions of the cropped picture. A box gives two corners."""
    return (np.reshape(points, (-1, 2)) - crop[:2]) / np.subtract(crop[2:], crop[:2])


def in_frame(box: Box, crop: Box) -> list[float]:
    corners = np.reshape(box, (2, 2)) * np.subtract(crop[2:], crop[:2]) + crop[:2]
    return corners.round(4).ravel().tolist()


def _places(corners: np.ndarray) -> np.ndarray:
    """However small or thin a polygon is, it has the places that it covers most."""
    pixels = np.zeros((side := PLACES * PIXELS, side), np.uint8)
    if (corners.max(0) > 1e-9).all() and (corners.min(0) < 1 - 1e-9).all():
        cv2.fillPoly(pixels, [np.floor(corners * side).astype(np.int32)], [1])
    shares = pixels.reshape(PLACES, PIXELS, PLACES, PIXELS).mean((1, 3))
    return shares > min(LEAST_SHARE, shares.max() / 2)


class ZoneMap:
    def __init__(self, zones: Sequence[Zone], preprocessing: Preprocessing) -> None:
        self.crop, self.table = preprocessing.crop, preprocessing.columns is not None
        self.places = {zone: _places(in_view(zone.corners, self.crop)) for zone in zones}
        wanted = [own for zone, own in self.places.items() if not zone.ignore]
        self.watched = np.logical_or.reduce(wanted or [np.ones((PLACES, PLACES), bool)])
        for own in (own for zone, own in self.places.items() if zone.ignore):
            self.watched &= ~own

    def zones_at(self, box: Box) -> list[Zone]:
        """The watched zones that a box of the whole frame reaches into, the one with most of it first."""
        # The margin is for the rounding of a box that ends where a place does.
        first, last = in_view(box, self.crop) * PLACES + [[0.05], [-0.05]]
        (left, top), (right, bottom) = np.floor(first).clip(0).astype(int), np.ceil(last).astype(int)
        shared = {zone: (own & self.watched)[top:bottom, left:right].sum() for zone, own in self.places.items()}
        return sorted(filter(shared.__getitem__, shared), key=lambda zone: -shared[zone])

    def problems(self) -> list[str]:
        if self.table:
            return ["it is a table, which has no picture for zones. Remove them."] * bool(self.places)
        problems = []
        for zone, own in self.places.items():
            if not own.any():
                problems.append(f"zone '{zone.name}' lies outside input.crop. Move the zone, or widen the crop.")
            elif not (zone.ignore or (own & self.watched).any()):
                problems.append(f"all of zone '{zone.name}' is ignored. Enlarge it, or shrink the ignored zones.")
        if not self.watched.any():
            problems.append("its zones leave nothing watched but tampering and named changes. Change or remove one.")
        return problems
