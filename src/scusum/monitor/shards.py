"""Where the shards run. The loop asks for blocks, works on the previous ones, and then collects."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Protocol

from scusum.detection.rule import Event
from scusum.monitor.shard import Shard, ShardPlan
from scusum.sources.feed import Block
from scusum.sources.stream import Observation, Position


class ShardGoneError(Exception):
    """The run is stopping and a shard no longer answers. What was asked of it is left for a resume."""


class Shards(Protocol):
    def request(self, names: Sequence[str]) -> None: ...

    def collect(self) -> dict[str, Block]:
        """The requested blocks. Their times are known at once, so the next can be requested before `settle`."""

    def settle(self) -> None:
        """Wait until the collected observations have their weights."""

    def remembered(self, name: str, since: float) -> list[Observation]: ...

    def excerpt(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]: ...

    def close(self) -> None: ...


class LocalShards:
    """One shard in this process."""

    def __init__(self, plan: ShardPlan, positions: Mapping[str, Position]) -> None:
        self.shard = Shard(plan, positions)
        self.caller = ThreadPoolExecutor(1)
        self.pending: Future[tuple[dict[str, Block], list[Future[None]]]] | None = None
        self.weighing: list[Future[None]] = []

    def request(self, names: Sequence[str]) -> None:
        self.pending = self.caller.submit(self.shard.begin, names)

    def collect(self) -> dict[str, Block]:
        assert self.pending is not None
        blocks, self.weighing = self.pending.result()
        return blocks

    def settle(self) -> None:
        for task in self.weighing:
            task.result()

    def remembered(self, name: str, since: float) -> list[Observation]:
        return self.caller.submit(self.shard.remembered, name, since).result()

    def excerpt(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]:
        return self.caller.submit(self.shard.excerpt, alarm, starts, rate, kept).result()

    def close(self) -> None:
        self.caller.shutdown()
        self.shard.close()
