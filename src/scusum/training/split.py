"""Setting footage aside: whole recordings or one long block, since neighbouring frames are nearly copies."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from scusum.training.cache import Segment

Stretch = Segment | np.ndarray
HELD_OUT_SHARE = 1 / 3


@dataclass(frozen=True)
class Split:
    training: list[Stretch]
    holdout: list[Stretch]


def count(stretches: Sequence[Stretch]) -> int:
    return sum(map(len, stretches))


def span(stretches: Sequence[Stretch], start: int, stop: int) -> list[Stretch]:
    """The observations from `start` to `stop` of the stretches laid end to end."""
    pieces = []
    for stretch in stretches:
        if start < len(stretch) and stop > 0:
            pieces.append(stretch[max(start, 0) : stop])
        start, stop = start - len(stretch), stop - len(stretch)
    return pieces


def set_aside(stretches: Sequence[Stretch]) -> Split:
    """Hold out about the last third, which stands to the rest as tomorrow's footage will."""
    total = count(stretches)
    shares = 1 - np.cumsum([len(stretch) for stretch in stretches]) / max(total, 1)
    last = int(np.argmin(np.abs(shares - HELD_OUT_SHARE)))
    if 0.15 <= shares[last] <= 0.55:
        return Split(list(stretches[: last + 1]), list(stretches[last + 1 :]))
    cut = round(total * (1 - HELD_OUT_SHARE))
    return Split(span(stretches, 0, cut - min(total // 50, 100)), span(stretches, cut, total))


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
