"""One refresh: train on a sample's earlier part, calibrate on its later part, and try the result."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from scusum.adaptation.learned import Learned, LearnedRecord
from scusum.adaptation.sample import read_runs
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import COVERED, UNKNOWN, Problem
from scusum.detection.evidence.unknown import UnknownChange
from scusum.errors import ScusumError
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.setup import build_scorers
from scusum.planning.trials import Trials
from scusum.runs.state import Sample
from scusum.scores.device import choose_device
from scusum.scores.scorer import Scoring
from scusum.training.fine_tuning import fine_tune, with_lost_sensors
from scusum.training.memory import load_memory, renewed
from scusum.training.presets import Recipe
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split, Stretch, count, set_aside

LEAST_SAMPLE = 32
Outcome = tuple[Learned, list[np.ndarray]] | None
"""With the new memory; None if the sample is too small to learn from."""


@dataclass(frozen=True)
class Refresh:
    folder: Path
    sample: Sample
    memory: Path | None
    model: TrainedRegime
    first: HypothesisSet
    origin: str
    threshold: float
    """The site's, at which the result is tried."""
    recipe: Recipe
    scoring: Scoring
    device: str
    sigma: float | None
    present: UnknownChange | None = None
    """What the stream is watched with, if the sample was quiet under it as a whole picture."""

    def run(self, go_on: Callable[[], None] = lambda: None) -> Outcome:
        runs: list[Stretch] = [*read_runs(self.folder, self.sample, self.model.card.architecture.shape)]
        if count(runs) < LEAST_SAMPLE:
            return None
        memory: list[Stretch] = [*load_memory(self.memory)] if self.memory else []
        runs = with_lost_sensors(self.model, runs, seed := self.scoring.seed + self.sample.start)
        recent, device = set_aside(runs), choose_device(self.device)
        # The motion network stays as it is. A quiet sample shows so little motion that it would forget what is usual.
        tuned = fine_tune(replace(self.model, motion=None), recent.training, memory, self.recipe, seed, device, go_on)
        model = replace(tuned, motion=self.model.motion)

        # No regime may be called `unknown`, so the name is free for these networks.
        split, first = Split([*memory, *recent.training], recent.holdout), self.first.candidate(UNKNOWN)
        assert isinstance(first, UnknownChange)
        scorers = build_scorers({UNKNOWN: model}, self.scoring, device)
        reader = HeldOutReader(scorers, {UNKNOWN: facts_of(model, self.sigma)}, lambda _: split)
        unknown = first.refit(Problem(UNKNOWN, [UNKNOWN], reader, "robust", self.first.fitted_for), self.present)
        go_on()
        hypotheses = HypothesisSet(UNKNOWN, [unknown], count(split.holdout))
        with ThreadPoolExecutor(1) as pool:
            trials = Trials(hypotheses, self.threshold, scorers[UNKNOWN], split, model.card.preprocessing).run(pool)
        before = {trial.name: trial.share_caught for trial in self.first.trials}
        missed = [trial.name for trial in trials if trial.share_caught < min(before.get(trial.name, 0) - 0.5, 0.5)]
        if COVERED in missed:
            raise ScusumError("it would no longer notice a covered lens. Check that the camera still sees.")

        return Learned(model, LearnedRecord(self.origin, unknown, missed)), renewed(memory, runs)
