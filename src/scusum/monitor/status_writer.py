"""Telling viewers how a run stands: often while someone looks, and otherwise only enough to show that it is alive."""

import math
import time
from collections.abc import Collection, Mapping

from scusum.monitor.shared import Shared
from scusum.monitor.watch import StreamWatch
from scusum.runs.status import Phase, Status, asked_for, write_latest, write_status

VIEWED_EVERY_SECONDS, UNVIEWED_EVERY_SECONDS = 1.0, 5.0
# Streams that nobody looks at take turns, this many at a time.
IN_TURN = 2


class StatusWriter:
    def __init__(self, watches: Mapping[str, StreamWatch], shared: Shared) -> None:
        self.folder, self.watches, self.shared, self.turn = shared.writer.folder, watches, shared, 0
        self.next_look, self.next_post, self.viewed = 0.0, 0.0, False
        self.longest = UNVIEWED_EVERY_SECONDS

    def post(self, urgent: bool = False) -> None:
        """Called by the loop itself, so that a loop that is stuck shows as silence."""
        if (now := time.monotonic()) < self.next_look and not urgent:
            return
        asked = asked_for(self.folder)
        self.viewed, due = asked is not None, now >= self.next_look and (asked is not None or now >= self.next_post)
        if due or urgent:
            self._write_status("watching")
        if due:
            names, self.turn = list(self.watches), self.turn + IN_TURN
            self._write_latest({*(asked or ()), *(names[(self.turn + n) % len(names)] for n in range(IN_TURN))})
            self.next_post = now + self.longest
        # However slow the disk, this takes only a small share of the time.
        self.next_look = now + min(max(VIEWED_EVERY_SECONDS, 50 * (time.monotonic() - now)), self.longest)

    def _write_status(self, phase: Phase) -> None:
        status, freshest = Status(phase, time.time(), troubles=[*self.shared.troubles.latest]), math.inf
        for name, watch in self.watches.items():
            health, status.statistics[name] = watch.health, round(watch.statistic, 2)
            status.gathering.extend(watch.pictures.gathering)
            status.guarded.extend([name] * watch.guarded)
            if health.evidence_at:
                status.evidence_at[name] = round(health.evidence_at, 1)
            if health.fresh_seconds < math.inf or not watch.setup:
                freshest = min(freshest, health.fresh_seconds)
                vouched = watch.setup and health.evidence_at
                status.fresh_until[name] = round(vouched + health.fresh_seconds, 1) if vouched else 0.0
            if health.outage:
                status.outages[name] = health.outage
        # Often enough that a sound stream's evidence is never shown as stale.
        self.longest = min(UNVIEWED_EVERY_SECONDS, freshest / 4)
        write_status(self.folder, status)

    def _write_latest(self, names: Collection[str], seconds: float = 0.0) -> None:
        peaks = {name: [*self.watches[name].peaks] for name in names if name in self.watches}
        self.shared.dealer.show_latest(
            peaks, lambda name, seen: write_latest(self.folder, name, seen, peaks[name]), seconds
        )

    def end(self) -> None:
        self._write_latest(self.watches, UNVIEWED_EVERY_SECONDS)
        self._write_status("ended")
