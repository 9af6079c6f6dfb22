"""Dropping a run's oldest traces and alarm pictures. Events are never dropped."""

import shutil
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from scusum.runs.folder import ALARMS, trace_part
from scusum.runs.writer import RunWriter

# The trace is cut into parts of this share of the time and of the size, so that it can be dropped a part at a time.
PART_SHARE = 1 / 8


class Retention:
    def __init__(self, writer: RunWriter, seconds: float, size: float) -> None:
        self.writer, self.seconds, self.size = writer, seconds, size
        self.sizes: dict[Path, int] = {}
        self.changed: dict[Path, int] = {}

    def _size(self, path: Path) -> int:
        """An alarm's folder gets its footage later than its pictures."""
        with suppress(OSError):
            if self.changed.get(path) != (changed := path.stat().st_mtime_ns) or path not in self.sizes:
                self.changed[path] = changed
                self.sizes[path] = sum(each.stat().st_size for each in (path.iterdir() if path.is_dir() else [path]))
        return self.sizes.get(path, 0)

    def apply(self, now: float, alarm_times: Sequence[float]) -> None:
        """Only right after a commit. Times are the run's own."""
        writer = self.writer
        if now - writer.state.part_start > PART_SHARE * self.seconds or writer.trace_bytes > PART_SHARE * self.size:
            writer.begin_trace_part(now)
        state = writer.state
        kept = [(end, trace_part(writer.folder, number), number) for number, end in state.part_ends.items()]
        for path in (writer.folder / ALARMS).glob("[0-9]*"):
            if path.name.isdecimal() and int(path.name) <= len(alarm_times):
                kept.append((alarm_times[int(path.name) - 1], path, 0))
        total = writer.trace_bytes + sum(self._size(path) for _, path, _ in kept)
        for time, path, part in sorted(kept):
            if total <= self.size and now - time <= self.seconds:
                break
            total -= self.sizes.pop(path, 0)
            self.changed.pop(path, None)
            if part:
                path.unlink(missing_ok=True)
                state.trace_start = state.part_ends.pop(part)
            else:
                shutil.rmtree(path, ignore_errors=True)
