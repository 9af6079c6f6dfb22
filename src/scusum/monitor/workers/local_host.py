"""Workers on this machine: one in this process, or several in processes of their own, each with its own lock."""

import os
import signal
import socket
import sys
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, suppress
from typing import Any, Literal

from scusum.machine import core_count
from scusum.monitor.workers.interface import Assignment, Link, WorkerLostError
from scusum.monitor.workers.worker import Worker, unpacked
from scusum.processes import receive, send, start_module

# A process takes seconds to start and some hundred MB. So there are two from this many live streams on, and a further
# one for so many more, or for so many observations of recordings that are mostly Python to read.
FEW_CAMERAS, CAMERAS_A_WORKER, OBSERVATIONS_A_WORKER = 8, 50, 50_000
# Each has a context of its own on the GPU.
MOST_ON_A_GPU = 4


class _InThisProcess:
    remote = False

    def __init__(self, threads: int) -> None:
        self.worker, self.caller = Worker(threads), ThreadPoolExecutor(1)

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        return self.caller.submit(getattr(self.worker, method), *arguments)

    def close(self) -> None:
        self.caller.shutdown()
        self.worker.close()


class _InAProcess:
    """Needs POSIX. The child ends when its parent does, however that ends."""

    remote = True

    def __init__(self, threads: int) -> None:
        self.connection, theirs = socket.socketpair()
        with theirs:
            self.process = start_module(__name__, stdin=theirs.fileno())
        self.caller = ThreadPoolExecutor(1)
        self.caller.submit(send, self.connection, threads)

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        return self.caller.submit(self._call, method, *arguments)

    def _call(self, *message: Any) -> Any:
        try:
            send(self.connection, message)
            answer = receive(self.connection)
        except ConnectionError:
            raise WorkerLostError(f"its process ended with status {self.process.wait()}") from None
        return unpacked(answer)

    def close(self) -> None:
        self.process.kill()
        self.caller.shutdown(cancel_futures=True)
        self.process.wait()
        self.connection.close()


class LocalHost:
    def __init__(self, workers: int | Literal["auto"] = "auto", on_gpu: bool = False) -> None:
        self.workers, self.most = workers, min(core_count(), MOST_ON_A_GPU) if on_gpu else core_count()

    def count(self, assignments: Collection[Assignment]) -> int:
        if os.name != "posix":
            return 1
        if self.workers != "auto":
            return self.workers
        live = sum(each.source.live for each in assignments)
        for_cameras = 2 + (live - FEW_CAMERAS) // CAMERAS_A_WORKER if live >= FEW_CAMERAS else 0
        for_recordings = sum(each.source.light_observations for each in assignments) // OBSERVATIONS_A_WORKER
        return max(min(for_cameras + for_recordings, self.most), 1)

    def start(self, number: int, count: int) -> Link:
        return _InThisProcess(core_count()) if count == 1 else _InAProcess(-(-core_count() // count))

    def close(self) -> None:
        """Nothing outlasts the workers."""


def _serve() -> None:
    # A service manager sends these to every process of the service, and the parent still wants its last blocks.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.SIG_IGN)
    with (
        socket.socket(fileno=sys.stdin.fileno()) as connection,
        suppress(ConnectionError),
        closing(Worker(receive(connection))) as worker,
    ):
        while True:
            send(connection, worker.answer(*receive(connection)))


if __name__ == "__main__":
    _serve()
