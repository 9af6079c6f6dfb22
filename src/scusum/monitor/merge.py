"""Putting the streams' blocks into one time order, however they were cut."""

import bisect
import math
from collections.abc import Mapping
from dataclasses import dataclass

from scusum.sources.feed import Block
from scusum.sources.observations import Item


@dataclass(frozen=True)
class StreamEnd:
    time: float


def _time(item: Item | StreamEnd) -> float:
    return round(item.time, 6)


class Merger:
    def __init__(self, lengths: Mapping[str, int], ordered: bool) -> None:
        """With a live source nothing is `ordered`: items go as they come, so that no camera waits for another."""
        self.held: dict[str, list[Item | StreamEnd]] = {name: [] for name in lengths}
        self.reached = dict.fromkeys(self.held, -math.inf)
        self.lengths, self.ordered = lengths, ordered

    def release(self, blocks: Mapping[str, Block]) -> dict[str, list[Item | StreamEnd]]:
        """Take these blocks in, and give out all that is earlier than anything still to come."""
        for name, (items, ended) in blocks.items():
            self.held[name] += items
            if items:
                self.reached[name] = _time(items[-1])
            if ended:
                self.held[name].append(StreamEnd(self.reached.pop(name)))
        horizon = min(self.reached.values(), default=math.inf) if self.ordered else math.inf
        released = {}
        for name, held in self.held.items():
            if cut := bisect.bisect_left(held, horizon, key=_time):
                released[name], held[:] = held[:cut], held[cut:]
        return released

    def wanted(self) -> list[str]:
        """The unfinished streams that are running low, or that the others are waiting for."""
        slowest = min(self.reached.values(), default=0.0)
        return [
            name for name, time in self.reached.items() if len(self.held[name]) < self.lengths[name] or time == slowest
        ]
