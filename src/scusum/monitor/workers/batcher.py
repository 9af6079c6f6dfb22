"""Where the few frames of many streams meet, to be scored in shared batches once a round."""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, wait
from typing import Any, TypeVar

from scusum.readings import Readings
from scusum.scores.gathering import Request, read_together, shared_batches

# If no round comes for this long, whoever waits starts the batches.
LONGEST_WAIT_SECONDS = 2.0
Result = TypeVar("Result")
_Jobs = dict[Future[Any], tuple[Request, Callable[[Readings], Any]]]


def _score(jobs: _Jobs) -> None:
    outcomes: list[Any] = []
    for (_, conclude), readings in zip(jobs.values(), read_together([own for own, _ in jobs.values()]), strict=True):
        try:
            outcomes.append(readings if isinstance(readings, Exception) else conclude(readings))
        except Exception as error:
            outcomes.append(error)
    # Only now, since each thread that wakes would take the interpreter's lock at every call of NumPy.
    for future, outcome in zip(jobs, outcomes, strict=True):
        future.set_exception(outcome) if isinstance(outcome, Exception) else future.set_result(outcome)


class Batcher:
    def __init__(self, pool: Executor) -> None:
        self.pool, self.lock = pool, threading.Lock()
        self.waiting: _Jobs = {}

    def add(self, request: Request, conclude: Callable[[Readings], Result]) -> Future[Result]:
        """The future has what `conclude` makes of the readings, or this request's own failure and no other's."""
        with self.lock:
            self.waiting[future := Future[Result]()] = request, conclude
        return future

    def start(self) -> None:
        with self.lock:
            waiting, self.waiting = self.waiting, {}
        for futures in shared_batches({future: request for future, (request, _) in waiting.items()}):
            self.pool.submit(_score, {each: waiting[each] for each in futures})

    def result(self, request: Request, conclude: Callable[[Readings], Result]) -> Result:
        """For a live stream's own thread, which waits for the next round."""
        future = self.add(request, conclude)
        while not wait([future], LONGEST_WAIT_SECONDS).done:
            self.start()
        return future.result()

    def close(self) -> None:
        with self.lock:
            waiting, self.waiting = self.waiting, {}
        for future in waiting:
            future.set_exception(RuntimeError("the worker has ended"))
