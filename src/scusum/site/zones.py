"""A named polygon of a camera's frame, to watch or to ignore."""

import itertools
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from scusum.site.hours import checked_hours

MOST_CORNERS = 100
Point = tuple[float, float]


def _side(start: Point, end: Point, point: Point) -> float:
    return round((end[0] - start[0]) * (point[1] - start[1]) - (end[1] - start[1]) * (point[0] - start[0]), 12)


def checked_polygon(value: Any) -> tuple[Point, ...]:
    """From its corners, or from a box as `crop` has it."""
    try:
        numbers = np.array(value, float)
    except (TypeError, ValueError, OverflowError):
        numbers = np.empty(0)
    if numbers.shape == (4,) and (numbers[:2] < numbers[2:]).all():
        numbers = numbers[[[0, 1], [2, 1], [2, 3], [0, 3]]]
    if numbers.shape[1:] != (2,) or not 3 <= len(numbers) <= MOST_CORNERS:
        raise ValueError(
            f"needs 3 to {MOST_CORNERS} corners, like [[0.1, 0.5], [0.6, 0.5], [0.4, 1]], "
            "or a box as [left, top, right, bottom]."
        )
    corners = tuple((x, y) for x, y in numbers.tolist())
    for x, y in corners:
        if not (0 <= x <= 1 and 0 <= y <= 1):
            raise ValueError(f"the corner [{x:g}, {y:g}] is outside the frame. Give fractions from 0 to 1, not pixels.")
    edges = list(itertools.pairwise((*corners, corners[0])))
    if not any(_side(*edge, corners[0]) for edge in edges):
        raise ValueError("its corners lie on one line. Move one, so that they enclose something.")
    for (a, b), (c, d) in itertools.combinations(edges, 2):
        if _side(a, b, c) * _side(a, b, d) < 0 and _side(c, d, a) * _side(c, d, b) < 0:
            raise ValueError("its edges cross. Put the corners in their order around it.")
    return corners


Polygon = Annotated[tuple[Point, ...], BeforeValidator(checked_polygon)]
Hours = Annotated[str, BeforeValidator(checked_hours)]


@dataclass(frozen=True)
class Zone:
    name: str
    corners: tuple[Point, ...]
    """As fractions of the whole upright frame."""
    ignore: bool = False
    hours: Hours | None = None
    drawn: bool = False
    """On the page, and so not in the site file."""
