"""Where the few frames of many streams meet, to be scored in shared batches once a round.

Like work runs together here. In each camera's own thread it would find the processor's caches cold, and cost double.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar

from scusum.readings import Readings
from scusum.scores.gathering import Request, read_together, shared_batches

# If no round comes for this long, whoever waits starts the batches.
LONGEST_WAIT_SECONDS = 2.0
# Fewer jobs than this are not spread over threads, which would make their batches small.
JOBS_A_THREAD = 32
Result = TypeVar("Result")
Prepare = Callable[[], Request | None]
"""None stands for nothing to score."""


@dataclass(eq=False)
class _Job:
    prepare: Prepare
    conclude: Callable[[Readings], Any]
    future: Future[Any] = field(default_factory=Future)


def _attempt(call: Callable[..., Result], *arguments: Any) -> Result | Exception:
    try:
        return call(*arguments)
    except Exception as error:
        return error


def _conclude(jobs: dict[_Job, Readings | Exception]) -> None:
    outcomes = [own if isinstance(own, Exception) else _attempt(job.conclude, own) for job, own in jobs.items()]
    # Only now, since each thread that wakes would take the interpreter's lock at every call of NumPy.
    for job, outcome in zip(jobs, outcomes, strict=True):
        job.future.set_exception(outcome) if isinstance(outcome, Exception) else job.future.set_result(outcome)


def _score(requests: dict[_Job, Request]) -> None:
    _conclude(dict(zip(requests, read_together([*requests.values()]), strict=True)))


class Batcher:
    def __init__(self, pool: Executor, threads: int) -> None:
        self.pool, self.threads, self.lock = pool, threads, threading.Lock()
        self.waiting: list[_Job] = []

    def add(self, prepare: Prepare, conclude: Callable[[Readings], Result]) -> Future[Result]:
        """The future has what `conclude` makes of the readings, or this job's own failure and no other's."""
        with self.lock:
            self.waiting.append(job := _Job(prepare, conclude))
        return job.future

    def start(self) -> None:
        with self.lock:
            jobs, self.waiting = self.waiting, []
        size = max(-(-len(jobs) // self.threads), JOBS_A_THREAD)
        for first in range(0, len(jobs), size):
            self.pool.submit(self._run, jobs[first : first + size])

    def _run(self, jobs: list[_Job]) -> None:
        prepared = {job: _attempt(job.prepare) for job in jobs}
        requests = {job: own for job, own in prepared.items() if isinstance(own, Request)}
        _conclude({job: own or {} for job, own in prepared.items() if not isinstance(own, Request)})
        if isinstance(shares := _attempt(shared_batches, requests), Exception):
            # Someone waits for each of them.
            _conclude(dict.fromkeys(requests, shares))
            return
        batches = [{job: requests[job] for job in sharing} for sharing in shares]
        for batch in batches[1:]:
            self.pool.submit(_score, batch)
        for batch in batches[:1]:
            _score(batch)

    def result(self, prepare: Prepare, conclude: Callable[[Readings], Result]) -> Result:
        """For a live stream's own thread, which waits for the next round. It raises once the pool has shut down."""
        future = self.add(prepare, conclude)
        while True:
            with suppress(TimeoutError):
                future.exception(LONGEST_WAIT_SECONDS)
                break
            self.pool.submit(self.start)
        return future.result()

    def close(self) -> None:
        with self.lock:
            jobs, self.waiting = self.waiting, []
        _conclude(dict.fromkeys(jobs, RuntimeError("the worker has ended")))
