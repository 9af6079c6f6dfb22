"""Setting footage aside: whole recordings or one long block, since neighbouring frames are nearly copies."""

from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import TypeVar, cast

import numpy as np

from scusum.sources.past import EARLIER_FRAMES, past_of_frames
from scusum.training.cache import Segment, Thinned

HELD_OUT_SHARE = 1 / 3
# Fewer frames to train on than this show one occurrence of an event, and not its variety.
BRIEF_FOOTAGE = 300


@dataclass(frozen=True)
class WithPast:
    """Part of a stretch of colour frames, sliced like an array. The earlier frames are further channels of each."""

    whole: "Stretch"
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, span: slice) -> "WithPast":
        start, stop, _ = span.indices(len(self))
        return WithPast(self.whole, self.start + start, self.start + max(start, stop))

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The frames and their past."""
        first = max(self.start - EARLIER_FRAMES, 0)
        frames = np.asarray(self.whole[first : max(self.stop, EARLIER_FRAMES + 1)])
        own = slice(self.start - first, self.stop - first)
        return frames[own], past_of_frames(frames)[own]

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        frames, past = self.arrays()
        return np.concatenate([frames, np.moveaxis(past, 1, 3)], axis=3)


Stretch = Segment | WithPast | np.ndarray
Piece = TypeVar("Piece", bound=Stretch | Thinned)


@dataclass(frozen=True)
class Split:
    training: list[Stretch]
    holdout: list[Stretch]
    length: int = 0
    """The observations that the footage spans, with its repeats and what was not sampled."""
    notes: tuple[str, ...] = ()
    """On the sensors that some rows lack."""
    warnings: tuple[str, ...] = ()
    """On what was read, and is not learned."""

    def with_past(self) -> "Split":
        def wrapped(part: list[Stretch]) -> list[Stretch]:
            return [WithPast(each, 0, len(each)) for each in part]

        return Split(wrapped(self.training), wrapped(self.holdout))


def count(stretches: Sequence[Sized]) -> int:
    return sum(map(len, stretches))


def span(stretches: Sequence[Piece], start: int, stop: int) -> list[Piece]:
    """The observations from `start` to `stop` of the stretches laid end to end."""
    pieces = []
    for stretch in stretches:
        if start < len(stretch) and stop > 0:
            pieces.append(cast(Piece, stretch[max(start, 0) : stop]))
        start, stop = start - len(stretch), stop - len(stretch)
    return pieces


def divided(stretches: Sequence[Piece], gap: bool = True) -> tuple[list[Piece], list[Piece]]:
    """Hold out about the last third, which stands to the rest as tomorrow's footage will.

    A table has no `gap` between the two, since its calibration must see every peak and every hour.
    """
    total = count(stretches)
    shares = 1 - np.cumsum([len(stretch) for stretch in stretches]) / max(total, 1)
    last = int(np.argmin(np.abs(shares - HELD_OUT_SHARE)))
    if 0.15 <= shares[last] <= 0.55:
        return list(stretches[: last + 1]), list(stretches[last + 1 :])
    cut = round(total * (1 - HELD_OUT_SHARE))
    return span(stretches, 0, cut - gap * min(total // 50, 100)), span(stretches, cut, total)


def set_aside(stretches: Sequence[Stretch]) -> Split:
    return Split(*divided(stretches))


def blocks(stretches: Sequence[Stretch], most: int, length: int) -> list[Stretch]:
    """All of the footage or, beyond `most` observations, evenly spread blocks of it."""
    total = count(stretches)
    if total <= most:
        return list(stretches)
    starts = np.linspace(0, total - length, most // length).astype(int).tolist()
    return [piece for start in starts for piece in span(stretches, start, start + length)]


def batches(stretches: Sequence[Stretch], size: int) -> Iterator[Stretch]:
    for stretch in stretches:
        yield from (stretch[start : start + size] for start in range(0, len(stretch), size))


def spread_sample(stretches: Sequence[Stretch], most: int) -> np.ndarray:
    return np.concatenate([np.asarray(piece) for piece in blocks(stretches, most, 1)])
