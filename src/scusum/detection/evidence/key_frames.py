"""Whether a key frame speaks for a change, and so is reason to decode the frames around it.

It raises no alarm itself. An idle stream's statistics start from zero at each waking and then take the same increments
as they would have anyway, so they are no higher than without idling, and the promise holds.
"""

from collections import deque
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from scusum.detection.evidence.hypotheses import AnyCandidate, HypothesisSet
from scusum.detection.evidence.named import NamedChange
from scusum.detection.evidence.signs.local_speed import LocalSpeed
from scusum.detection.evidence.signs.motion import Motion
from scusum.detection.evidence.signs.wrong_way import WrongWay
from scusum.detection.evidence.stays import LEAST_DIFFERENCE, LOOKS, WAVERING, difference
from scusum.detection.evidence.unknown import AnySigns, UnknownChange
from scusum.readings import Scored, Verdict

# Each sign has a CUSUM whose steps lie within ±1. It stirs above this, and is held below that, so that it soon rests.
STIRRING, HIGHEST = 0.5, 4.0
# Key frames that stir this many times in a row, among frames that are found normal, only look different.
FUTILE_LOOKS = 32
# In deviations: the most that is then taken off a sign, and the share of that which is kept at each look.
LARGEST_OFFSET, OFFSET_KEPT = 3.0, 0.9995
# A key frame's place that differs from the ones before by this share of its level may be a thing that will stay.
STAYING_SHARE = 0.75
_OF_MOTION = Motion, LocalSpeed, WrongWay


def _without_motion(unknown: UnknownChange) -> UnknownChange:
    kept = np.concatenate(
        [np.full(len(each.least_margins), not isinstance(each, _OF_MOTION)) for each in unknown.sources]
    )
    own = unknown.increments
    means, deviations, centres = (
        np.array(each)[..., kept].tolist() for each in (own.means, own.deviations, own.centres)
    )
    sources: list[AnySigns] = [each for each in unknown.sources if not isinstance(each, _OF_MOTION)]
    return replace(
        unknown, sources=sources, increments=replace(own, means=means, deviations=deviations, centres=centres)
    )


def for_key_frames(hypotheses: HypothesisSet) -> HypothesisSet:
    """The evidence that needs no frames before."""
    candidates: list[AnyCandidate] = []
    for each in hypotheses.candidates:
        if isinstance(each, UnknownChange):
            candidates.append(_without_motion(each))
        elif not isinstance(each, NamedChange):
            # A calibration of format version 1 has no levels to judge by.
            return replace(hypotheses, candidates=[])
        elif not each.motion:
            candidates.append(replace(each, checks_fit=False))
    return replace(hypotheses, candidates=candidates)


class KeyFrameLevels(NamedTuple):
    levels: np.ndarray
    """Of all the candidates' signs, in deviations above the normal mean."""
    look: np.ndarray | None = None


def key_frame_levels(hypotheses: HypothesisSet, scored: Scored) -> list[KeyFrameLevels | None]:
    """The part of each assessment that a verdict needs, at half the cost. None where a score is not finite."""
    normal, parts, looks = hypotheses.normal, [], None
    with np.errstate(over="ignore", invalid="ignore"):
        for each in hypotheses.candidates:
            if isinstance(each, UnknownChange):
                signs = [source.measure(each.regime or normal, scored).signs for source in each.sources]
                parts.append(each.increments.levels(np.concatenate(signs, 1)))
                looks = scored.readings[each.mapped(normal, None)[0]]["look"].copy() if each.stays else None
            else:
                parts.append(np.asarray(each.assess(normal, scored).levels))
    finite = np.isfinite(levels := np.concatenate(parts, 1)).all(1).tolist()
    rows = zip(levels, [None] * len(levels) if looks is None else looks, finite, strict=True)
    return [KeyFrameLevels(own, look) if usable else None for own, look, usable in rows]


class KeyFrameChange:
    def __init__(self, hypotheses: HypothesisSet) -> None:
        """Of the evidence for key frames."""
        lowest = [
            np.min(each.increments.centres, 0) if isinstance(each, UnknownChange) else each.centres
            for each in hypotheses.candidates
        ]
        self.centres = np.concatenate([np.empty(0), *lowest])
        self.values, self.offsets = np.zeros((2, len(self.centres)))
        self.futile: deque[np.ndarray] = deque(maxlen=FUTILE_LOOKS)
        self.stays = next((each.stays for each in hypotheses.candidates if isinstance(each, UnknownChange)), None)
        self.settled = self.last = np.empty(0)
        """Each place's look when two key frames in a row last agreed on it, and the last key frame's."""
        self.known, self.held = np.zeros(1, bool), np.zeros(1, int)

    def _staying(self, look: np.ndarray) -> Verdict:
        """It stirs for as long as the stream must be awake to tell. Key frames are further apart than its looks."""
        assert self.stays is not None
        last, self.last = self.last, look
        if not last.size:
            self.settled = look
            return Verdict.QUIET
        sizes = difference(look, self.settled) * self.known
        steady = difference(look, last) < np.maximum(WAVERING * sizes, LEAST_DIFFERENCE)
        differs = (sizes > STAYING_SHARE * self.stays.array) & (self.held < LOOKS)
        self.held, self.known = (self.held + steady) * differs, self.known | steady
        self.settled = np.where(steady & ~differs, look, self.settled)
        if longest := self.held.max():
            return Verdict.STIRS if longest > 1 else Verdict.LINGERS
        return Verdict.DOUBTFUL if differs.any() else Verdict.QUIET

    def update(self, found: KeyFrameLevels, calm: bool) -> Verdict:
        """`calm` says that the stream's own statistics are low."""
        excess = found.levels - self.centres
        self.offsets *= OFFSET_KEPT
        self.values = (self.values + ((excess - self.offsets) / 2).clip(-1, 1)).clip(0, HIGHEST)
        stirs = bool(self.values.max() > STIRRING)
        self.futile.append(excess) if stirs and calm else self.futile.clear()
        if len(self.futile) == FUTILE_LOOKS:
            self.offsets = np.clip(np.median(self.futile, 0) + 1, self.offsets, LARGEST_OFFSET)
            self.futile.clear()
        staying = Verdict.QUIET if found.look is None else self._staying(found.look)
        return Verdict.STIRS if stirs else staying
