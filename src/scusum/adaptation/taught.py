"""Learning a lesson: what tells that an observation is like an alarm's footage."""

import shutil
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch

from scusum.detection.cusum import cusum
from scusum.detection.evidence.appearance import Appearance, PlainPicture
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import (
    COVERED,
    FAST,
    MOTION,
    STAYED,
    UNKNOWN,
    WRONG_WAY,
    Assessment,
    Box,
    Finding,
    Problem,
)
from scusum.detection.evidence.named import NamedChange
from scusum.detection.evidence.regions import WHOLE_BOX, marks_of
from scusum.detection.evidence.unknown import UnknownChange
from scusum.detection.place_watch import TaughtLook
from scusum.errors import ScusumError
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.setup import build_scorers
from scusum.planning.trials import Trials
from scusum.readings import PLACES, Measures, Scored
from scusum.runs.alarm_footage import read_footage
from scusum.runs.folder import FOOTAGE
from scusum.runs.lessons import Lesson
from scusum.scores.device import choose_device
from scusum.scores.network_code import NetworkCode
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer, Scoring
from scusum.site.zone_map import in_view
from scusum.sources.past import past_of_frames, past_of_rows
from scusum.sources.preprocessing import shows_nothing, visible_pixels
from scusum.storage import read_document, write_document, writing
from scusum.training.fine_tuning import fine_tune
from scusum.training.memory import load_memory
from scusum.training.presets import Recipe
from scusum.training.saved_model import TrainedRegime, load_regime
from scusum.training.split import Split, set_aside

TAUGHT_VERSION = 2
RECORD, BEFORE, EVENT = "taught.json", "before", "event"
# A shorter event has fewer blocks, each played back and forth until they have this length together.
LEAST_OBSERVATIONS, PADDED_OBSERVATIONS = 4, 48
# An event may change as it goes, so the held-out blocks lie among the others.
BLOCKS, HELD_OUT_BLOCKS = 6, (1, 4)
BLIND = "a covered lens would then go unnoticed. Undo it."


@dataclass(frozen=True)
class TaughtRecord:
    origin: str
    candidate: NamedChange | UnknownChange | None
    """The paper's evidence for the event against what came before it; or, for a normal event, the signs against it."""
    appearance: Appearance | None = None
    """Takes the candidate's place for a named event that shows in the picture."""
    plain: PlainPicture | None = None
    """Beside the candidate, for one that does not."""
    look: list[list[list[int]]] | None = None
    """Of a picture's places at the alarm, by which the same thing is known when it stays again."""
    box: Box = WHOLE_BOX

    def merits(self, count: int, assessments: Sequence[Assessment | None], departures: np.ndarray) -> np.ndarray:
        """How well each observation fits the named event, or minus infinity if it does not."""
        if self.appearance:
            likeness = self.appearance.likeness(departures)
            return np.where(likeness > self.appearance.least_likeness, likeness, -np.inf)
        if self.candidate is None:
            return np.full(count, -np.inf)
        merits = np.array([each.evidence[0] if each and each.fits[0] else -np.inf for each in assessments])
        return np.where(self.plain.holds(departures), merits, -np.inf) if self.plain else merits


def _upgraded(fields: dict[str, Any], version: int) -> dict[str, Any]:
    """A name of version 1 cannot tell whether footage fits it. Without its origin, it is learned again."""
    return fields | {"origin": ""} if version == 1 and fields["candidate"]["kind"] == "named" else fields


@dataclass(frozen=True)
class Taught:
    lesson: Lesson
    models: dict[str, TrainedRegime]
    record: TaughtRecord

    @property
    def hypotheses(self) -> HypothesisSet | None:
        if (candidate := self.record.candidate) is None:
            return None
        return HypothesisSet(EVENT if self.lesson.name is None else BEFORE, [candidate], 0)

    @property
    def look(self) -> TaughtLook | None:
        if (look := self.record.look) is None:
            return None
        return TaughtLook(self.lesson.name, np.array(look, np.int8), marks_of(self.record.box, PLACES))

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
        remedy = "Delete its folder to learn it again."
        record = read_document(folder / RECORD, TaughtRecord, TAUGHT_VERSION, remedy, _upgraded)
        names = [EVENT] if lesson.name is None else [BEFORE, EVENT] if record.candidate else []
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

    def _event(self, scorer: Scorer) -> tuple[np.ndarray, Finding | None]:
        """The footage up to where the evidence for a change stops growing, and what `unknown` sees in it."""
        times, values = read_footage(self.folder / FOOTAGE)
        if values.shape[1:] != self.base.card.architecture.shape:
            raise ScusumError("its footage does not fit the stream's present model. Undo it, and teach a later alarm.")
        past = past_of_rows(values) if values.ndim == 2 else past_of_frames(values) if values.shape[3] == 3 else None
        readings = scorer.read(values, noise_keys(EVENT, np.arange(len(values))), self.hypotheses.passes, past)
        assessments = self.hypotheses.assess(Scored.of(readings, values, past))
        steps = np.array([max(map(np.max, each.increments)) if each else 0.0 for each in assessments])
        raised = max(int((times <= self.lesson.alarm_time + 1e-6).sum()), 1)
        values = values[: max(raised, int(np.cumsum(steps - steps[:raised].mean() / 2).argmax()) + 1)]
        if len(values) < LEAST_OBSERVATIONS:
            raise ScusumError(
                f"it lasted only {len(values)} observations, too few to learn from. Teach a longer alarm."
            )
        return values, self._finding([each for each in assessments[:raised] if each])

    def _finding(self, raising: Sequence[Assessment]) -> Finding | None:
        if not raising or UNKNOWN not in self.hypotheses.changes:
            return None
        place = self.hypotheses.changes.index(UNKNOWN)
        statistics = cusum(np.column_stack([each.increments[place] for each in raising]))[:, -1]
        return self.hypotheses.candidates[place].describe(statistics / self.threshold, raising[-1].clues)

    def run(self, go_on: Callable[[], None] = lambda: None) -> Taught:
        device = choose_device(self.device)
        scorer = build_scorers(self.models, self.scoring, device)[self.hypotheses.normal]
        taught = self._learned(scorer, device, go_on)
        times, values = read_footage(self.folder / FOOTAGE)
        if values.shape[3:] != (3,):
            return taught
        frame, scored = values[[np.abs(times - self.lesson.alarm_time).argmin()]], self.hypotheses.present
        readings = scorer.read(frame, noise_keys(EVENT, np.arange(1)), {scored: Measures.CELLS | Measures.PLACES})
        box = in_view(self.lesson.box, self.base.card.preprocessing.crop).ravel() if self.lesson.box else WHOLE_BOX
        look = readings[scored]["look"][0].tolist()
        return replace(taught, record=replace(taught.record, look=look, box=cast(Box, tuple(map(float, box)))))

    def _learned(self, scorer: Scorer, device: torch.device, go_on: Callable[[], None]) -> Taught:
        event, finding = self._event(scorer)
        pictures = event.shape[3:] == (3,)
        blank = pictures and shows_nothing(event[len(event) // 2], visible_pixels(self.base.card.preprocessing))
        if self.lesson.name is None:
            if blank:
                raise ScusumError(BLIND)
            return self._as_normal(event, device, go_on)
        if blank or (finding and finding.is_tampering):
            raise ScusumError("it looks like tampering, which never takes a name. Undo it.")
        if not pictures:
            return self._named_by_networks(event, None, device, go_on)
        own, normal = (
            scorer.departures(each, noise_keys(EVENT, np.arange(len(each))), self.hypotheses.present)
            for each in (event, np.concatenate(load_memory(self.memory)))
        )
        if (plain := PlainPicture.fit(normal)).holds(own).mean() > 1 / 2 and self.lesson.seen == STAYED:
            # It is too small for the networks, and its look must do.
            return Taught(self.lesson, {}, TaughtRecord(self.origin, None))
        if plain.holds(own).mean() > 1 / 2 and (finding is None or finding.seen in (MOTION, FAST, WRONG_WAY)):
            return self._named_by_networks(event, plain, device, go_on)
        return Taught(self.lesson, {}, TaughtRecord(self.origin, None, Appearance.fit(own, normal)))

    def _trained(self, split: Split, device: torch.device, go_on: Callable[[], None]) -> TrainedRegime:
        return fine_tune(self.base, split.training, [], self.recipe, self.scoring.seed, device, go_on)

    def _reader(
        self, models: dict[str, TrainedRegime], splits: dict[str, Split], device: torch.device
    ) -> HeldOutReader:
        facts = {name: facts_of(each, self.sigma) for name, each in models.items()}
        return HeldOutReader(build_scorers(models, self.scoring, device), facts, splits.__getitem__)

    def _named_by_networks(
        self, event: np.ndarray, plain: PlainPicture | None, device: torch.device, go_on: Callable[[], None]
    ) -> Taught:
        splits = {EVENT: split_event(event), BEFORE: set_aside([*load_memory(self.memory)])}
        models = {EVENT: self._trained(splits[EVENT], device, go_on), BEFORE: self.base}
        reader = self._reader(models, splits, device)
        named = NamedChange.fit(EVENT, Problem(BEFORE, [EVENT, UNKNOWN], reader, "robust", self.hypotheses.fitted_for))
        if not named.increment.multiplier:
            raise ScusumError("it cannot be told from normal footage. Undo it, and teach a clearer alarm.")
        return Taught(self.lesson, models, TaughtRecord(self.origin, named, plain=plain))

    def _as_normal(self, event: np.ndarray, device: torch.device, go_on: Callable[[], None]) -> Taught:
        models = {EVENT: self._trained(split := split_event(event), device, go_on)}
        reader = self._reader(models, {EVENT: split}, device)
        problem = Problem(EVENT, [UNKNOWN], reader, "robust", self.hypotheses.fitted_for)
        first = next((each for each in self.hypotheses.candidates if isinstance(each, UnknownChange)), None)
        signs = first.refit(problem) if first else UnknownChange.fit(UNKNOWN, problem)
        if event.shape[3:] == (3,):
            watching = HypothesisSet(EVENT, [signs], 0), self.threshold, reader.scorers[EVENT]
            with ThreadPoolExecutor(1) as pool:
                (trial,) = Trials(*watching, split, self.base.card.preprocessing).run(pool, [COVERED])
            if trial.share_caught < 0.5:
                raise ScusumError(BLIND)
        return Taught(self.lesson, models, TaughtRecord(self.origin, signs))
