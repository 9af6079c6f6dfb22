"""Deciding for an idle stream's reader which frames are worth decoding."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from scusum.adaptation.schedule import Schedule
from scusum.detection.evidence.key_frames import KeyFrameChange, for_key_frames
from scusum.monitor.workers.assessor import Assessor
from scusum.monitor.workers.key_frame_batcher import KeyFrameBatcher
from scusum.readings import Scored, Verdict
from scusum.scores.gathering import Request
from scusum.scores.noise import noise_keys


class StreamGate:
    def __init__(
        self, name: str, assessor: Assessor, schedule: Schedule | None, rate: float, batcher: KeyFrameBatcher | None
    ) -> None:
        """A camera's own thread leaves the networks to the `batcher`."""
        self.name, self.schedule, self.rate, self.batcher = name, schedule, rate, batcher
        self.turn: AbstractContextManager[object] = batcher.turn if batcher else nullcontext()
        self.calm, self.looks = True, 0
        self.watch_with(assessor)

    def watch_with(self, assessor: Assessor) -> None:
        hypotheses = for_key_frames(assessor.hypotheses)
        # As one value, since the reader's thread may be using the last one.
        self.evidence = hypotheses, assessor.scorer, KeyFrameChange(hypotheses)

    def stirs(self, frames: Sequence[np.ndarray]) -> list[Verdict]:
        hypotheses, scorer, change = self.evidence
        if not hypotheses.candidates:
            # Nothing can be told from one frame, so the stream never rests.
            return [Verdict.STIRS] * len(frames)
        keys = noise_keys(f"key frames/{self.name}", self.looks + np.arange(len(frames)))
        self.looks += len(frames)
        request = Request(scorer, np.stack(frames), keys, hypotheses.passes)
        readings = self.batcher.read(request) if self.batcher else request.read()
        with self.turn:
            assessments = hypotheses.assess(Scored(readings))
            return [change.update(each, self.calm) if each else Verdict.STIRS for each in assessments]

    def wants(self, index: int, seconds: float) -> bool:
        return not self.calm or bool(self.schedule and self.schedule.samples_within(index, round(seconds * self.rate)))
