"""Turning a batch of observations into assessments. Streams that share their networks share one of these."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import Assessment
from scusum.detection.evidence.taught import speaks_for_a_change, under_either_normal
from scusum.readings import Scored
from scusum.scores.scorer import Scorer
from scusum.sources.observations import Observation, stacked_past
from scusum.training.saved_model import TrainedRegime

Waiting = tuple[Observation, np.uint64, bool]
"""With its noise key, and whether it keeps its values."""


@dataclass(frozen=True, eq=False)
class Assessor:
    hypotheses: HypothesisSet
    scorer: Scorer
    lessons: Sequence[tuple[str | None, "Assessor"]] = ()
    """Each with the name that it gives, or None if its event is normal."""

    def scorer_with(self, models: Mapping[str, TrainedRegime]) -> Scorer:
        scorer = self.scorer
        for regime, model in models.items():
            scorer = scorer.extended(regime, model.network, model.motion)
        return scorer

    def _assessments(self, batch: Sequence[Waiting]) -> list[Assessment | None]:
        observations, keys, _ = zip(*batch, strict=True)
        values = np.stack([np.asarray(each.values) for each in observations])
        past = stacked_past(observations) if self.hypotheses.needs_past(values) else None
        scored = Scored.of(self.scorer.read(values, np.array(keys), self.hypotheses.passes, past), values, past)
        # Single precision leaves out the last bits, which can depend on the batch.
        return self.hypotheses.assess(scored, np.float32)

    def _apply_lessons(self, batch: Sequence[Waiting], assessments: list[Assessment | None]) -> None:
        """They cost nothing while the stream is quiet."""
        doubtful = {place: each for place, each in enumerate(assessments) if each and speaks_for_a_change(each)}
        strongest = dict.fromkeys(doubtful, -np.inf)
        for name, assessor in self.lessons if doubtful else ():
            for place, taught in zip(doubtful, assessor._assessments([batch[n] for n in doubtful]), strict=True):
                if taught and name is None:
                    doubtful[place] = under_either_normal(self.hypotheses, doubtful[place], taught)
                elif taught and taught.fits[0] and taught.evidence[0] > strongest[place]:
                    doubtful[place], strongest[place] = doubtful[place]._replace(called=name), taught.evidence[0]
        for place, assessment in doubtful.items():
            assessments[place] = assessment

    def assess(self, batch: Sequence[Waiting]) -> None:
        assessments = self._assessments(batch)
        if self.lessons:
            self._apply_lessons(batch, assessments)
        for (each, _, kept), assessment in zip(batch, assessments, strict=True):
            each.values, each.past, each.assessment = each.values if kept else None, None, assessment or ()
