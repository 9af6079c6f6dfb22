"""Running refreshes, lessons and the training of new streams beside detection.

For recordings they run in threads, since the streams wait for them anyway. Beside live streams they run one at a time,
in a process of low priority, which ends with its job.
"""

import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, redirect_stdout
from typing import Protocol, TypeVar

from scusum.durations import describe_seconds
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


def _too_slow(seconds: float) -> ScusumError:
    return ScusumError(
        f"it took over {describe_seconds(seconds)}. Give the machine less to do, or raise adapt.give_up_after."
    )


class Refresher:
    def __init__(self, live: bool, niceness: int = NICENESS) -> None:
        self.niceness = niceness
        self.live, self.resources, self.closed = live, ExitStack(), threading.Event()
        self.pool = self.resources.enter_context(worker_pool(1 if live else core_count()))
        self.process: subprocess.Popen[bytes] | None = None
        self.starting = threading.Lock()

    def submit(self, job: Job[Outcome], keep: Callable[[Outcome], Kept], seconds: float | None = None) -> Future[Kept]:
        """`keep` saves the outcome, in this process. A job is given up once it has run for so many `seconds`."""
        return self.pool.submit(lambda: keep((self._in_a_process if self.live else self._here)(job, seconds)))

    def _here(self, job: Job[Outcome], seconds: float | None) -> Outcome:
        began = time.monotonic()

        def go_on() -> None:
            if self.closed.is_set():
                raise CancelledError
            if seconds and time.monotonic() - began > seconds:
                raise _too_slow(seconds)

        return job.run(go_on)

    def _in_a_process(self, job: Job[Outcome], seconds: float | None) -> Outcome:
        with self.starting:
            if self.closed.is_set():
                raise CancelledError
            pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
            self.process = process = start_module(__name__, self.niceness, **pipes)
        try:
            answer, errors = process.communicate(pickle.dumps(job), seconds)
        except subprocess.TimeoutExpired as error:
            process.kill()
            process.communicate()
            raise _too_slow(error.timeout) from None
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
        # Standard output carries the answer.
        with worker_pool(1), redirect_stdout(sys.stderr):
            answer = pickle.load(sys.stdin.buffer).run(go_on)
    except ScusumError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
