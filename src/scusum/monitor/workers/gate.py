"""Deciding for an idle stream's reader which frames are worth decoding."""

from collections.abc import Sequence
from concurrent.futures import Executor

import numpy as np

from scusum.adaptation.schedule import Schedule
from scusum.detection.evidence.key_frames import Stirring, for_key_frames
from scusum.monitor.workers.assessor import Assessor
from scusum.readings import Scored
from scusum.scores.noise import noise_keys


class StreamGate:
    def __init__(
        self, name: str, assessor: Assessor, schedule: Schedule | None, rate: float, pool: Executor | None
    ) -> None:
        """A camera's own thread leaves the networks to the `pool`, since torch keeps caches for each thread."""
        self.name, self.schedule, self.rate, self.pool = name, schedule, rate, pool
        self.calm, self.looks = True, 0
        self.watch_with(assessor)

    def watch_with(self, assessor: Assessor) -> None:
        hypotheses = for_key_frames(assessor.hypotheses)
        # As one value, since the reader's thread may be using the last one.
        self.evidence = hypotheses, assessor.scorer, Stirring(hypotheses)

    def stirs(self, frames: Sequence[np.ndarray]) -> list[bool]:
        return self.pool.submit(self._stirs, frames).result() if self.pool else self._stirs(frames)

    def _stirs(self, frames: Sequence[np.ndarray]) -> list[bool]:
        hypotheses, scorer, stirring = self.evidence
        if not hypotheses.candidates:
            # Nothing can be told from one frame, so the stream never rests.
            return [True] * len(frames)
        keys = noise_keys(f"key frames/{self.name}", self.looks + np.arange(len(frames)))
        self.looks += len(frames)
        assessments = hypotheses.assess(Scored(scorer.read(np.stack(frames), keys, hypotheses.passes)))
        return [each is None or stirring.update(np.asarray(each.levels), self.calm) for each in assessments]

    def wants(self, index: int, seconds: float) -> bool:
        return not self.calm or bool(self.schedule and self.schedule.samples_within(index, round(seconds * self.rate)))
