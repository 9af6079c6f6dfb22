"""Putting the streams' blocks into one time order, however they were cut."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from scusum.monitor.workers.cluster import Order
from scusum.sources.feed import Block
from scusum.sources.observations import Item, Observation


@dataclass(frozen=True)
class StreamEnd:
    time: float


def _time(item: Item | StreamEnd) -> float:
    return round(item.time, 6)


class Merger:
    def __init__(self, lengths: Mapping[str, int], ordered: bool, indices: Mapping[str, int]) -> None:
        """With a live source nothing is `ordered`: items go as they come, so that no camera waits for another.

        `indices` holds each stream's last index so far.
        """
        self.indices, self.limits = dict(indices), dict.fromkeys(lengths, math.inf)
        self.held: dict[str, list[Item | StreamEnd]] = {name: [] for name in lengths}
        self.reached = dict.fromkeys(self.held, -math.inf)
        self.lengths, self.ordered = lengths, ordered

    def release(self, blocks: Mapping[str, Block]) -> dict[str, list[Item | StreamEnd]]:
        """Take these blocks in, and give out all that is earlier than anything still to come."""
        for name, (items, ended) in blocks.items():
            self.held[name] += items
            if items:
                self.reached[name] = _time(items[-1])
            if last := next((item for item in reversed(items) if isinstance(item, Observation)), None):
                self.indices[name] = last.index
            if ended:
                self.held[name].append(StreamEnd(round(self.reached.pop(name), 6)))
            elif last and last.index + 1 >= self.limits[name]:
                # A block that reaches its limit holds all of its last moment.
                self.reached[name] += 1e-7
        horizon = min(self.reached.values(), default=math.inf) if self.ordered else math.inf
        released = {}
        for name, held in self.held.items():
            if cut := bisect.bisect_left(held, horizon, key=_time):
                released[name], held[:] = held[:cut], held[cut:]
        return released

    def orders(self, order_for: Callable[[str], Order]) -> dict[str, Order]:
        """For the unfinished streams that are running low, or that the others wait for, and that may go on."""
        slowest, orders = min(self.reached.values(), default=0.0), {}
        for name, time in self.reached.items():
            wanted = len(self.held[name]) < self.lengths[name] or time == slowest
            if wanted and self.indices[name] + 1 < (order := order_for(name)).limit:
                orders[name], self.limits[name] = order, order.limit
        return orders
