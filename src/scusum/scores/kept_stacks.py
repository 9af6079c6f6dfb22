"""Which 8-bit networks are called as one.

Packing a stack costs as much as calling its networks one by one. So networks that meet in a batch are stacked, and stay
so while that pays. The places of those that have no frames, or have been replaced, are padded.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from scusum.scores.quantized import QuantizedUNet

# Always as many, since oneDNN compiles a kernel for each shape.
STACKED = 8
# A call of a small network costs as much as this many frames. With more frames or weights, a stack gains nothing.
FRAMES_A_CALL, MOST_FRAMES, MOST_WEIGHTS = 3, 5, 150_000
# A stack is broken up once its networks have been called by themselves this many times in a row.
MOST_MISSES = 256


@dataclass(eq=False)
class _Kept:
    stack: QuantizedUNet | None
    misses: int = 0


# Each network's stack and its number there. Threads need no lock, as any stack that holds it gives the same bits.
_places = WeakKeyDictionary[QuantizedUNet, tuple[_Kept, int]]()


def _suits(network: QuantizedUNet) -> bool:
    """oneDNN's fast kernels may need groups of a multiple of four channels."""
    weights = [each.integers for each in network.layers]
    return sum(each.numel() for each in weights) <= MOST_WEIGHTS and not any(len(each) % 4 for each in weights)


def calls_for(rows: Mapping[QuantizedUNet, list[int]]) -> Iterator[tuple[QuantizedUNet, list[list[int]]]]:
    """From the rows of a batch that each network takes: what to call, with the rows for each network in it."""
    alone = dict(rows)
    few = [each for each, own in rows.items() if len(own) <= MOST_FRAMES] if _suits(next(iter(rows))) else []
    loose = [each for each in few if each not in _places or _places[each][0].stack is None]
    for end in range(STACKED, len(loose) + 1, STACKED):
        kept = _Kept(QuantizedUNet.stacked(*(members := loose[end - STACKED : end])))
        _places.update({each: (kept, number) for number, each in enumerate(members)})
    present: dict[_Kept, dict[int, QuantizedUNet]] = defaultdict(dict)
    for each in filter(_places.__contains__, few):
        kept, number = _places[each]
        present[kept][number] = each
    for kept, own in present.items():
        counts = [len(rows[each]) for each in own.values()]
        if (stack := kept.stack) and STACKED * max(counts) - sum(counts) <= FRAMES_A_CALL * (len(own) - 1):
            kept.misses = 0
            yield stack, [alone.pop(own[number]) if number in own else [] for number in range(STACKED)]
        else:
            kept.misses += len(own)
            if kept.misses >= MOST_MISSES:
                kept.stack = None
    yield from ((each, [own]) for each, own in alone.items())
