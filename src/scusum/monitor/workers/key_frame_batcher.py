"""One thread that scores the key frames of all idle cameras, a batch at a time.

Every call of torch hands the interpreter's lock to another thread. With hundreds of cameras, each scoring its own key
frames, that costs more than decoding them.
"""

import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor

from scusum.readings import Readings
from scusum.scores.gathering import Request, read_together, shared_batches

# How long a key frame waits for others.
SECONDS_A_CAMERA, LONGEST_SECONDS = 0.001, 0.15


class KeyFrameBatcher:
    def __init__(self) -> None:
        self.patience = 0.0
        self.thread, self.lock = ThreadPoolExecutor(1), threading.Lock()
        self.turn = threading.Lock()
        """Held for any run of small calls on a key frame, so that those of two threads do not alternate."""
        self.waiting: dict[Future[Readings], Request] = {}

    def expect(self, cameras: int) -> None:
        self.patience = min(SECONDS_A_CAMERA * cameras, LONGEST_SECONDS)

    def read(self, request: Request) -> Readings:
        future = Future[Readings]()
        with self.lock:
            if not self.waiting:
                self.thread.submit(self._read_waiting, time.monotonic() + self.patience)
            self.waiting[future] = request
        return future.result()

    def _read_waiting(self, due: float) -> None:
        time.sleep(max(due - time.monotonic(), 0))
        with self.lock:
            waiting, self.waiting = self.waiting, {}
        for futures in shared_batches(waiting):
            with self.turn:
                results = read_together([waiting[each] for each in futures])
            for future, own in zip(futures, results, strict=True):
                if isinstance(own, Exception):
                    # The camera's own thread reports it.
                    future.set_exception(own)
                else:
                    future.set_result(own)

    def close(self) -> None:
        self.thread.shutdown()
