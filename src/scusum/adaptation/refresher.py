"""Running refreshes and lessons beside detection.

For recordings they run in threads, since the streams wait for them anyway. Beside live streams they run one at a time,
in a process of low priority, which ends with its refresh.
"""

import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack
from typing import Protocol, TypeVar

from scusum.errors import ScusumError
from scusum.machine import core_count, worker_pool
from scusum.processes import start_module

# On a core that watching fills, this leaves a refresh about a tenth.
NICENESS = 10
Outcome = TypeVar("Outcome", covariant=True)
Kept = TypeVar("Kept")


class Job(Protocol[Outcome]):
    def run(self, go_on: Callable[[], None]) -> Outcome:
        """It calls `go_on` often, which raises once the outcome is no longer wanted."""


class Refresher:
    def __init__(self, live: bool, niceness: int = NICENESS) -> None:
        self.niceness = niceness
        self.live, self.resources, self.closed = live, ExitStack(), threading.Event()
        self.pool = self.resources.enter_context(worker_pool(1 if live else core_count()))
        self.process: subprocess.Popen[bytes] | None = None
        self.starting = threading.Lock()

    def submit(self, job: Job[Outcome], keep: Callable[[Outcome], Kept]) -> Future[Kept]:
        """`keep` saves the outcome, in this process."""
        return self.pool.submit(lambda: keep(self._in_a_process(job) if self.live else job.run(self._go_on)))

    def _go_on(self) -> None:
        if self.closed.is_set():
            raise CancelledError

    def _in_a_process(self, job: Job[Outcome]) -> Outcome:
        with self.starting:
            self._go_on()
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self.process = process = start_module(__name__, self.niceness, **pipes)
        answer, errors = process.communicate(pickle.dumps(job))
        if process.returncode:
            cause = errors.decode(errors="replace").strip().rpartition("\n")[2] or f"status {process.returncode}"
            raise ScusumError(f"its process ended ({cause}). Check the free memory.")
        if isinstance(outcome := pickle.loads(answer), ScusumError):
            raise outcome
        return outcome

    def close(self) -> None:
        with self.starting:
            self.closed.set()
            if self.process:
                self.process.kill()
        self.resources.close()


def _serve() -> None:
    parent = os.getppid()

    def go_on() -> None:
        if os.getppid() != parent:
            sys.exit(1)

    try:
        with worker_pool(1):
            answer = pickle.load(sys.stdin.buffer).run(go_on)
    except ScusumError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
