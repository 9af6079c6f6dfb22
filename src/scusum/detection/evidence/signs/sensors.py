"""Sensors under a Gaussian that is conditioned on their past: whether each rose or fell, and how they go together.

It is fitted in closed form, so every normal row can be judged by a fit that has not seen it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Literal, Self

import numpy as np

from scusum.detection.evidence.interface import Finding, Problem
from scusum.detection.evidence.signs.interface import Measured
from scusum.detection.increments.centre import standard_error
from scusum.readings import Measures, Pass, Scored

FOLDS, LEAST_ROWS = 5, 30
RIDGE = 0.01
# Of a sensor's deviation: the least that it is taken to miss its prediction by.
LEAST_RESIDUAL = 0.01
# The correlations are shrunk towards none by this much, or by more when there are few rows for each sensor.
LEAST_SHRINKAGE = 0.02
# Beyond this many sensors their correlations are left out, since there are too many to estimate or store.
MOST_CORRELATED = 256
# In deviations of the residual: for any sensor, and for each squared unit of `Sensors.wander`.
LEAST_MARGIN, WANDER_MARGIN = 0.04, 20.0
MOST_NAMED = 5


def normal_rows(problem: Problem) -> tuple[np.ndarray, np.ndarray] | None:
    """All the normal rows and their past, if the observations are rows and there are enough."""
    if not problem.reader.facts(problem.normal).sensors:
        return None
    parts = [problem.reader.rows(problem.normal, part) for part in ("seen", "holdout")]
    rows, past = (np.concatenate([getattr(each, name) for each in parts]) for name in ("rows", "past"))
    return (rows, past) if len(rows) >= LEAST_ROWS else None


def units_of(rows: np.ndarray) -> np.ndarray:
    """Each sensor's deviation. A constant sensor gets a small one, so that any move of it shows."""
    known = np.ma.masked_invalid(rows)
    return np.asarray(
        np.ma.where(known.ptp(0) > 0, known.std(0), 1e-3 * np.maximum(np.abs(known.mean(0)), 1)).filled(1)
    )


def own_coefficients(values: np.ndarray, past: np.ndarray) -> np.ndarray:
    """The ridge regression of each sensor on its own past, which has the shape (rows, terms, sensors)."""
    gram = np.einsum("nas,nbs->sab", past, past) / len(values) + RIDGE * np.eye(past.shape[1])
    return np.linalg.solve(gram, np.einsum("nas,ns->sa", past, values)[..., None] / len(values))[..., 0].T


def leading(names: list[str], shares: np.ndarray) -> tuple[str, ...]:
    """The sensors with at least half of the largest share, the largest first."""
    order = np.argsort(-shares, kind="stable")[:MOST_NAMED].tolist()
    return tuple(names[place] for place in order if shares[place] >= shares.max() / 2)


@dataclass(frozen=True)
class Sensors:
    names: list[str]
    means: list[float]
    coefficients: list[list[float]]
    """Of each moving average, for each sensor."""
    deviations: list[float]
    """Of each sensor from its prediction."""
    precision: list[list[float]] | None
    """The inverse of the correlations of those residuals."""
    wander: list[float]
    """The standard error of each sensor's mean, in its deviations. It is large for one that drifts slowly."""
    spreads: list[float] | None = None
    """Of each sensor from its mean."""
    kind: Literal["sensors"] = "sensors"
    cross_fitted: ClassVar[bool] = True

    @classmethod
    def _estimate(
        cls, names: list[str], rows: np.ndarray, past: np.ndarray, units: np.ndarray, least: np.ndarray
    ) -> Self:
        (count, width), present = rows.shape, ~np.isnan(rows)
        means, shares = np.nansum(rows, 0) / np.maximum(present.sum(0), 1), np.maximum(present.mean(0), 1 / count)
        values = np.where(present, (rows - means) / units, 0)
        averages = np.where(present[:, None], (past[:, :-1] - means) / units, 0)
        coefficients = own_coefficients(values, averages)
        residuals = values - (averages * coefficients).sum(1)
        deviations, precision = np.maximum(residuals.std(0) / np.sqrt(shares), least), None
        if width <= MOST_CORRELATED:
            kept = 1 - max(LEAST_SHRINKAGE, width / (width + count))
            correlations = kept * (residuals / deviations).T @ (residuals / deviations) / count
            np.fill_diagonal(correlations, 1)
            precision = np.linalg.inv(correlations).tolist()
        wander = standard_error(values.T).tolist()
        fitted = means.tolist(), coefficients.tolist(), (deviations * units).tolist()
        return cls(names, *fitted, precision, wander, units.tolist())

    @classmethod
    def fit(cls, problem: Problem) -> tuple[Self, np.ndarray] | None:
        if (found := normal_rows(problem)) is None:
            return None
        (rows, past), names = found, list(problem.reader.facts(problem.normal).sensors)
        units = units_of(rows)
        # A refresh's sample is short, and may happen to show a sensor at rest.
        first, signs = problem.first_source(cls), []
        units = np.maximum(units, first.spreads) if first and first.spreads else units
        least = np.maximum(first.deviations / units if first else 0, LEAST_RESIDUAL)
        for fold in np.array_split(np.arange(len(rows)), FOLDS):
            others = cls._estimate(names, np.delete(rows, fold, 0), np.delete(past, fold, 0), units, least)
            signs.append(others.measure(problem.normal, Scored({}, rows[fold], past[fold])).signs)
        return cls._estimate(names, rows, past, units, least), np.concatenate(signs)

    @cached_property
    def _arrays(self) -> list[np.ndarray]:
        return [np.array(each) for each in (self.means, self.coefficients, self.deviations, self.precision or ())]

    @property
    def least_margins(self) -> np.ndarray:
        # A sensor that drifts slowly has shown few of its levels and slopes, however many rows there are.
        return np.maximum(np.array([*self.wander, *self.wander, 0.0]) ** 2 * WANDER_MARGIN, LEAST_MARGIN)

    @property
    def clue_count(self) -> int:
        return len(self.names)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        return {}

    def measure(self, normal: str, scored: Scored) -> Measured:
        """Each sensor up, each sensor down, and the Mahalanobis distance.

        The clues are the score's components, which say how far each sensor is from what the others imply.
        """
        assert scored.rows is not None and scored.past is not None
        means, coefficients, deviations, precision = self._arrays
        residuals = (scored.rows - means - ((scored.past[:, :-1] - means) * coefficients).sum(1)) / deviations
        # A wild reading is great evidence, and no overflow.
        absent = np.isnan(scored.rows)
        residuals = np.where(absent, 0, np.clip(residuals, -1e9, 1e9))
        score, variances = (residuals @ precision, precision.diagonal()) if self.precision else (residuals, 1)
        for gone in np.unique(absent[absent.any(1)], axis=0) if self.precision else ():
            # The score of the marginal over the sensors that are present.
            own = (absent == gone).all(1)
            score[own] -= score[own][:, gone] @ np.linalg.solve(precision[gone][:, gone], precision[gone])
        distance = np.sqrt(np.maximum((residuals * score).mean(1, keepdims=True), 0))
        persistence = None
        if self.spreads:
            # The prediction follows a step, so a sensor is back only when its own value is.
            away = np.where(absent, 0, (scored.rows - means) / self.spreads)
            each = np.hstack([away, -away]) - self.least_margins[:-1]
            # The largest of many values is large by chance.
            overall = each.max(1, keepdims=True) - np.sqrt(2 * np.log(each.shape[1]))
            persistence = np.hstack([np.maximum(each - 1, -0.5), np.maximum(overall, 0)])
        return Measured(np.hstack([residuals, -residuals, distance]), score**2 / variances, persistence)

    def describe(self, statistics: np.ndarray, clues: np.ndarray) -> tuple[int, Finding]:
        rose, fell = np.split(statistics[:-1], 2)
        if (own := np.maximum(rose, fell)).max() < statistics[-1] / 2:
            return 1, Finding("unusual combination", sensors=leading(self.names, clues))
        # Clipped increments tie among sensors that moved far, and then the distance says which moved most.
        names = leading(self.names, own + 1e-3 * clues / max(clues.max(), 1e-9))
        directions = {"up" if rose[place] >= fell[place] else "down" for place in map(self.names.index, names)}
        return 2, Finding(" and ".join(sorted(directions, reverse=True)), sensors=names)
