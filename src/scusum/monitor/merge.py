"""Putting the streams' blocks into one time order, however they were cut."""

import bisect
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from scusum.monitor.workers.interface import Order
from scusum.sources.feed import Block, Source
from scusum.sources.observations import Item, Observation

# Observations in a round, over all streams. Memory bounds a light round; a heavy one should take only seconds, since
# progress and stopping wait for it.
LIGHT_ROUND, MIDDLE_ROUND, HEAVY_ROUND = 8192, 2048, 256
PIXELS_A_ROUND = 10**9
SHORTEST_BLOCK, IDLE_BLOCK, LONGEST_BLOCK = 8, 16, 256


def block_length(source: Source, streams: int) -> int:
    """How many items of a stream are taken at a time, among so many streams."""
    if source.idle:
        # Its reader hears of its statistics only between blocks.
        return IDLE_BLOCK
    by_pixels = min(max(round(PIXELS_A_ROUND / (source.pixels or PIXELS_A_ROUND)), HEAVY_ROUND), MIDDLE_ROUND)
    return min(max((LIGHT_ROUND if source.light_observations else by_pixels) // streams, SHORTEST_BLOCK), LONGEST_BLOCK)


@dataclass(frozen=True)
class StreamEnd:
    time: float


def moment_of(item: Item | StreamEnd) -> float:
    return round(item.time, 6)


@dataclass
class Lane:
    """One stream's items on their way."""

    length: int
    index: int
    """The last so far."""
    limit: float = math.inf
    reached: float = -math.inf
    held: list[Item | StreamEnd] = field(default_factory=list)


class Merger:
    def __init__(self, ordered: bool) -> None:
        """With a live source nothing is `ordered`: items go as they come, so that no camera waits for another."""
        self.ordered, self.lanes = ordered, dict[str, Lane]()

    def release(self, blocks: Mapping[str, Block]) -> dict[str, list[Item | StreamEnd]]:
        """Take these blocks in, and give out all that is earlier than anything still to come."""
        for name, (items, ended) in blocks.items():
            if (lane := self.lanes.get(name)) is None:
                # It had ended before this process began, and its worker was only to draw its alarms.
                continue
            lane.held += items
            if items:
                lane.reached = moment_of(items[-1])
            if last := next((item for item in reversed(items) if isinstance(item, Observation)), None):
                lane.index = last.index
            if ended:
                lane.held.append(StreamEnd(round(lane.reached, 6)))
                lane.reached = math.inf
            elif last and last.index + 1 >= lane.limit:
                # A block that reaches its limit holds all of its last moment.
                lane.reached += 1e-7
        horizon = self.slowest if self.ordered else math.inf
        released = {}
        for name, lane in self.lanes.items():
            if (cut := bisect.bisect_left(lane.held, horizon, key=moment_of)) or name in blocks:
                released[name], lane.held[:] = lane.held[:cut], lane.held[cut:]
        return released

    @property
    def slowest(self) -> float:
        """It is infinite once every stream has ended."""
        return min((lane.reached for lane in self.lanes.values()), default=math.inf)

    def orders(self, order_for: Callable[[str, int], Order]) -> dict[str, Order]:
        """For the unfinished streams that are running low, or that the others wait for, and that may go on."""
        slowest, orders = self.slowest, {}
        for name, lane in self.lanes.items():
            wanted = lane.reached < math.inf and (len(lane.held) < lane.length or lane.reached == slowest)
            if wanted and lane.index + 1 < (order := order_for(name, lane.length)).limit:
                orders[name], lane.limit = order, order.limit
        return orders
