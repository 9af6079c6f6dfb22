"""Turning batches of observations into assessments. Streams that share their networks share an assessor."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np

from scusum.adaptation.taught import Taught
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import Assessment
from scusum.detection.evidence.taught import speaks_for_a_change, under_either_normal
from scusum.monitor.workers.batcher import Batcher
from scusum.readings import Readings, Scored
from scusum.scores.gathering import Request
from scusum.scores.scorer import Scorer
from scusum.sources.observations import Observation, stacked_past
from scusum.training.saved_model import TrainedRegime

Waiting = tuple[Observation, np.uint64, bool]
"""With its noise key, and whether it keeps its values."""


@dataclass(frozen=True, eq=False)
class Assessor:
    hypotheses: HypothesisSet
    scorer: Scorer
    lessons: Sequence[tuple[Taught, "Assessor | None"]] = ()
    """Each with the assessor of its networks, if it has any."""

    def with_lessons(self, lessons: Sequence[Taught]) -> "Assessor":
        own = [
            Assessor(each.hypotheses, self.scorer_with(each.models)) if each.hypotheses else None for each in lessons
        ]
        return replace(self, lessons=list(zip(lessons, own, strict=True)))

    def scorer_with(self, models: Mapping[str, TrainedRegime]) -> Scorer:
        scorer = self.scorer
        for regime, model in models.items():
            scorer = scorer.extended(regime, model.network, model.motion)
        return scorer

    def request(self, batch: Sequence[Waiting]) -> Request:
        observations, keys, _ = zip(*batch, strict=True)
        values = np.stack([np.asarray(each.values) for each in observations])
        past = stacked_past(observations) if self.hypotheses.needs_past(values) else None
        return Request(self.scorer, values, np.array(keys), self.hypotheses.passes, past)

    def _assessments(self, request: Request, readings: Readings) -> list[Assessment | None]:
        scored = Scored.of(readings, request.observations, request.past)
        # Single precision leaves out the last bits, which can depend on the batch.
        return self.hypotheses.assess(scored, np.float32)

    def _alone(self, batch: Sequence[Waiting]) -> list[Assessment | None]:
        return self._assessments(request := self.request(batch), request.read())

    def _departures(self, batch: Sequence[Waiting]) -> np.ndarray:
        frames = np.stack([np.asarray(each.values) for each, _, _ in batch])
        return self.scorer.departures(frames, np.array([key for _, key, _ in batch]), self.hypotheses.present)

    def _with_lessons_applied(self, batch: Sequence[Waiting], own: list[Assessment]) -> list[Assessment]:
        looks = any(each.record.appearance or each.record.plain for each, _ in self.lessons)
        departures, best = self._departures(batch) if looks else np.empty(0), np.full(len(own), -np.inf)
        for lesson, assessor in self.lessons:
            taught = assessor._alone(batch) if assessor else []
            if (name := lesson.lesson.name) is None:
                pairs = zip(own, taught, strict=True)
                own = [under_either_normal(self.hypotheses, each, other) if other else each for each, other in pairs]
                continue
            for place in np.flatnonzero((merits := lesson.record.merits(len(own), taught, departures)) > best):
                own[place], best[place] = own[place]._replace(called=name), merits[place]
        return own

    def _apply_lessons(self, batch: Sequence[Waiting], assessments: list[Assessment | None]) -> None:
        """They cost nothing while the stream is quiet."""
        if doubtful := {place: each for place, each in enumerate(assessments) if each and speaks_for_a_change(each)}:
            applied = self._with_lessons_applied([batch[place] for place in doubtful], list(doubtful.values()))
            for place, assessment in zip(doubtful, applied, strict=True):
                assessments[place] = assessment

    def assess(self, batch: Sequence[Waiting], batcher: Batcher) -> Future[None]:
        """Once the batcher has started, and the future is done, each observation has its assessment."""
        request = self.request(batch)
        return batcher.add(
            lambda: request, lambda readings: self._conclude(batch, self._assessments(request, readings))
        )

    def _conclude(self, batch: Sequence[Waiting], assessments: list[Assessment | None]) -> None:
        if self.lessons:
            self._apply_lessons(batch, assessments)
        for (each, _, kept), assessment in zip(batch, assessments, strict=True):
            each.values, each.past, each.assessment = each.values if kept else None, None, assessment or ()
