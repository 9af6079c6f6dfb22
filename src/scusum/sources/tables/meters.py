"""Cumulative meters, which leave their normal range for certain and are watched by their increase instead."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scusum.sources.tables.codes import looks_like_code
from scusum.sources.tables.roles import LEAST_RISES, is_counter_name
from scusum.sources.tables.time_names import mentions_time

RISES_FOR_A_RESET = 8
DIGITS = 12


def is_reset(before: float, after: float) -> bool:
    """Or a roll-over. A smaller fall is the meter running backwards."""
    return after < before - abs(before) / 2


def counts_up(runs: Sequence[Sequence[float]]) -> bool:
    """Whether a column only rises, but for rare resets. Each run holds values that follow each other in time."""
    runs = [np.array(run)[~looks_like_code(np.array(run))].tolist() for run in runs]
    steps = [pair for run in runs for pair in itertools.pairwise(run)]
    rises, falls = sum(a < b for a, b in steps), [(a, b) for a, b in steps if b < a]
    return rises >= max(LEAST_RISES, RISES_FOR_A_RESET * len(falls)) and all(
        b >= 0 and is_reset(a, b) for a, b in falls
    )


def is_meter(name: str, runs: Sequence[Sequence[float]]) -> bool:
    """Of a column that counts up: whether it counts anything but rows or time."""
    rises = [b - a for run in runs for a, b in itertools.pairwise(run) if b >= a]
    even = bool(np.isclose(rises, np.median(rises), rtol=1e-6, atol=0).mean() > 0.95 and np.median(rises))
    return not (even or mentions_time(name) or (is_counter_name(name) and "count" not in name.lower()))


@dataclass
class Meter:
    """One meter's last reading. Its increase is scaled to the usual step, so rows that are lacking make no spike."""

    reading: float | None = None
    time: float = 0.0
    increase: float | None = None
    fell_from: tuple[float, float] | None = None
    """The reading and the time before a reset, until it moves again."""

    def advance(self, reading: float, time: float, step: float) -> float:
        """NaN where the increase is not known: at the first reading, and across a reset."""
        before, since = self.reading, self.time
        self.reading, self.time, self.increase = reading, time, None
        if before is None:
            return math.nan
        if is_reset(before, reading):
            self.fell_from = before, since
            return math.nan
        if self.fell_from and reading != before:
            # A meter may say 0 while it restarts, and then go on from its total.
            before, since = self.fell_from if reading >= self.fell_from[0] else (before, since)
            self.fell_from = None
        # Equal increases must come out equal, however large the total has grown.
        increase = round(reading - before, DIGITS - math.ceil(math.log10(abs(reading) or 1)))
        self.increase = increase * (step / seconds if (seconds := round(time - since, 6)) > 0 else 1)
        return self.increase
