"""Streams with their decoders and networks. Footage goes in, and only evidence comes out."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing, contextmanager
from traceback import format_exc
from typing import Any
from weakref import WeakValueDictionary

from scusum import fallbacks
from scusum.machine import allow_open_streams
from scusum.monitor.workers.assessor import Assessor, Waiting
from scusum.monitor.workers.batcher import Batcher
from scusum.monitor.workers.drawing import seen
from scusum.monitor.workers.interface import Assignment, Order, Round
from scusum.monitor.workers.stream_work import StreamWork
from scusum.scores.device import choose_device
from scusum.scores.scorer import Scorer
from scusum.scores.worker_pool import worker_pool

MOST_DECODER_THREADS = 16


class Worker:
    def __init__(self, threads: int, device: str | None = None) -> None:
        """A `device` takes the place of the site's."""
        self.threads, self.device, self.resources = threads, device, ExitStack()
        self.pool = self.resources.enter_context(worker_pool(threads))
        self.batcher = self.resources.enter_context(closing(Batcher(self.pool, threads)))
        self.streams: dict[str, StreamWork] = {}
        self.failures: dict[str, Exception] = {}
        self.assessors = WeakValueDictionary[object, Assessor]()
        self.first_scorers: dict[object, Scorer] = {}

    @contextmanager
    def _blaming(self, *names: str) -> Iterator[None]:
        """Whatever goes wrong with some streams must not end the watch on the others."""
        try:
            yield
        except Exception as error:
            error.add_note(format_exc())
            self.failures |= dict.fromkeys(names, error)

    def _shared_assessor(self, own: Assignment) -> Assessor:
        if (assessor := self.assessors.get(key := (own.fit_key, own.scoring, own.device))) is None:
            normal = own.models[own.hypotheses.normal]
            # Scorers of one kind come from one, and so share its noise.
            if (kind := (normal.card.architecture.shape, own.scoring, own.device)) not in self.first_scorers:
                device = choose_device(self.device or own.device)
                self.first_scorers[kind] = Scorer({own.hypotheses.normal: normal.network}, own.scoring, device)
            scorer = Assessor(own.hypotheses, self.first_scorers[kind]).scorer_with(own.models)
            assessor = self.assessors[key] = Assessor(own.hypotheses, scorer)
        return assessor

    def assign(self, assignments: Sequence[Assignment]) -> None:
        count = len(self.streams.keys() | {each.name for each in assignments})
        for own in assignments:
            with self._blaming(own.name):
                if own.name in self.streams:
                    self.streams[own.name].equip(own, self._shared_assessor(own))
                else:
                    allow_open_streams(count)
                    self.streams[own.name] = StreamWork(own, self._shared_assessor(own), self.pool, self.batcher)

    def remove(self, name: str) -> None:
        self.failures.pop(name, None)
        if work := self.streams.pop(name, None):
            work.close()

    def advance(self, orders: Mapping[str, Order], settle: bool) -> Round:
        """The next block of each of these streams. Only the sampled observations keep their values."""
        # A decoder's threads wait for each other's frames, so it takes several to fill each core that is left over.
        spare = -(-self.threads // max(len(self.streams), 1))
        for name in [each for each in orders if each not in self.failures]:
            with self._blaming(name):
                self.streams[name].read_ahead(orders[name], min(4 * spare, MOST_DECODER_THREADS) if spare > 1 else 1)
        blocks, tasks = {}, list[tuple[Assessor, Future[None]]]()
        waiting, names = defaultdict[Assessor, list[Waiting]](list), defaultdict[Assessor, list[str]](list)
        for name in [each for each in orders if each not in self.failures]:
            with self._blaming(name):
                blocks[name], fresh = (work := self.streams[name]).take(orders[name])
                (own := waiting[work.assessor]).extend(fresh)
                # Full batches start at once, while other streams are still being decoded.
                while len(own) >= (size := work.assessor.scorer.batch_size):
                    tasks.append((work.assessor, work.assessor.assess(own[:size], self.batcher)))
                    self.batcher.start()
                    del own[:size]
                names[work.assessor].append(name)
        for assessor, rest in waiting.items():
            with self._blaming(*names[assessor]):
                tasks += [(assessor, assessor.assess(rest, self.batcher))] if rest else []
        self.batcher.start()
        for assessor, task in tasks if settle else ():
            with self._blaming(*names[assessor]):
                task.result()
        failures = {name: self.failures[name] for name in orders if name in self.failures}
        for name in failures:
            self.remove(name)
            blocks.pop(name, None)
        behind = {name for name in blocks if self.streams[name].behind}
        return Round(blocks, failures, [] if settle else [task for _, task in tasks], behind)

    def latest(self, names: Collection[str]) -> dict[str, bytes | dict[str, float] | None]:
        """Each stream's last picture as a JPEG, or its sensors' last values."""
        return {name: seen(own.last, own.source.preprocessing) for name in names if (own := self.streams.get(name))}

    def ask(self, name: str, method: str, *arguments: Any) -> Any:
        return getattr(self.streams[name], method)(*arguments)

    def answer(self, method: str, *arguments: Any) -> tuple[Any, list[str]]:
        """For a caller in another process: the result or the error, and the fallbacks that this one has met."""
        try:
            result = getattr(self, method)(*arguments)
        except Exception as error:
            error.add_note(format_exc())
            result = error
        return result, [*fallbacks.said]

    def close(self) -> None:
        waits = [work.close() for work in self.streams.values()]
        self.resources.close()
        for wait in waits:
            wait()


def unpacked(answer: tuple[Any, list[str]]) -> Any:
    """The caller's side of `Worker.answer`."""
    for text in answer[1]:
        fallbacks.say_once(text)
    if isinstance(answer[0], Exception):
        raise answer[0]
    return answer[0]
