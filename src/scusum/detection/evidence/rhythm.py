"""A table's daily, weekly or other cycle: what each sensor usually reads at each point of it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scusum.dates import DAY, WEEK, Date
from scusum.detection.evidence.signs.sensors import FOLDS

# One cycle is judged by another. A period that is found in the rows themselves may be chance, and needs more.
LEAST_CYCLES, LEAST_UNDATED_CYCLES = 1.9, 6
LEAST_BINS, MOST_BINS_A_DAY = 12, 288
SMOOTHINGS = (1, 3, 9)
# A sensor has the rhythm if no more than this share of its variance is left, on rows that the profile has not seen.
MOST_LEFT = 0.7
# The phase is that which has fitted best over about so many cycles.
PHASE_CYCLES = 3


def own_period(values: np.ndarray) -> float | None:
    """In rows: the first lag, once the autocorrelation has fallen below zero, at which it is nearly at its highest."""
    count = len(values)
    power = (np.abs(np.fft.rfft(np.nan_to_num(values), 2 * count, axis=0)) ** 2).sum(1)
    likeness = np.fft.irfft(power)[: count // 2] / (count - np.arange(count // 2))
    lags = np.arange(count // LEAST_UNDATED_CYCLES + 1)
    if not len(lags := lags[np.maximum.accumulate(likeness[lags] < 0)]) or (best := likeness[lags].max()) <= 0:
        return None
    first = int(lags[(likeness[lags] >= 0.8 * best).argmax()])
    period, cycles = 1.1 * first, 1
    # Each further multiple gives it more exactly.
    while (stop := round(cycles * period + first / 4)) < len(likeness):
        start = round(cycles * period - first / 4)
        period, cycles = (start + int(likeness[start : stop + 1].argmax())) / cycles, 2 * cycles
    return period


def _profile(values: np.ndarray, bins: np.ndarray, count: int, smoothing: int) -> np.ndarray:
    """The mean in each bin and those around it; NaN where there is none."""
    sums = np.zeros((2, count, values.shape[1]))
    np.add.at(sums[0], bins, np.nan_to_num(values))
    np.add.at(sums[1], bins, ~np.isnan(values))
    total, number = np.sum([np.roll(sums, shift - smoothing // 2, 1) for shift in range(smoothing)], 0)
    return np.asarray(total / np.where(number > 0, number, np.nan))


def _unseen_residuals(values: np.ndarray, bins: np.ndarray, count: int, smoothing: int) -> np.ndarray:
    profiles = (
        _profile(np.delete(values, fold, 0), np.delete(bins, fold), count, smoothing)[bins[fold]]
        for fold in np.array_split(np.arange(len(values)), FOLDS)
    )
    return np.asarray(values - np.concatenate([*profiles]))


@dataclass(frozen=True)
class Rhythm:
    period: float
    step: float
    """Between rows. Both are in seconds if it is `dated`, and otherwise in rows."""
    dated: bool
    sensors: list[int]
    profile: list[list[float | None]]
    """For each bin of the cycle, the usual level of each of those sensors."""
    zoned: bool = False
    """Whether the normal rows' dates had a time zone."""

    @classmethod
    def fit(cls, values: np.ndarray, moments: np.ndarray, dated: bool) -> tuple[Self, np.ndarray] | None:
        """From standardised rows, with what is left of its sensors by a profile that has not seen them."""
        if (step := float(np.median(np.diff(moments)))) <= 0:
            return None
        covered = np.diff(moments).clip(0, DAY).sum() if dated else 0
        periods = [each for each in (DAY, WEEK) if covered >= LEAST_CYCLES * each] if dated else [own_period(values)]
        fits = [cls._with_period(values, moments, each, step, dated) for each in periods if each]
        return max(filter(None, fits), key=lambda each: each[0], default=(0, None))[1]

    @classmethod
    def _with_period(
        cls, values: np.ndarray, moments: np.ndarray, period: float, step: float, dated: bool
    ) -> tuple[float, tuple[Self, np.ndarray]] | None:
        """With the variance that it explains."""
        count = min(round(period / step), MOST_BINS_A_DAY * (round(period / DAY) if dated else 1))
        if not (smoothings := [each for each in SMOOTHINGS if each * LEAST_BINS <= count]):
            return None
        bins = np.round(moments / period * count).astype(int) % count
        residuals = np.array([_unseen_residuals(values, bins, count, each) for each in smoothings])
        profiles = np.array([_profile(values, bins, count, each) for each in smoothings])
        # Where the profile is silent, it explains nothing.
        left = np.nansum(np.where(np.isnan(residuals), values, residuals) ** 2, 1)
        left = (left + 1e-9) / (np.nansum(values**2, 0) + 1e-9)
        if not len(sensors := np.flatnonzero(left.min(0) <= MOST_LEFT)):
            return None
        best = left.argmin(0)[sensors]
        profile = profiles[best, :, sensors].T.round(4)
        # A point of the cycle that was seen only once still shows what smoothing does to an edge.
        unseen = residuals[best, :, sensors].T
        unseen = np.where(np.isnan(unseen), values[:, sensors] - profile[bins], unseen)
        own = cls(period, step, dated, sensors.tolist(), np.where(np.isnan(profile), None, profile).tolist())  # type: ignore[call-overload]
        return float((1 - left.min(0)[sensors]).sum()), (own, unseen)

    @cached_property
    def _profile(self) -> np.ndarray:
        return np.array(self.profile, float)

    def first_mismatch(self, date: Date | None) -> np.ndarray:
        """Dates give the phase, as surely as if some cycles had shown it. Rows without them begin with none."""
        if date is None or not self.dated:
            return np.zeros(len(self._profile))
        likeness = np.fft.irfft(
            (np.abs(np.fft.rfft(np.nan_to_num(self._profile), axis=0)) ** 2).sum(1), len(self._profile)
        )
        return np.asarray(2 * PHASE_CYCLES * (likeness[0] - likeness))

    def residuals(
        self, values: np.ndarray, index: int, date: Date | None, mismatch: np.ndarray, seen: int
    ) -> np.ndarray:
        """Of one row, after `seen` others. It adds to the `mismatch` of each shift of the profile.

        The best shift finds the phase of rows without dates, and follows a clock that is put forward.
        """
        count, dated, values = len(self._profile), self.dated and date is not None, values[self.sensors]
        place = (
            round((date.with_zone(self.zoned).seconds if dated and date else index * self.step) / self.period * count)
            % count
        )
        expected = self._profile[(place + mismatch.argmin()) % count]
        # Rows that come faster than the bins need not all be compared.
        if not seen % (every := max(int(self.period / self.step / count), 1)):
            errors = np.nansum(np.minimum((self._profile - values) ** 2, 16), 1)
            mismatch += np.roll(errors, -place) - mismatch / (PHASE_CYCLES * count)
        return np.asarray(values - expected if dated or seen >= count * every else np.zeros_like(values))
