"""Scoring one frame of each of many cameras, each by its own networks, as one batch.

For a lone frame the calls cost more than the arithmetic. Here only the networks are called frame by frame.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from scusum.readings import Measures, Pass, Readings
from scusum.scores.scorer import Scorer


class FrameToScore(NamedTuple):
    scorer: Scorer
    passes: Mapping[Pass, Measures]
    frame: np.ndarray
    key: np.uint64


class _Gathered(Scorer):
    """Is asked for the first request's passes, and gives each frame to its own request's pass in that place."""

    def __init__(self, requests: Sequence[FrameToScore]) -> None:
        vars(self).update(vars(requests[0].scorer), batch_size=len(requests))
        self.scorers = [each.scorer for each in requests]
        self.alike = {passes[0]: passes for passes in zip(*(each.passes for each in requests), strict=True)}

    def _denoise(self, scored: Pass, y: Tensor) -> Tensor:
        rows = zip(self.scorers, self.alike[scored], y.split(1), strict=True)
        return torch.cat([scorer._denoise(own, frame) for scorer, own, frame in rows])

    def _displacement(self, scored: Pass) -> Callable[[Tensor], Tensor]:
        own = [scorer._displacement(each) for scorer, each in zip(self.scorers, self.alike[scored], strict=True)]
        return lambda seen: torch.cat([each(row) for each, row in zip(own, seen.split(1), strict=True)])


def read_together(requests: Sequence[FrameToScore]) -> list[Readings]:
    """The readings that each would get alone, but for rounding. No pass may need a frame's past."""
    groups: dict[object, list[int]] = defaultdict(list)
    for place, (scorer, passes, frame, _) in enumerate(requests):
        plain = scorer.device.type == "cpu" and scorer.scoring.estimator == "one_pass"
        kind = scorer.scoring, frame.shape, *((each.sigma, measures) for each, measures in passes.items())
        groups[kind if plain else place].append(place)
    found: dict[int, Readings] = {}
    for places in groups.values():
        group = [requests[place] for place in places]
        scorer = _Gathered(group) if len(group) > 1 else group[0].scorer
        frames, keys = np.stack([each.frame for each in group]), np.array([each.key for each in group])
        columns = scorer.read(frames, keys, group[0].passes).values()
        for row, place in enumerate(places):
            found[place] = dict(zip(requests[place].passes, (each[row : row + 1] for each in columns), strict=True))
    return [found[place] for place in range(len(requests))]
