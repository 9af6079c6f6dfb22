"""The standard changes that a calibration is tried on."""

from collections.abc import Callable

import cv2
import numpy as np

from scusum.sources.preprocessing import BLANK

Tampering = Callable[[np.ndarray, int], np.ndarray]
"""From one frame, and the number of the attempt, which varies the side or direction."""


def _covered(frame: np.ndarray, attempt: int) -> np.ndarray:
    return cv2.blur(frame, (21, 21)) // 8


def _partly_covered(frame: np.ndarray, attempt: int) -> np.ndarray:
    tampered, edge = frame.copy(), round(0.4 * len(frame))
    np.rot90(tampered, attempt)[:edge] = np.rot90(_covered(frame, attempt), attempt)[:edge]
    return tampered


def _moved(frame: np.ndarray, degrees: float, shift: float) -> np.ndarray:
    size = len(frame)
    matrix = cv2.getRotationMatrix2D((size / 2, size / 2), degrees, 1.0) + np.array([[0, 0, shift * size], [0, 0, 0]])
    return cv2.warpAffine(frame, matrix, (size, size), borderMode=cv2.BORDER_REFLECT)


def _defocused(frame: np.ndarray, attempt: int) -> np.ndarray:
    return cv2.GaussianBlur(frame, (0, 0), len(frame) / 64)


FRAME_TAMPERINGS: dict[str, Tampering] = {
    "covered": _covered,
    "40% covered": _partly_covered,
    "turned 4°": lambda frame, attempt: _moved(frame, 4 * (-1) ** attempt, 0),
    "shifted 5%": lambda frame, attempt: _moved(frame, 0, 0.05 * (-1) ** attempt),
    "out of focus": _defocused,
    "misted": lambda frame, attempt: cv2.convertScaleAbs(_defocused(frame, attempt), alpha=0.6, beta=70),
}
# The motion view holds only differences, and behind a cover there are none.
MOTION_TAMPERINGS: dict[str, Tampering] = {"covered": lambda frame, attempt: np.full_like(frame, BLANK)}

SENSOR_FAULTS: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "a step of 3 deviations": lambda values, deviation: values + 3 * deviation,
    "a step of 6 deviations": lambda values, deviation: values + 6 * deviation,
    "stuck": lambda values, deviation: np.full_like(values, values[0]),
}
"""From one sensor's values, and its deviation with the sign that a step takes."""
