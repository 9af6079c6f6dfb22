"""Carrying a live run through a full disk.

A file of padding holds some room. When a write fails it is deleted, so that events and the state can still be saved,
and all else waits until the padding fits again.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from scusum.storage import WriteError, write_bytes

RESERVE, LEAST_RESERVE, RESERVE_A_STREAM = ".reserve", 4 << 20, 64 << 10
RETRY_SECONDS = 5.0


class DiskSpace:
    def __init__(self, folder: Path, streams: int, live: bool, warn: Callable[[str], None]) -> None:
        """A run on recordings loses nothing by ending, so there a failure is raised."""
        self.path, self.live, self.warn = folder / RESERVE, live, warn
        self.size, self.full, self.next_try = LEAST_RESERVE + RESERVE_A_STREAM * streams, False, 0.0

    def release(self) -> None:
        with suppress(OSError):
            self.path.unlink()

    @contextmanager
    def tolerating(self) -> Iterator[None]:
        try:
            yield
        except WriteError as error:
            if not self.live:
                raise
            self.release()
            if not self.full:
                self.warn(
                    f"{error.path}: cannot be written: {error.cause}. Watching goes on, but without the trace, "
                    "pictures and learning until there is room. Free some space, or lower keep.size."
                )
            self.full, self.next_try = True, time.monotonic() + RETRY_SECONDS

    def reserve(self) -> None:
        if not self.live or time.monotonic() < self.next_try or self.path.exists():
            return
        with self.tolerating():
            # Twice the size at first, so that there is some room beside it.
            write_bytes(self.path, bytes(2 * self.size))
            with suppress(OSError), self.path.open("r+b") as file:
                file.truncate(self.size)
            if self.full:
                self.warn("There is room on the disk again, and everything is being recorded.")
            self.full = False
