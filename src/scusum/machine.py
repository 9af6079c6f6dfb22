"""What the work may use of the machine: cores, memory and open files."""

import ctypes
import os
import platform
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager

from scusum.errors import ScusumError

SPARE_FILES = 64
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# GNU's OpenMP counts turns, 300,000 unless told. Intel's and LLVM's count milliseconds, 200 unless told.
_BRIEF_SPIN = {"GOMP_SPINCOUNT": "10000", "KMP_BLOCKTIME": "1"}


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def let_waiting_threads_sleep() -> None:
    """OpenMP's threads spin between operations, on cores that the thread they wait for needs when others are busy.

    A brief spin is kept, since never spinning is slower on an idle machine. Call this before torch is imported.
    """
    if not os.environ.keys() & {"OMP_WAIT_POLICY", *_BRIEF_SPIN}:
        os.environ.update(_BRIEF_SPIN)


def allow_open_streams(count: int) -> None:
    """Each holds a file or a socket, and the usual soft limit is 1,024."""
    if os.name != "posix":
        return
    import resource

    needed, (soft, hard) = count + SPARE_FILES, resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < needed:
        raise ScusumError(
            f"streams: {count:,} of them need {needed:,} open files, and the system allows this process {hard:,}. "
            "Raise the limit (ulimit -n, or LimitNOFILE in a systemd unit), or split the site."
        )
    # Twice as many where that is allowed: some cameras take two sockets.
    if 0 <= soft < (wanted := 2 * needed if hard < 0 else min(2 * needed, hard)):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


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


def keep_freed_memory() -> None:
    """glibc would hand each batch's arrays back to the system, and fault them in again for the next."""
    if platform.libc_ver()[0] == "glibc":
        for parameter, size in ((_M_MMAP_THRESHOLD, 32 << 20), (_M_TRIM_THRESHOLD, 128 << 20)):
            ctypes.CDLL(None).mallopt(parameter, size)


def return_freed_memory() -> None:
    """Every thread's heap would otherwise stay as large as it has ever been, which adds up over weeks."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)
