"""Telling viewers how a run stands: often while someone looks, and otherwise only enough to show that it is alive."""

import itertools
import time
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path

from scusum.monitor.tracker import StreamTracker
from scusum.monitor.workers.cluster import Cluster, WorkerGoneError
from scusum.runs.status import Phase, Status, asked_for, write_latest, write_status

VIEWED_EVERY_SECONDS, UNVIEWED_EVERY_SECONDS = 1.0, 5.0
# Streams that nobody looks at take turns, this many at a time.
IN_TURN = 2


class Bulletin:
    def __init__(self, folder: Path, trackers: Mapping[str, StreamTracker], cluster: Cluster) -> None:
        self.folder, self.trackers, self.cluster, self.turns = folder, trackers, cluster, itertools.cycle(trackers)
        self.next_look, self.next_post, self.viewed = 0.0, 0.0, False

    def post(self, gathering: Collection[int], urgent: bool = False) -> None:
        """Called by the loop itself, so that a loop that is stuck shows as silence."""
        if (now := time.monotonic()) < self.next_look and not urgent:
            return
        asked = asked_for(self.folder)
        self.viewed, due = asked is not None, now >= self.next_look and (asked is not None or now >= self.next_post)
        if due or urgent:
            self._write_status("watching", gathering)
        if due:
            self._write_latest({*(asked or ()), *itertools.islice(self.turns, IN_TURN)} & self.trackers.keys())
            self.next_post = now + UNVIEWED_EVERY_SECONDS
        # However slow the disk, this takes only a small share of the time.
        self.next_look = now + min(max(VIEWED_EVERY_SECONDS, 50 * (time.monotonic() - now)), UNVIEWED_EVERY_SECONDS)

    def _write_status(self, phase: Phase, gathering: Collection[int]) -> None:
        largest = {name: round(own.statistic, 2) for name, own in self.trackers.items()}
        write_status(self.folder, Status(phase, time.time(), largest, sorted(gathering)))

    def _write_latest(self, names: Collection[str]) -> None:
        with suppress(WorkerGoneError):
            for name, seen in self.cluster.latest(names).items():
                write_latest(self.folder, name, seen, self.trackers[name].peaks)

    def end(self) -> None:
        self._write_latest(self.trackers)
        self._write_status("ended", ())
