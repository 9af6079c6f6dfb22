"""What came before each observation, which the conditional scores take beside it.

A stream keeps its past one observation at a time. Training and calibration take that of a whole stretch at once.
"""

import base64
from collections.abc import Sequence

import cv2
import numpy as np

EARLIER_FRAMES = 2
# The moving averages that predict a sensor. The last row alone is not among them: it would absorb a step at once.
SPANS = np.array([4.0, 32.0])


def _grey(frames: np.ndarray) -> np.ndarray:
    return cv2.cvtColor(frames.reshape(-1, *frames.shape[-2:]), cv2.COLOR_RGB2GRAY).reshape(frames.shape[:-1])


def _packed(values: np.ndarray) -> str:
    return base64.b64encode(values.tobytes()).decode()


class FramePast:
    """The last frames in grey, oldest first."""

    def __init__(self, saved: Sequence[str] = ()) -> None:
        self.greys = [np.frombuffer(base64.b64decode(each), np.uint8) for each in saved]

    def saved(self) -> list[str]:
        return list(map(_packed, self.greys))

    def clear(self) -> None:
        self.greys = []

    def advance(self, frame: np.ndarray) -> np.ndarray:
        """The frames before this one, of shape (EARLIER_FRAMES, height, width). A stream begins with no motion."""
        grey = _grey(frame).ravel()
        earlier = ([*self.greys, grey][:1] * EARLIER_FRAMES + self.greys)[-EARLIER_FRAMES:]
        self.greys = [*self.greys, grey][-EARLIER_FRAMES:]
        return np.concatenate(earlier).reshape(EARLIER_FRAMES, *frame.shape[:2])


class RowPast:
    def __init__(self, saved: Sequence[str] = ()) -> None:
        # The averages, the unchanged rows, the last row and the number of rows, for each sensor.
        self.state = np.frombuffer(base64.b64decode(saved[0])).reshape(len(SPANS) + 3, -1) if saved else None

    def saved(self) -> list[str]:
        return [] if self.state is None else [_packed(self.state)]

    def before(self, row: np.ndarray) -> np.ndarray:
        """Each sensor's averages before this row, and for how many rows it has now kept its value.

        An absent sensor, which is NaN, keeps its averages. One that has never been present has none.
        """
        if self.state is None:
            return np.vstack([*[row] * len(SPANS), np.zeros(len(row))])
        past = self.state[:-2].copy()
        past[:-1] = np.where(self.state[-1] > 0, past[:-1], row)
        past[-1] = (past[-1] + 1) * (row == self.state[-2])
        return past

    def advance(self, row: np.ndarray) -> np.ndarray:
        past, present = self.before(row), ~np.isnan(row)
        counts = present + (0 if self.state is None else self.state[-1])
        self.state = state = np.empty((len(past) + 2, len(row)))
        # A young average is that of the rows so far, and does not lean towards the first.
        gains = 1 / SPANS[:, None] / (1 - (1 - 1 / SPANS[:, None]) ** np.maximum(counts, 1))
        state[:-3] = past[:-1] + np.where(present, gains * (row - past[:-1]), 0)
        state[-3], state[-2], state[-1] = past[-1], row, counts
        return past


def _averages_before(rows: np.ndarray) -> np.ndarray:
    """Of shape (rows + 1, spans, sensors), for rows in which every sensor is present."""
    from scipy.signal import lfilter

    numbers, parts = np.arange(len(rows))[:, None], []
    for gain in 1 / SPANS:
        sums = lfilter([gain], [1, gain - 1], rows - rows[:1], axis=0)
        parts.append(np.vstack([rows[:1], rows[:1] + sums / (1 - (1 - gain) ** (numbers + 1))]))
    return np.stack(parts, axis=1)


def past_of_rows(rows: np.ndarray) -> np.ndarray:
    """What a RowPast gives for each of these rows in turn."""
    averages, numbers = _averages_before(rows)[: len(rows)], np.arange(len(rows))[:, None]
    for sensor in np.flatnonzero((absent := np.isnan(rows)).any(0) & ~absent.all(0)):
        present = ~absent[:, sensor]
        averages[..., sensor] = _averages_before(rows[present, sensor, None])[present.cumsum() - present, :, 0]
        averages[: present.argmax(), :, sensor] = np.nan
    moved = np.diff(rows, axis=0, prepend=rows[:1]) != 0
    return np.concatenate([averages, (numbers - np.maximum.accumulate(numbers * moved))[:, None]], axis=1)


def past_of_frames(frames: np.ndarray) -> np.ndarray:
    """What a FramePast gives for each of these frames, except that the first get the next ones, played backwards.

    Footage comes in many short stretches, and a start without motion in each would be taken for normal.
    """
    greys = np.pad(_grey(frames), [(EARLIER_FRAMES, 0), (0, 0), (0, 0)], "reflect")
    return np.stack([greys[first : first + len(frames)] for first in range(EARLIER_FRAMES)], axis=1)
