"""Running refreshes, lessons and the training of new streams beside detection.

For recordings they run in threads, since the streams wait for them anyway. Beside live streams they run one at a time,
in a process of low priority, which ends when no job is waiting.
"""

import os
import pickle
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, redirect_stdout, suppress
from typing import Any, Protocol, TypeVar

from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.machine import core_count
from scusum.processes import start_module
from scusum.scores.worker_pool import worker_pool

# On a core that watching fills, this leaves a refresh about a tenth.
NICENESS = 10
EXIT_SECONDS = 5.0
Outcome = TypeVar("Outcome", covariant=True)
Kept = TypeVar("Kept")


class Job(Protocol[Outcome]):
    def run(self, go_on: Callable[[], None]) -> Outcome:
        """It calls `go_on` often, which raises once the outcome is no longer wanted."""


def _too_slow(seconds: float) -> ScusumError:
    return ScusumError(
        f"it took over {describe_seconds(seconds)}. Give the machine less to do, or raise adapt.give_up_after."
    )


class _JobProcess:
    """Starting one costs half as much as a refresh, so it takes all the jobs that are waiting."""

    def __init__(self, niceness: int) -> None:
        self.errors = tempfile.TemporaryFile()  # noqa: SIM115
        self.process = start_module(
            __name__, niceness, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self.errors
        )

    def run(self, job: Job[Outcome], seconds: float | None) -> Outcome | ScusumError:
        """The job's own error is returned. One that is raised has ended the process."""
        process, began = self.process, time.monotonic()
        assert process.stdin and process.stdout
        timer = threading.Timer(min(seconds or threading.TIMEOUT_MAX, threading.TIMEOUT_MAX), process.kill)
        timer.daemon = True
        timer.start()
        try:
            process.stdin.write(pickle.dumps(job))
            process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with suppress(subprocess.TimeoutExpired):
                process.wait(EXIT_SECONDS)
            if seconds and time.monotonic() - began >= seconds:
                raise _too_slow(seconds) from None
            self.errors.seek(0)
            said = self.errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            cause = said or f"status {process.returncode}"
            raise ScusumError(f"its process ended ({cause}). Check the free memory.") from None
        finally:
            timer.cancel()

    def close(self) -> None:
        with suppress(OSError), self.errors, self.process:
            self.process.kill()


class Refresher:
    def __init__(self, live: bool, niceness: int = NICENESS) -> None:
        self.niceness = niceness
        self.live, self.resources, self.closed = live, ExitStack(), threading.Event()
        self.pool = self.resources.enter_context(worker_pool(1 if live else core_count()))
        self.child: _JobProcess | None = None
        self.waiting: set[Future[Any]] = set()
        self.starting = threading.Lock()

    def submit(self, job: Job[Outcome], keep: Callable[[Outcome], Kept], seconds: float | None = None) -> Future[Kept]:
        """`keep` saves the outcome, in this process. A job is given up once it has run for so many `seconds`."""
        with self.starting:
            future = self.pool.submit(lambda: keep((self._in_a_process if self.live else self._here)(job, seconds)))
            self.waiting.add(future)
        future.add_done_callback(self._done)
        return future

    def _done(self, future: Future[Any]) -> None:
        with self.starting:
            self.waiting.discard(future)
            if not self.waiting:
                self._end_child()

    def _end_child(self) -> None:
        if self.child:
            self.child.close()
        self.child = None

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
            self.child = child = self.child or _JobProcess(self.niceness)
        try:
            outcome = child.run(job, seconds)
        except Exception:
            with self.starting:
                self._end_child()
            raise
        if isinstance(outcome, ScusumError):
            raise outcome
        return outcome

    def close(self) -> None:
        with self.starting:
            self.closed.set()
            if self.child:
                self.child.process.kill()
        self.resources.close()


def _serve() -> None:
    parent = os.getppid()

    def go_on() -> None:
        if os.getppid() != parent:
            sys.exit(1)

    # Standard output carries the answers.
    with worker_pool(1), open(sys.stdin.fileno(), "rb") as jobs:
        while jobs.peek(1):
            try:
                with redirect_stdout(sys.stderr):
                    answer = pickle.load(jobs).run(go_on)
            except ScusumError as error:
                answer = error
            sys.stdout.buffer.write(pickle.dumps(answer))
            sys.stdout.buffer.flush()


if __name__ == "__main__":
    _serve()
