"""One worker in this process."""

from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from scusum.adaptation.learned import Learned
from scusum.adaptation.taught import Taught
from scusum.detection.event import Event
from scusum.monitor.workers.cluster import Order, Seen
from scusum.monitor.workers.worker import Worker, WorkerPlan
from scusum.sources.feed import Block
from scusum.sources.observations import Observation, Position


class LocalCluster:
    def __init__(self, plan: WorkerPlan, positions: Mapping[str, Position]) -> None:
        self.worker = Worker(plan, positions)
        self.caller = ThreadPoolExecutor(1)
        self.pending: Future[tuple[dict[str, Block], list[Future[None]]]] | None = None
        self.assessing: list[Future[None]] = []

    def request(self, orders: Mapping[str, Order]) -> None:
        self.pending = self.caller.submit(self.worker.begin, orders)

    def collect(self) -> dict[str, Block]:
        assert self.pending is not None
        blocks, self.assessing = self.pending.result()
        return blocks

    def settle(self) -> None:
        for task in self.assessing:
            task.result()

    def adopt(self, name: str, learned: Learned) -> None:
        self.caller.submit(self.worker.adopt, name, learned).result()

    def teach(self, name: str, lessons: Sequence[Taught]) -> None:
        self.caller.submit(self.worker.teach, name, lessons).result()

    def latest(self, names: Collection[str]) -> dict[str, Seen]:
        # It only reads, and so need not wait for the blocks under way.
        return self.worker.latest(names)

    def remembered(self, name: str, since: float) -> list[Observation]:
        return self.caller.submit(self.worker.remembered, name, since).result()

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]:
        return self.caller.submit(self.worker.alarm_files, alarm, starts, rate, kept).result()

    def close(self) -> None:
        self.caller.shutdown()
        self.worker.close()
