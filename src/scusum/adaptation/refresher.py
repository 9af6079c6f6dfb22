"""Running refreshes beside detection.

For recordings they run in threads, since the streams wait for them anyway. Beside live streams they run one at a time,
in a process of low priority, which ends with its refresh.
"""

import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, Future
from contextlib import ExitStack, suppress
from pathlib import Path

from scusum.adaptation.learned import Learned
from scusum.adaptation.refresh import Outcome, Refresh
from scusum.errors import ScusumError
from scusum.machine import core_count, worker_pool

# On a core that watching fills, this leaves a refresh about a tenth.
NICENESS = 10


class Refresher:
    def __init__(self, live: bool) -> None:
        self.live, self.resources, self.closed = live, ExitStack(), threading.Event()
        self.pool = self.resources.enter_context(worker_pool(1 if live else core_count()))
        self.process: subprocess.Popen[bytes] | None = None
        self.starting = threading.Lock()

    def submit(self, refresh: Refresh, folder: Path) -> Future[Learned | None]:
        """The result is saved in this folder before it is given."""

        def run() -> Learned | None:
            if (outcome := self._in_a_process(refresh) if self.live else refresh.run(self._go_on)) is None:
                return None
            learned, memory = outcome
            learned.save(folder, memory)
            # As a resumed run would have it.
            return Learned.load(folder)

        return self.pool.submit(run)

    def _go_on(self) -> None:
        if self.closed.is_set():
            raise CancelledError

    def _in_a_process(self, refresh: Refresh) -> Outcome:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
        with self.starting:
            self._go_on()
            self.process = process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=environment,
                # A group of its own spares it Ctrl-C. A session would also give it a full share of the cores.
                process_group=0,
            )
        with suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, process.pid, NICENESS)
        answer, errors = process.communicate(pickle.dumps(refresh))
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
            answer: Outcome | ScusumError = pickle.load(sys.stdin.buffer).run(go_on)
    except ScusumError as error:
        answer = error
    pickle.dump(answer, sys.stdout.buffer)


if __name__ == "__main__":
    _serve()
