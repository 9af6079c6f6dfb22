"""Scoring held-out footage for the calibration."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from scusum.detection.evidence.interface import Part
from scusum.errors import ScusumError
from scusum.readings import READING, Pass, finite
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.training.split import Split, Stretch, batches, blocks, count

# For each part: the most observations that are scored as a rule, and the length of the blocks that they come in.
LIMITS: dict[Part, tuple[int, int]] = {"sample": (1000, 10), "seen": (20_000, 1000), "holdout": (100_000, 10_000)}


class HeldOutReader:
    """The calibration's `Reader`, over each regime's split footage."""

    def __init__(
        self,
        scorers: Mapping[str, Scorer],
        sigmas: Mapping[str, Sequence[float]],
        footage: Callable[[str], Split],
        pool: Executor | None = None,
        enough: float = math.inf,
    ) -> None:
        """Of long held-out footage, at least `enough` observations are scored."""
        self.scorers, self.levels, self.footage, self.enough = scorers, sigmas, footage, enough
        self.map = pool.map if pool else map
        self.known: dict[tuple[Pass, str, bool, int], np.ndarray] = {}

    def sigmas(self, normal: str) -> Sequence[float]:
        return self.levels[normal]

    def read(self, scored: Pass, footage: str, part: Part) -> np.ndarray:
        split = self.footage(footage)
        stretches = split.training if part == "seen" else split.holdout
        most, length = LIMITS[part]
        if part == "holdout":
            most = max(most, math.ceil(min(self.enough, count(stretches)) / length) * length)
        stretches = blocks(stretches, most, length)
        # By length, so that a sample which is all of the held-out footage is scored once.
        key = scored, footage, part == "seen", count(stretches)
        if key not in self.known:
            self.known[key] = self._score(scored, footage, stretches)
        return self.known[key]

    def _score(self, scored: Pass, footage: str, stretches: Sequence[Stretch]) -> np.ndarray:
        model, scorer = scored.regime, self.scorers[scored.regime]

        def score(batch: Stretch, start: int) -> np.ndarray:
            keys = noise_keys(f"held out/{footage}", start + np.arange(len(batch)))
            return scorer.read(np.asarray(batch), keys, [scored], misfit=model == footage)[scored]

        pieces = list(batches(stretches, 4 * scorer.batch_size))
        readings = np.concatenate([np.empty(0, READING), *self.map(score, pieces, np.cumsum([0, *map(len, pieces)]))])
        if not finite(readings).all():
            raise ScusumError(
                f"the model of '{model}' gives a non-finite score on the data of '{footage}'. "
                "Check that data for extreme values, or train the model again."
            )
        return readings
