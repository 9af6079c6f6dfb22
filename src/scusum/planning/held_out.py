"""Scoring a regime's own footage for the calibration."""

import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor

import numpy as np

from scusum.detection.evidence.interface import NORMAL_PARTS, Part, RegimeFacts
from scusum.durations import describe_clock
from scusum.errors import ScusumError
from scusum.readings import Measures, Pass, Scored, finite, reading_kind
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.sources.past import past_of_rows
from scusum.training.cache import Segment
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import BRIEF_FOOTAGE, Split, Stretch, WithPast, batches, blocks, count, span

# For each part: the most observations that are scored as a rule, and the length of the blocks that they come in.
LIMITS: dict[Part, tuple[int, int]] = {"sample": (1000, 10), "seen": (120_000, 4000), "holdout": (100_000, 10_000)}


def facts_of(model: TrainedRegime, sigma: float | None = None) -> RegimeFacts:
    """`sigma` takes the place of the levels to choose from."""
    shape, columns = model.card.architecture.shape, model.card.preprocessing.columns
    sigmas, motion = ([sigma] if sigma and own else own for own in (model.sigmas, model.motion_sigmas))
    if len(shape) == 1:
        # Models without a record are from releases that used every sign, as do their runs and lessons.
        every = model.code is not None or not model.card.record
        return RegimeFacts(sigmas, sensors=columns or numbered_sensors(shape[0]), every_sign=every)
    return RegimeFacts(sigmas, motion, "frame" if shape[2] == 3 else "motion", every_sign=model.code is not None)


def numbered_sensors(width: int) -> list[str]:
    """From 1, as the columns of a table without a header are."""
    return [str(number + 1) for number in range(width)]


class HeldOutReader:
    """The calibration's `Reader`, over each regime's split footage."""

    def __init__(
        self,
        scorers: Mapping[str, Scorer],
        facts: Mapping[str, RegimeFacts],
        footage: Callable[[str], Split],
        pool: Executor | None = None,
    ) -> None:
        self.scorers, self.facts, self.footage = scorers, facts.__getitem__, footage
        self.enough = math.inf
        """Of long held-out footage, at least this many observations are scored."""
        self.map = pool.map if pool else map
        self.known: dict[tuple[Pass, str, bool, int], np.ndarray] = {}

    def is_brief(self, regime: str) -> bool:
        return count((split := self.footage(regime)).training or split.holdout) < BRIEF_FOOTAGE

    def _stretches(self, footage: str, part: Part, with_past: bool = False) -> list[Stretch]:
        split = self.footage(footage).with_past() if with_past else self.footage(footage)
        stretches = split.training if part == "seen" else split.holdout
        most, length = LIMITS[part]
        if part == "holdout":
            most = max(most, math.ceil(min(self.enough, count(stretches)) / length) * length)
        return blocks(stretches, most, length)

    def read(self, scored: Pass, footage: str, part: Part) -> np.ndarray:
        facts, own = self.facts(footage), scored.regime == footage
        placed = own and facts.view == "frame" and scored == Pass(footage, facts.sigmas[0])
        stretches = self._stretches(footage, part, scored.motion or placed)
        # By length, so that a sample which is all of the held-out footage is scored once.
        key = scored, footage, part == "seen", count(stretches)
        if key not in self.known:
            measures = Measures.CELLS | (Measures.NONE if part == "seen" else Measures.FIT)
            measures |= Measures.PLACES if placed else Measures.NONE
            self.known[key] = self.score(scored, measures if own else Measures.NONE, footage, stretches)
        return self.known[key]

    def times(self, footage: str, part: Part) -> list[np.ndarray]:
        return [
            each.file_times() if isinstance(each, Segment) else np.full(len(each), np.nan)
            for each in self._stretches(footage, part)
        ]

    def dates(self, footage: str) -> tuple[np.ndarray, bool]:
        own = [each for part in NORMAL_PARTS for each in self._stretches(footage, part)]
        dates = [each.dates() if isinstance(each, Segment) else np.full(len(each), np.nan) for each in own]
        return np.concatenate(dates), any(
            zero.zoned for each in own if isinstance(each, Segment) for _, zero in each.zeros
        )

    def rows(self, footage: str, part: Part) -> Scored:
        if not (width := len(self.facts(footage).sensors)):
            return Scored({})
        pieces = [np.asarray(each) for each in self._stretches(footage, part)] or [np.empty((0, width))]
        return Scored({}, np.concatenate(pieces), np.concatenate([past_of_rows(each) for each in pieces]))

    def locate(self, footage: str, part: Part, place: int) -> str:
        (found,) = span(self._stretches(footage, part), place, place + 1)
        if isinstance(found, Segment):
            return f"{found.recording} at {describe_clock(found.file_times()[0])}"
        return f"observation {place:,} of its samples"

    def score(self, scored: Pass, measures: Measures, footage: str, stretches: Sequence[Stretch]) -> np.ndarray:
        scorer = self.scorers[scored.regime]

        def score(batch: Stretch, start: int) -> np.ndarray:
            keys = noise_keys(f"held out/{footage}", start + np.arange(len(batch)))
            values, past = batch.arrays() if isinstance(batch, WithPast) else (np.asarray(batch), None)
            return scorer.read(scorer.completed(footage, values, keys), keys, {scored: measures}, past)[scored]

        pieces = list(batches(stretches, 4 * scorer.batch_size))
        readings, starts = np.empty(count(pieces), reading_kind(measures)), np.cumsum([0, *map(len, pieces)])
        for start, own in zip(starts, self.map(score, pieces, starts), strict=False):
            readings[start : start + len(own)] = own
        if not finite(readings):
            raise ScusumError(
                f"the model of '{scored.regime}' gives a non-finite score on the data of '{footage}'. "
                "Check that data for extreme values, or train the model again."
            )
        return readings
