"""Sending a run's events to its targets, through any outage or restart.

events.jsonl is the queue. outbox.json only says how far into it each target has been served.
"""

import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from scusum.notify.delivery_queue import DeliveryQueue, Notification
from scusum.notify.target import Target
from scusum.runs.events import Record
from scusum.runs.folder import OUTBOX, alarm_folder
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.storage import WriteError, read_document, write_document

OUTBOX_VERSION = 1
CLOSING_SECONDS = 10.0


@dataclass(frozen=True)
class _Served:
    events: dict[str, int]


class Outbox(Listener):
    def __init__(
        self, targets: Sequence[Target], folder: Path, streams: Mapping[str, bool], warn: Callable[[str], None]
    ) -> None:
        """`streams` says of each whether it has pictures."""
        self.folder, self.streams, self.warn = folder, streams, warn
        self.served, self.lock, self.count, self.alarms = dict[str, int](), threading.Lock(), 0, 0
        # Not by its URL, which is secret, and whose mistake the user may be about to mend.
        self.queues, places = dict[str, DeliveryQueue](), Counter[str]()
        for target in targets:
            places[target.service] += 1
            key = f"{target.service} {places[target.service]}"
            self.queues[key] = DeliveryQueue(target, partial(self._save, key), warn)

    def begin(self, earlier: Sequence[Record]) -> None:
        saved = {}
        if (self.folder / OUTBOX).exists():
            remedy = "Delete it; the messages that were waiting are then not sent."
            saved = read_document(self.folder / OUTBOX, _Served, OUTBOX_VERSION, remedy).events
        # A target that is new to the run is not told of its past.
        self.served = {key: min(saved.get(key, len(earlier)), len(earlier)) for key in self.queues}
        write_document(self.folder / OUTBOX, _Served(self.served), OUTBOX_VERSION)
        for event in earlier:
            self._post(event, -float("inf"))
        for queue in self.queues.values():
            queue.target.open(list(self.streams), earlier)
            queue.thread.start()

    def _post(self, event: Record, posted: float) -> None:
        self.alarms += (alarm := event["event"] == "alarm")
        picture = (
            alarm_folder(self.folder, self.alarms) / "alarm.jpg" if alarm and self.streams[event["stream"]] else None
        )
        for key, queue in self.queues.items():
            if event["event"] in queue.target.kinds and self.count >= self.served[key]:
                queue.post(Notification(self.count, event, picture if queue.target.pictures else None, posted))
        self.count += 1

    def event(self, event: Record) -> None:
        for queue in self.queues.values():
            queue.target.notice(event)
        self._post(event, time.monotonic())

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        for queue in self.queues.values():
            queue.target.tick()

    def _save(self, key: str, count: int) -> None:
        # On a full disk, a restart sends some messages again.
        with self.lock, suppress(WriteError):
            self.served[key] = count
            write_document(self.folder / OUTBOX, _Served(self.served), OUTBOX_VERSION)

    def close(self) -> None:
        deadline = time.monotonic() + CLOSING_SECONDS
        for queue in self.queues.values():
            queue.closing = True
            queue.wake.set()
        for queue in (each for each in self.queues.values() if each.thread.ident):
            queue.thread.join(max(deadline - time.monotonic(), 0))
            queue.abandoned = True
            if queue.notifications:
                self.warn(
                    f"{queue.target.title} has not taken {len(queue.notifications):,} of the events. "
                    "They are sent when the run is resumed."
                )
            queue.target.close()
