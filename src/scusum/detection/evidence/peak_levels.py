"""How high a table's sensors went in the normal rows: by themselves, for their time, and against the others.

A CUSUM of clipped evidence needs several rows, and takes no notice of how far a reading goes. So a sensor is also
watched for a peak that is taller, or is held for longer, than any before it. `peak_watch.py` does that.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from scusum.detection.evidence.interface import NORMAL_PARTS, Finding, Problem
from scusum.detection.evidence.rhythm import Rhythm
from scusum.detection.evidence.signs.sensors import (
    FOLDS,
    LEAST_RESIDUAL,
    MOST_CORRELATED,
    leading,
    normal_rows,
    own_coefficients,
    units_of,
)
from scusum.detection.increments.centre import standard_error
from scusum.readings import Scored

HOLDS = (1, 4, 16)
"""A peak's height is the level that was held for so many rows."""
# In deviations. Below this nothing is a peak, however flat the normal rows were.
LEAST_HEIGHT = 1.5
# A level whose mean has a standard error of this many deviations is still drifting, and its peaks say nothing.
MOST_WANDER = 1 / 3
# Until then the moving averages are too young to predict from.
YOUNG_ROWS = 16
BLOCK_ROWS, LEAST_BLOCKS, MOST_RANKS = 144, 12, 6
HIGH_FOR_THE_TIME, LOW_FOR_THE_TIME = "high for the time", "low for the time"


def held(series: np.ndarray) -> np.ndarray:
    """Shape (rows, holds, up and down, series), from shape (rows, series) that begins with the longest hold's lead."""
    windows = [sliding_window_view(series[HOLDS[-1] - each :], each, 0) for each in HOLDS]
    return np.stack([np.stack([each.min(-1), -each.max(-1)], 1) for each in windows], 1)


@dataclass(frozen=True)
class Prediction:
    """Of each sensor from its own past and from every sensor's last value, all standardised."""

    own: list[list[float]]
    """For the two moving averages and the last value."""
    others: list[list[float]] | None

    @classmethod
    def fit(cls, values: np.ndarray, past: np.ndarray) -> Self:
        (count, width), values, past = values.shape, np.nan_to_num(values), np.nan_to_num(past)
        own = own_coefficients(values, past)
        if width > MOST_CORRELATED:
            return cls(own.tolist(), None)
        last, left = past[:, -1], values - (past * own).sum(1)
        ridge = max(width, count / 1000) * np.eye(width)
        return cls(own.tolist(), np.linalg.solve(last.T @ last + ridge, last.T @ left).tolist())

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return np.array(self.own), np.array(self.others or ())

    def errors(self, values: np.ndarray, past: np.ndarray, spreads: np.ndarray | float = math.inf) -> np.ndarray:
        """NaN for a sensor that is absent, or whose prediction leans on one that is by half of its `spreads`."""
        (own, others), last = self._arrays, past[..., -1, :]
        errors = values - (past * own).sum(-2)
        if self.others and (absent := np.isnan(last)).any():
            return np.where(absent @ others**2 > np.square(spreads) / 4, np.nan, errors - np.nan_to_num(last) @ others)
        return np.asarray(errors - last @ others if self.others else errors)

    @classmethod
    def unseen_errors(cls, values: np.ndarray, past: np.ndarray) -> np.ndarray:
        folds = np.array_split(np.arange(len(values)), FOLDS)
        fits = (cls.fit(np.delete(values, fold, 0), np.delete(past, fold, 0)) for fold in folds)
        return np.concatenate([own.errors(values[fold], past[fold]) for own, fold in zip(fits, folds, strict=True)])


def _stretch_times(problem: Problem) -> list[np.ndarray]:
    return [each for part in NORMAL_PARTS for each in problem.reader.times(problem.normal, part)]


def _rhythm(problem: Problem, values: np.ndarray) -> tuple[Rhythm, np.ndarray] | None:
    """By the normal rows' dates or, if they have none, by their numbers."""
    dates, zoned = problem.reader.dates(problem.normal)
    if np.isfinite(dates).all():
        found = Rhythm.fit(values, dates, dated=True)
        return found and (replace(found[0], zoned=zoned), found[1])
    # The times count the rows that were left out.
    steps = np.diff(np.concatenate(_stretch_times(problem)))
    usual = np.median(steps[steps > 0]) if (steps > 0).any() else 1
    return Rhythm.fit(values, np.cumsum([0, *np.where(steps > 0, np.round(steps / usual), 1)]), dated=False)


def _before(problem: Problem, values: np.ndarray, averages: np.ndarray) -> np.ndarray:
    """What each of the normal rows is predicted from."""
    before = np.concatenate([averages, np.roll(values, 1, 0)[:, None]], 1)
    for start in np.cumsum([0, *map(len, _stretch_times(problem))])[:-1]:
        before[start : start + YOUNG_ROWS] = np.nan
    return before


def _tallest(series: np.ndarray) -> np.ndarray:
    """The peaks of blocks of rows, in order of height: shape (blocks, holds, up and down, series)."""
    padded = np.pad(np.nan_to_num(series), [(HOLDS[-1] - 1, 0), (0, 0)])
    blocks = np.array_split(np.arange(len(series)), max(len(series) // BLOCK_ROWS, LEAST_BLOCKS))
    return np.sort([held(padded[each[0] : each[-1] + HOLDS[-1]]).max(0) for each in blocks], 0)[::-1]


@dataclass(frozen=True)
class PeakLevels:
    """Its series are each sensor's level, then what the rhythm leaves, and then what the prediction leaves."""

    names: list[str]
    means: list[float]
    units: list[float]
    rhythm: Rhythm | None
    prediction: Prediction | None
    """Only where there are other sensors."""
    offsets: list[float]
    spreads: list[float]
    """Of each series. The spread is zero for one that is not watched."""
    heights: list[list[float]]
    """The tallest peaks of the normal rows, the second tallest, and so on: for each hold, direction and series."""
    rows: int

    @classmethod
    def fit(cls, problem: Problem) -> Self | None:
        if (found := normal_rows(problem)) is None:
            return None
        (rows, past), names = found, list(problem.reader.facts(problem.normal).sensors)
        means, units = np.ma.masked_invalid(rows).mean(0).filled(0), units_of(rows)
        values, averages = (rows - means) / units, (past[:, :-1] - means) / units
        rhythm, left = _rhythm(problem, values) or (None, values[:, :0])
        series, prediction = np.hstack([values, left]), None
        steady = standard_error(np.nan_to_num(series).T) < MOST_WANDER
        if len(names) > 1:
            before = _before(problem, values, averages)
            known = np.where(np.isnan(before).any(1), np.nan, values)
            prediction = Prediction.fit(known, np.where(np.isnan(known)[:, None], np.nan, before))
            series = np.hstack([series, Prediction.unseen_errors(known, before)])
        usual = np.ma.masked_invalid(series)
        offsets, spreads = usual.mean(0).filled(0), np.maximum(usual.std(0).filled(1), LEAST_RESIDUAL)
        spreads[: len(steady)] *= steady
        tallest = _tallest((series - offsets) / np.where(spreads, spreads, np.inf))
        ranks = min(1 + int(len(rows) / math.exp(problem.threshold)), MOST_RANKS)
        heights = np.maximum(tallest[:ranks], LEAST_HEIGHT).reshape(ranks, -1).round(4).tolist()
        fitted = offsets.tolist(), spreads.tolist(), heights, len(rows)
        return cls(names, means.tolist(), units.tolist(), rhythm, prediction, *fitted)

    def widened(self, problem: Problem) -> Self:
        """So that a sample of later rows, which is now taken as normal, has no peaks."""
        if (found := normal_rows(problem)) is None:
            return self
        own, (*_, offsets, spreads) = self.standardised(Scored({}, *found)), self._arrays
        values, timed = own[:, -1], self.rhythm.sensors if self.rhythm else []
        parts = [values, np.full((len(values), len(timed)), np.nan)]
        if self.prediction:
            parts.append(self.prediction.errors(values, _before(problem, values, own[:, :-1])))
        sample = _tallest((np.hstack(parts) - offsets) / spreads)[0]
        heights = np.reshape(self.heights, (-1, *sample.shape))
        # A sample has no dates. What a sensor's level has gained, its distance from the rhythm has gained too.
        gains = np.maximum(sample - heights[0], 0)[..., timed] * np.take(self.spreads, timed)
        places = len(self.names) + np.arange(len(timed))
        heights[..., places] += gains / spreads[places]
        widest = np.where(sample > heights[0], sample, heights)
        return replace(self, heights=widest.reshape(len(heights), -1).round(4).tolist())

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        spreads = np.where(self.spreads, self.spreads, np.inf)
        return [*map(np.array, (self.means, self.units, self.offsets)), spreads]

    def standardised(self, scored: Scored) -> np.ndarray:
        """For each row, its moving averages and then itself."""
        assert scored.rows is not None and scored.past is not None
        means, units, *_ = self._arrays
        return np.asarray((np.concatenate([scored.past[:, :-1], scored.rows[:, None]], 1) - means) / units).clip(
            -1e9, 1e9
        )

    def series(self, row: np.ndarray, last: np.ndarray, left_by_rhythm: np.ndarray) -> np.ndarray:
        """In deviations, for one `standardised` row and the values of the `last`. What is not known is zero."""
        *_, offsets, spreads = self._arrays
        parts = [row[-1], left_by_rhythm]
        if self.prediction:
            parts.append(self.prediction.errors(row[-1], np.vstack([row[:-1], last]), spreads[-len(last) :]))
        series = (np.concatenate(parts) - offsets) / spreads
        return np.where(np.isnan(series), 0, series)

    def describe(self, excess: np.ndarray) -> Finding:
        """From the peaks that exceed their limits, as multiples of those."""
        timed, width = self.rhythm.sensors if self.rhythm else [], len(self.names)
        sensors = np.array([*range(width), *timed, *range(width if self.prediction else 0)])
        excess, shares = excess.reshape(len(HOLDS), 2, -1).max(0), np.zeros((2, width))
        for own, each in zip(shares, excess, strict=True):
            np.maximum.at(own, sensors, each)
        names = leading(self.names, shares.max(0))
        directions = {("up", "down")[shares[:, self.names.index(name)].argmax()] for name in names}
        if len(directions) == 1 and not np.delete(excess, slice(width, width + len(timed)), 1).any():
            return Finding(HIGH_FOR_THE_TIME if "up" in directions else LOW_FOR_THE_TIME, sensors=names)
        return Finding(" and ".join(sorted(directions, reverse=True)), sensors=names)
