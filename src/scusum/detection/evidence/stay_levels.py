"""How large a lasting change in each place must be, by what the normal footage left or took there and nearby."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from scusum.detection.evidence.interface import NORMAL_PARTS, Problem
from scusum.detection.evidence.regions import nearby_largest
from scusum.detection.evidence.stays import SHAPE, Stays
from scusum.readings import Pass

# A place where nothing was ever put down gets a level between these, in logarithms, by the number of looks that have
# shown that. Ten minutes show few of a scene's shadows and reflections.
LEAST_LEVELS, SHOWN_LOOKS = (0.2, 0.12), (600, 20_000)
# The factor over the largest thing that was put down or taken.
HEADROOM = 2.0
# Observations without a clock are taken to come at the usual five a second.
UNTIMED_PACE = 5.0
# For each false alarm that the normal footage may hold.
BLOCKS, MOST_ALARMING = 6, 10
# Few things differ from their background by more than this.
BLIND_LEVEL, BLIND_SHARE = 0.8, 0.9


def _normal_stays(problem: Problem, scored: Pass, pace: float) -> Iterator[tuple[int, np.ndarray]]:
    """Where in the normal footage each was, and its size in each place."""
    number = 0
    for part, readings in zip(NORMAL_PARTS, problem.normal_parts(scored), strict=True):
        looks = iter(readings["look"])
        for times in problem.reader.times(problem.normal, part):
            stays = Stays()
            for time in np.where(np.isnan(times), np.arange(len(times)), times).tolist():
                if (sizes := stays.look(next(looks), time, pace)) is not None and (stayed := stays.stayed).any():
                    stays.adopt(stayed)
                    yield number, sizes * stayed
                number += 1


def _levels(sizes: np.ndarray, least: float) -> np.ndarray:
    return np.maximum(HEADROOM * nearby_largest(sizes.max(0, initial=0)), least)


@dataclass(frozen=True)
class StayLevels:
    levels: list[list[float]]
    pace: float
    """The time from one look to the next."""

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        scored = Pass(problem.normal, problem.reader.facts(problem.normal).sigmas[0])
        times = np.concatenate([each for part in NORMAL_PARTS for each in problem.reader.times(problem.normal, part)])
        pace = UNTIMED_PACE if np.isnan(times).any() else 1.0
        found = list(_normal_stays(problem, scored, pace))
        numbers = np.array([number for number, _ in found], int)
        sizes = np.array([own for _, own in found]).reshape(-1, *SHAPE[1:])
        looks = np.minimum(np.nan_to_num(np.diff(times), nan=1) / pace, 1).clip(0).sum()
        least = float(np.interp(math.log1p(looks), np.log(SHOWN_LOOKS), LEAST_LEVELS))
        # Each block is judged by the others' levels, and all rise until the promise covers the blocks that alarm.
        affordable = min(round(len(times) / math.exp(problem.threshold)), MOST_ALARMING)
        blocks = numbers * BLOCKS * max(affordable, 1) // len(times)
        ratios = [(sizes[blocks == each] / _levels(sizes[blocks != each], least)).max() for each in np.unique(blocks)]
        levels = _levels(sizes, least) * max([1.0, *sorted(ratios, reverse=True)[affordable:]])
        if (blind := (levels > BLIND_LEVEL).mean()) > BLIND_SHARE:
            problem.warnings.append(
                f"Things come and stay so often in '{problem.normal}' that one that is left or taken would go "
                f"unnoticed in {blind:.0%} of the picture. Give more normal footage, allow more false alarms, or crop "
                "to a quieter part."
            )
        return cls(levels.astype(float).round(3).tolist(), pace)

    @cached_property
    def array(self) -> np.ndarray:
        return np.array(self.levels, np.float32)
