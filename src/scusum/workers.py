"""Sharing the cores between decoding and networks."""

import ctypes
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def reading_pool() -> Iterator[tuple[ThreadPoolExecutor, Callable[[], None]]]:
    """Threads for long reads, and a call for those to make often: it ends them once Ctrl-C has ended the caller."""
    pool, abandoned = ThreadPoolExecutor(core_count()), threading.Event()

    def go_on() -> None:
        if abandoned.is_set():
            raise CancelledError

    try:
        yield pool, go_on
    finally:
        abandoned.set()
        pool.shutdown(cancel_futures=True)


def _keep_freed_memory() -> None:
    """glibc would hand each batch's arrays back to the system, and fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 128 << 20)):
            ctypes.CDLL(None).mallopt(parameter, size)


@contextmanager
def worker_pool(threads: int) -> Iterator[ThreadPoolExecutor]:
    """One thread a core, each running whole tasks.

    Small networks split badly across cores, and the libraries' own thread pools would spin against the decoders.
    """
    import cv2
    import torch

    _keep_freed_memory()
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
