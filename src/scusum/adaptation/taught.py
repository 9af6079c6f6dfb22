"""Learning a lesson: networks for an alarm's footage, and the evidence that an observation is like it."""

import shutil
from collections.abc import Callable, Collection
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import COVERED, UNKNOWN, Problem
from scusum.detection.evidence.named import NamedChange
from scusum.detection.evidence.unknown import UnknownChange
from scusum.errors import ScusumError
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.setup import build_scorers
from scusum.planning.trials import Trials
from scusum.readings import Scored
from scusum.runs.alarm_footage import read_footage
from scusum.runs.folder import FOOTAGE
from scusum.runs.lessons import Lesson
from scusum.scores.device import choose_device
from scusum.scores.network_code import NetworkCode
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scoring
from scusum.sources.past import past_of_frames, past_of_rows
from scusum.sources.preprocessing import featureless, visible_pixels
from scusum.storage import read_document, write_document, writing
from scusum.training.fine_tuning import fine_tune
from scusum.training.memory import load_memory
from scusum.training.presets import Recipe
from scusum.training.saved_model import TrainedRegime, load_regime
from scusum.training.split import Split, set_aside

TAUGHT_VERSION = 1
RECORD, BEFORE, EVENT = "taught.json", "before", "event"
# A shorter event has fewer blocks, each played back and forth until they have this length together.
LEAST_OBSERVATIONS, PADDED_OBSERVATIONS = 4, 48
# An event may change as it goes, so the held-out blocks lie among the others.
BLOCKS, HELD_OUT_BLOCKS = 6, (1, 4)


@dataclass(frozen=True)
class TaughtRecord:
    origin: str
    candidate: NamedChange | UnknownChange
    """The paper's evidence for the event against what came before it; or, for a normal event, the signs against it."""


@dataclass(frozen=True)
class Taught:
    lesson: Lesson
    models: dict[str, TrainedRegime]
    record: TaughtRecord

    @property
    def hypotheses(self) -> HypothesisSet:
        return HypothesisSet(EVENT if self.lesson.name is None else BEFORE, [self.record.candidate], 0)

    def save(self, folder: Path) -> None:
        with writing(folder):
            shutil.rmtree(folder, ignore_errors=True)
        for name, model in self.models.items():
            model.save(folder / name)
        write_document(folder / RECORD, self.record, TAUGHT_VERSION, indent=None)

    @classmethod
    def load(
        cls, folder: Path, lesson: Lesson, origins: Collection[str], code: NetworkCode | None = None
    ) -> "Taught | None":
        """None if it is still to be learned, or was learned with another model."""
        if not (folder / RECORD).exists():
            return None
        record = read_document(folder / RECORD, TaughtRecord, TAUGHT_VERSION, "Delete its folder to learn it again.")
        names = [EVENT] if lesson.name is None else [BEFORE, EVENT]
        return (
            cls(lesson, {name: load_regime(folder / name, code) for name in names}, record)
            if record.origin in origins
            else None
        )


def split_event(event: np.ndarray) -> Split:
    """It is divided before it is lengthened, so that no observation is both trained on and held out."""
    split, count = Split([], []), BLOCKS if len(event) >= PADDED_OBSERVATIONS else min(len(event) // 2, 3)
    for number, block in enumerate(np.array_split(event, count)):
        padding = [(0, max(PADDED_OBSERVATIONS // count - len(block), 0))] + [(0, 0)] * (event.ndim - 1)
        (split.holdout if number in HELD_OUT_BLOCKS else split.training).append(np.pad(block, padding, "reflect"))
    return split


@dataclass(frozen=True)
class LessonFit:
    lesson: Lesson
    folder: Path
    memory: Path
    models: dict[str, TrainedRegime]
    """Those that the stream is watched with. Any that it has learned are under `unknown`."""
    hypotheses: HypothesisSet
    origin: str
    threshold: float
    recipe: Recipe
    scoring: Scoring
    device: str
    sigma: float | None

    @property
    def base(self) -> TrainedRegime:
        return self.models.get(UNKNOWN) or self.models[self.hypotheses.normal]

    def _event(self, device: torch.device) -> np.ndarray:
        """The footage up to where the evidence for a change stops growing."""
        times, values = read_footage(self.folder / FOOTAGE)
        if values.shape[1:] != self.base.card.architecture.shape:
            raise ScusumError("its footage does not fit the stream's present model. Undo it, and teach a later alarm.")
        past = past_of_rows(values) if values.ndim == 2 else past_of_frames(values) if self.base.motion else None
        scorer = build_scorers(self.models, self.scoring, device)[self.hypotheses.normal]
        readings = scorer.read(values, noise_keys(EVENT, np.arange(len(values))), self.hypotheses.passes, past)
        assessments = self.hypotheses.assess(Scored.of(readings, values, past))
        steps = np.array([max(map(np.max, each.increments)) if each else 0.0 for each in assessments])
        raised = max(int((times <= self.lesson.alarm_time + 1e-6).sum()), 1)
        values = values[: max(raised, int(np.cumsum(steps - steps[:raised].mean() / 2).argmax()) + 1)]
        if len(values) < LEAST_OBSERVATIONS:
            raise ScusumError(
                f"it lasted only {len(values)} observations, too few to learn from. Teach a longer alarm."
            )
        return values

    def run(self, go_on: Callable[[], None] = lambda: None) -> Taught:
        device, fitted_for = choose_device(self.device), self.hypotheses.fitted_for
        event, preprocessing = self._event(device), self.base.card.preprocessing
        blind = ScusumError("a covered lens would then go unnoticed. Undo it; you can still give the event a name.")
        if (
            self.lesson.name is None
            and event.shape[3:] == (3,)
            and featureless(event[len(event) // 2], visible_pixels(preprocessing))
        ):
            raise blind
        split = split_event(event)
        models = {EVENT: fine_tune(self.base, split.training, [], self.recipe, self.scoring.seed, device, go_on)}
        splits = {EVENT: split}
        if self.lesson.name is not None:
            models[BEFORE], splits[BEFORE] = self.base, set_aside([*load_memory(self.memory)])
        scorers = build_scorers(models, self.scoring, device)
        reader = HeldOutReader(
            scorers, {name: facts_of(each, self.sigma) for name, each in models.items()}, splits.__getitem__
        )
        if self.lesson.name is not None:
            named = NamedChange.fit(EVENT, Problem(BEFORE, [EVENT, UNKNOWN], reader, "robust", fitted_for))
            if not named.increment.multiplier:
                raise ScusumError("it cannot be told from normal footage. Undo it, and teach a clearer alarm.")
            return Taught(self.lesson, models, TaughtRecord(self.origin, named))

        problem = Problem(EVENT, [UNKNOWN], reader, "robust", fitted_for)
        first = next((each for each in self.hypotheses.candidates if isinstance(each, UnknownChange)), None)
        signs = first.refit(problem) if first else UnknownChange.fit(UNKNOWN, problem)
        taught = Taught(self.lesson, models, TaughtRecord(self.origin, signs))
        if event.shape[3:] == (3,):
            with ThreadPoolExecutor(1) as pool:
                (trial,) = Trials(taught.hypotheses, self.threshold, scorers[EVENT], split, preprocessing).run(
                    pool, [COVERED]
                )
            if trial.share_caught < 0.5:
                raise blind
        return taught
