"""Evidence on normal footage, and the centres that are safe on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from scusum.detection.cusum import cusum
from scusum.detection.increments.centre import STANDARD_ERRORS, Speed, lowest_centre, standard_error, tamed

# The training footage only adds what the held-out footage happens to lack, which needs less doubt.
SEEN_STANDARD_ERRORS = 1.0
# Of the footage. What lasts longer than this is a part of normal, and no excursion from it.
LONGEST_EXCURSION = 0.05
# An excursion costs much if without it a centre would be lower by this many deviations, and by half.
COSTLY_DEVIATIONS = 3.0
LEAST_PART = 8


@dataclass(frozen=True)
class Excursion:
    start: int
    stop: int


def tallest_excursion(evidence: np.ndarray) -> Excursion | None:
    """The stretch in which the most evidence piles up above what is usual, over all signs together."""
    length, own = evidence.shape[1], tamed(evidence)
    deviation = np.maximum(own.std(1, keepdims=True), 1e-300)
    usual = np.quantile(evidence, 1 - LONGEST_EXCURSION, axis=1, keepdims=True) + deviation
    # Only a sign that varies at all has deviations to count in.
    excess = np.where(deviation > 1e-300, np.clip(evidence - usual, -2 * deviation, 8 * deviation) / deviation, -2)
    if not (piles := cusum(excess)).any():
        return None
    peak = int(piles.sum(0).argmax())
    rests = np.flatnonzero(piles[piles[:, peak].argmax(), :peak] == 0)
    start = int(rests[-1]) + 1 if len(rests) else 0
    # Its edges are lower than its body, and no more normal.
    edge = 2 + (peak - start) // 10
    return Excursion(max(start - edge, 0), min(peak + 1 + edge, length))


class NormalEvidence:
    """Several signs' evidence on a regime's training footage and then on its held-out footage.

    A network flatters what it was trained on, so a centre must be safe on each part by itself. A sign that was
    cross-fitted has seen none of the footage, and takes it all as one.
    """

    def __init__(
        self,
        evidence: np.ndarray,
        seen: int,
        least_deviations: np.ndarray | float = 0.0,
        cross_fitted: Sequence[bool] | bool = False,
    ) -> None:
        """`evidence` has the shape (signs, observations)."""
        self.evidence, self.seen = evidence, seen if seen >= LEAST_PART else 0
        self.cross_fitted = np.broadcast_to(cross_fitted, len(evidence))
        self.mean, self.deviation = np.zeros((2, len(evidence)))
        for signs, part, _ in self._parts():
            own = tamed(part)
            # The held-out part comes last, and its mean stands.
            self.mean[signs], self.deviation[signs] = own.mean(1), np.maximum(self.deviation[signs], own.std(1))
        self.deviation = np.maximum(self.deviation, np.maximum(least_deviations, 1e-9 * np.abs(self.mean) + 1e-100))

    def _parts(self, without: Excursion | None = None) -> list[tuple[np.ndarray, np.ndarray, float]]:
        """Which signs each part is of, their evidence on it, and the standard errors to allow."""
        kept = np.ones(self.evidence.shape[1], bool)
        if without:
            kept[without.start : without.stop] = False
        seen, apart = np.arange(len(kept)) < self.seen, np.flatnonzero(~self.cross_fitted)
        parts = [
            (np.flatnonzero(self.cross_fitted), np.ones_like(seen), STANDARD_ERRORS),
            (apart, seen, SEEN_STANDARD_ERRORS),
            (apart, ~seen, STANDARD_ERRORS),
        ]
        return [
            # A part that is little but the excursion keeps it.
            (signs, self.evidence[np.ix_(signs, own & kept if 2 * (own & kept).sum() > own.sum() else own)], errors)
            for signs, own, errors in parts
            if len(signs) and own.any()
        ]

    def centres(
        self, speeds: Sequence[Speed], least_margins: np.ndarray | float = 0.0, without: Excursion | None = None
    ) -> np.ndarray:
        """Shape (speeds, signs), in deviations above the mean. `least_margins` are in the evidence's own units."""
        centres = np.full((len(speeds), len(self.evidence)), -np.inf)
        for signs, part, errors in self._parts(without):
            standardised = (part - self.mean[signs, None]) / self.deviation[signs, None]
            margin = np.maximum(errors * standard_error(standardised), (least_margins / self.deviation)[signs])
            safe = np.array([lowest_centre(standardised, speed) for speed in speeds])
            centres[:, signs] = np.maximum(centres[:, signs], safe + margin)
        return centres

    def costly(self, speed: Speed, centres: np.ndarray, least_margins: np.ndarray | float = 0.0) -> Excursion | None:
        """The tallest excursion, if by itself it holds one of these centres high."""
        if centres.max() < COSTLY_DEVIATIONS or (tallest := tallest_excursion(self.evidence)) is None:
            return None
        (lower,) = self.centres([speed], least_margins, tallest)
        return tallest if (centres - lower >= np.maximum(COSTLY_DEVIATIONS, centres / 2)).any() else None
