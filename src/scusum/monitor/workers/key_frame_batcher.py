"""One thread that scores the key frames of all idle cameras, a batch at a time.

Every call of torch hands the interpreter's lock to another thread. With hundreds of cameras, each scoring its own key
frames, that costs more than decoding them.
"""

import threading
import time
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from scusum.readings import Readings
from scusum.scores.gathering import FrameToScore, read_together

MOST_FRAMES = 32
# How long a key frame waits for others.
SECONDS_A_CAMERA, LONGEST_SECONDS = 0.001, 0.15


class KeyFrameBatcher:
    def __init__(self) -> None:
        self.patience = 0.0
        self.thread, self.lock = ThreadPoolExecutor(1), threading.Lock()
        self.turn = threading.Lock()
        """Held for any run of small calls on a key frame, so that those of two threads do not alternate."""
        self.waiting: list[tuple[FrameToScore, Future[Readings]]] = []

    def expect(self, cameras: int) -> None:
        self.patience = min(SECONDS_A_CAMERA * cameras, LONGEST_SECONDS)

    def read(self, requests: Sequence[FrameToScore]) -> list[Readings]:
        futures = [Future[Readings]() for _ in requests]
        with self.lock:
            if not self.waiting:
                self.thread.submit(self._read_waiting, time.monotonic() + self.patience)
            self.waiting += zip(requests, futures, strict=True)
        return [future.result() for future in futures]

    def _read_waiting(self, due: float) -> None:
        time.sleep(max(due - time.monotonic(), 0))
        with self.lock:
            waiting, self.waiting = self.waiting, []
        for first in range(0, len(waiting), MOST_FRAMES):
            requests, futures = zip(*waiting[first : first + MOST_FRAMES], strict=True)
            try:
                with self.turn:
                    readings = read_together(requests)
            except Exception as error:
                # Each camera's own thread reports it.
                for future in futures:
                    future.set_exception(error)
            else:
                for future, own in zip(futures, readings, strict=True):
                    future.set_result(own)

    def close(self) -> None:
        self.thread.shutdown()
