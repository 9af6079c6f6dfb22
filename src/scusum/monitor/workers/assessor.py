"""Turning a batch of observations into assessments. Streams that share their networks share one of these."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.readings import Scored
from scusum.scores.scorer import Scorer
from scusum.sources.observations import Observation, stacked_past

Waiting = tuple[Observation, np.uint64, bool]
"""With its noise key, and whether it keeps its values."""


@dataclass(frozen=True, eq=False)
class Assessor:
    hypotheses: HypothesisSet
    scorer: Scorer

    def assess(self, batch: Sequence[Waiting]) -> None:
        observations, keys, sampled = zip(*batch, strict=True)
        values = np.stack([np.asarray(each.values) for each in observations])
        past = stacked_past(observations) if self.hypotheses.needs_past(values) else None
        scored = Scored.of(self.scorer.read(values, np.array(keys), self.hypotheses.passes, past), values, past)
        # Single precision leaves out the last bits, which can depend on the batch.
        for each, assessment, kept in zip(
            observations, self.hypotheses.assess(scored, np.float32), sampled, strict=True
        ):
            each.values, each.past, each.assessment = each.values if kept else None, None, assessment or ()
