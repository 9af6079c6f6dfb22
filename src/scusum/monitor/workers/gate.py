"""Deciding for an idle stream's reader which frames are worth decoding."""

from collections.abc import Callable, Sequence

import cv2
import numpy as np

from scusum.adaptation.schedule import Schedule
from scusum.detection.evidence.key_frames import KeyFrameChange, KeyFrameLevels, for_key_frames, key_frame_levels
from scusum.monitor.workers.assessor import Assessor
from scusum.monitor.workers.batcher import Batcher
from scusum.readings import Readings, Scored, Verdict
from scusum.scores.gathering import Request
from scusum.scores.noise import noise_keys

# A key frame needs no pass of its own while every pixel is within this many levels of the last one that had a pass.
# Only so many in a row go without, since one draw of the noise should not decide for long.
UNCHANGED_LEVELS, MOST_UNCHANGED = 3, 4
# On waking, the places are compared with what this many frames agreed on. One alone may show a passer-by.
FIRST_FRAMES = 2


class _Judge:
    """A stream's key frames under one calibration."""

    def __init__(self, assessor: Assessor) -> None:
        self.hypotheses, self.scorer = for_key_frames(assessor.hypotheses), assessor.scorer
        self.change = KeyFrameChange(self.hypotheses)
        self.scored, self.unchanged = np.empty(0, np.uint8), MOST_UNCHANGED
        self.levels: KeyFrameLevels | None = None
        """They stay None if nothing can be told from one frame, and the stream then never rests."""

    def needs_a_pass(self, frame: np.ndarray) -> bool:
        if self.unchanged < MOST_UNCHANGED and cv2.norm(frame, self.scored, cv2.NORM_INF) <= UNCHANGED_LEVELS:
            self.unchanged += 1
            return False
        self.scored, self.unchanged = frame, 0
        return True

    def verdicts(self, passed: Sequence[bool], readings: Readings, calm: bool) -> list[Verdict]:
        found, verdicts = iter(key_frame_levels(self.hypotheses, Scored(readings)) if any(passed) else ()), []
        for own in passed:
            self.levels = next(found) if own else self.levels
            verdicts.append(self.change.update(self.levels, calm) if self.levels else Verdict.STIRS)
        return verdicts


class StreamGate:
    def __init__(self, name: str, rate: float, batcher: Batcher | None) -> None:
        """A live stream's own thread leaves the networks to the `batcher`."""
        self.name, self.rate, self.batcher = name, rate, batcher
        self.calm, self.idle, self.stirred, self.looks = True, False, True, 0

    def equip(self, assessor: Assessor, schedule: Schedule | None, idle: bool) -> None:
        self.judge, self.schedule, self.idle, self.unseen = _Judge(assessor), schedule, idle, FIRST_FRAMES

    def stirs(self, look: Callable[[], Sequence[np.ndarray]]) -> list[Verdict]:
        # Another thread may replace the judge meanwhile.
        judge, passed = self.judge, list[bool]()

        def request() -> Request | None:
            first, frames = self.looks, look()
            passed.extend(bool(judge.hypotheses.candidates) and judge.needs_a_pass(each) for each in frames)
            self.looks += len(frames)
            if not any(passed):
                return None
            keys = noise_keys(f"key frames/{self.name}", first + np.flatnonzero(passed))
            return Request(judge.scorer, np.array(frames)[passed], keys, judge.hypotheses.passes)

        def conclude(readings: Readings) -> list[Verdict]:
            verdicts = judge.verdicts(passed, readings, self.calm)
            self.stirred = Verdict.STIRS in verdicts
            return verdicts

        if self.batcher:
            return self.batcher.result(request, conclude)
        return conclude(own.read() if (own := request()) else {})

    def wanted(self, index: int, seconds: float) -> float:
        """Up to the last observation of a refresh's sample. And one frame of each of the first few stretches."""
        count, least, self.unseen = max(round(seconds * self.rate), 1), 1e-6 * self.unseen, max(self.unseen - 1, 0)
        return max(self.schedule.sampled_span(index, count) / count if self.schedule else 0.0, least)
