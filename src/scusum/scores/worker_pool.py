"""The threads in which networks run."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import cv2
import torch

from scusum.machine import keep_freed_memory


@contextmanager
def worker_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """One thread a core, each running whole tasks.

    Small networks split badly across cores, and the libraries' own thread pools would spin against the decoders.
    """

    keep_freed_memory()
    before = torch.get_num_threads(), cv2.getNumThreads()
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    pool = ThreadPoolExecutor(threads)
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(before[0])
        cv2.setNumThreads(before[1])
