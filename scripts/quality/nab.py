"""The standard score of the Numenta Anomaly Benchmark. Windows are in rows, with their ends excluded."""

import math
from collections.abc import Sequence

FALSE_ALARM_COST = 0.11


def _worth(position: float) -> float:
    """From -1 at a window's start and 0 at its end, in its widths."""
    return 2 / (1 + math.exp(5 * position)) - 1 if position < 3 else -1.0


def earned(alarms: Sequence[int], windows: Sequence[tuple[int, int]]) -> float:
    total = 0.0
    for start, end in windows:
        first = min((each for each in alarms if start <= each < end), default=None)
        total += -1 if first is None else _worth((first - end) / (end - start)) / _worth(-1)
    for alarm in (each for each in alarms if not any(start <= each < end for start, end in windows)):
        start, end = max((each for each in windows if each[1] <= alarm), default=(0, 0))
        total += FALSE_ALARM_COST * _worth((alarm - end + 1) / (end - start) if end > start else math.inf)
    return total


def score(total: float, windows: int) -> float:
    """From 0 for never raising an alarm to 100."""
    return 100 * (total + windows) / (2 * windows)
