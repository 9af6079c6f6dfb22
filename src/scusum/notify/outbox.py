"""Sending a run's events to its targets, through any outage or restart.

events.jsonl is the queue. outbox.json only says which of its events each recipient is still owed.
"""

import socket
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from scusum.notify.delivery_queue import DeliveryQueue
from scusum.notify.notification import Notification
from scusum.notify.records import DeliveryRecord, read_records, write_records
from scusum.notify.target import STREAM_ENDS, Target
from scusum.runs.events import Record, is_notified
from scusum.runs.folder import OUTBOX, alarm_folder
from scusum.runs.state import StreamState
from scusum.storage import WriteError, fingerprint

CLOSING_SECONDS = 10.0


class Outbox:
    def __init__(
        self, targets: Sequence[Target], folder: Path, streams: Mapping[str, bool], warn: Callable[[str], None]
    ) -> None:
        """`streams` says of each whether it has pictures."""
        self.folder, self.streams, self.warn = folder, dict(streams), warn
        self.count, self.alarms = 0, 0
        # Two locks, so that the detection loop never waits for the disk.
        self.posting, self.saving = threading.Lock(), threading.Lock()
        self.queues = [DeliveryQueue(target, self._save, self._warn) for target in targets]

    def begin(self, earlier: Sequence[Record]) -> None:
        records = read_records(self.folder / OUTBOX, [each.target for each in self.queues])
        for event in earlier:
            # A recipient that is new to the run is not told of its past.
            owed = [
                queue
                for queue, record in zip(self.queues, records, strict=True)
                if record and (self.count >= record.seen or self.count in record.waiting)
            ]
            self._post(event, owed, -float("inf"))
        self._save()
        for place, queue in enumerate(self.queues):
            identity = fingerprint(socket.gethostname(), str(self.folder.resolve()), place)
            queue.target.open(list(self.streams), earlier, identity)
            queue.thread.start()

    def _post(self, event: Record, queues: Sequence[DeliveryQueue], posted: float) -> None:
        with self.posting:
            self.alarms += (alarm := event["event"] == "alarm")
            pictured = alarm and self.streams.get(event["stream"])
            picture = alarm_folder(self.folder, self.alarms) / "alarm.jpg" if pictured else None
            for queue in queues:
                if event["event"] in STREAM_ENDS:
                    queue.damping.forget(event["stream"])
                if event["event"] in queue.target.kinds and is_notified(event):
                    queue.post(Notification(self.count, event, picture if queue.target.pictures else None, posted))
            self.count += 1

    def event(self, event: Record) -> None:
        for queue in self.queues:
            queue.target.notice(event)
        self._post(event, self.queues, time.monotonic())

    def send_now(self, event: Record) -> None:
        """One that is not in events.jsonl, and so is not owed after a restart."""
        for queue in (each for each in self.queues if event["event"] in each.target.kinds):
            queue.post(Notification(None, event, None, time.monotonic()))

    def streams_changed(self, streams: Mapping[str, bool]) -> None:
        gone, self.streams = self.streams.keys() - streams.keys(), dict(streams)
        for queue in self.queues:
            for name in gone:
                queue.damping.forget(name)
            queue.target.streams_changed(list(streams))

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        for queue in self.queues:
            queue.target.tick()

    def _warn(self, text: str) -> None:
        # The log may be on the disk that is full.
        with suppress(OSError):
            self.warn(text)

    def _save(self) -> None:
        # On a full disk, a restart sends some messages again.
        with self.saving, suppress(WriteError):
            with self.posting:
                seen, queues = self.count, [(queue.target, queue.snapshot()) for queue in self.queues]
            records = []
            for target, waiting in queues:
                numbers = frozenset(each.number for each in waiting if each.number is not None)
                records.append(DeliveryRecord(target.service, target.checksum, seen, numbers))
            write_records(self.folder / OUTBOX, records)

    def close(self, seconds: float | None = None) -> None:
        deadline = time.monotonic() + (seconds or CLOSING_SECONDS)
        started = [each for each in self.queues if each.thread.ident]
        for queue in started:
            queue.closing = True
            queue.wake.set()
        for queue in started:
            queue.thread.join(max(deadline - time.monotonic(), 0))
            queue.abandoned = True
            if waiting := queue.snapshot():
                self._warn(
                    f"{queue.target.title} has not taken {len(waiting):,} of the events. They are sent when the run "
                    "is resumed."
                )
            queue.target.close()
        if started:
            self._save()
