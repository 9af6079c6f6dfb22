"""Dropping a run's oldest traces and alarm pictures. Events are never dropped."""

import math
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path

from scusum.runs.folder import ALARMS, ROUTINE, Number, routine_number, trace_part
from scusum.runs.writer import RunWriter
from scusum.site.schema import Keep

# The trace is cut into parts of this share of the time and of the size, so that it can be dropped a part at a time.
PART_SHARE = 1 / 8


class Retention:
    def __init__(self, writer: RunWriter) -> None:
        self.writer = writer
        self.sizes: dict[Path, int] = {}
        self.changed: dict[Path, int] = {}

    def _size(self, path: Path) -> int:
        """An alarm's folder gets its footage later than its pictures."""
        with suppress(OSError):
            if self.changed.get(path) != (changed := path.stat().st_mtime_ns) or path not in self.sizes:
                self.changed[path] = changed
                self.sizes[path] = sum(each.stat().st_size for each in (path.iterdir() if path.is_dir() else [path]))
        return self.sizes.get(path, 0)

    def _alarm_folders(self) -> Iterator[tuple[Number, Path]]:
        for name in (ALARMS, ROUTINE):
            for path in (each for each in (self.writer.folder / name).glob("[0-9]*") if each.name.isdecimal()):
                yield int(path.name) if name == ALARMS else routine_number(int(path.name)), path

    def apply(self, keep: Keep, alarm_ages: Mapping[Number, float], live: bool) -> None:
        """Only right after a commit. An alarm's age is by its own stream's clock, and the trace's by the run's."""
        writer, now = self.writer, self.writer.state.clock
        if now - writer.state.part_start > PART_SHARE * keep.time or writer.trace_bytes > PART_SHARE * keep.size:
            writer.begin_trace_part(now)
        state = writer.state
        kept = [(now - end, trace_part(writer.folder, number), number) for number, end in state.part_ends.items()]
        for number, path in self._alarm_folders():
            if (age := alarm_ages.get(number)) is not None:
                self._size(path)
                # The clock of a camera that is dead or gone stands still.
                real = time.time() - self.changed.get(path, math.inf) / 1e9
                kept.append((max(age, real) if live else age, path, 0))
        total = writer.trace_bytes + sum(self._size(path) for _, path, _ in kept)
        for age, path, part in sorted(kept, key=lambda each: (-each[0], each[1])):
            if total <= keep.size and age <= keep.time:
                break
            total -= self.sizes.pop(path, 0)
            self.changed.pop(path, None)
            if part:
                path.unlink(missing_ok=True)
                state.trace_start = state.part_ends.pop(part)
            else:
                shutil.rmtree(path, ignore_errors=True)
