"""Sending a run's events to its targets, through any outage or restart.

events.jsonl is the queue. outbox.json only says which of its events each recipient is still owed.
"""

import socket
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from scusum.notify.delivery_queue import DeliveryQueue
from scusum.notify.notification import Notification
from scusum.notify.records import DeliveryRecord, read_records, write_records
from scusum.notify.target import STREAM_ENDS, Target
from scusum.runs.events import Record
from scusum.runs.folder import OUTBOX, alarm_folder
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.storage import WriteError, fingerprint

CLOSING_SECONDS = 10.0
MOST_UNWRITTEN = 10_000


class Outbox(Listener):
    def __init__(
        self, targets: Sequence[Target], folder: Path, streams: Mapping[str, bool], warn: Callable[[str], None]
    ) -> None:
        """`streams` says of each whether it has pictures."""
        self.folder, self.streams, self.warn = folder, dict(streams), warn
        self.count, self.alarms, self.unwritten = 0, 0, deque[Record](maxlen=MOST_UNWRITTEN)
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
            self._post_written(event, owed, -float("inf"))
        self._save()
        for place, queue in enumerate(self.queues):
            identity = fingerprint(socket.gethostname(), str(self.folder.resolve()), place)
            queue.target.open(list(self.streams), earlier, identity)
            queue.thread.start()

    def _post_written(self, event: Record, queues: Sequence[DeliveryQueue], posted: float) -> None:
        with self.posting:
            self.alarms += (alarm := event["event"] == "alarm")
            pictured = alarm and self.streams.get(event["stream"])
            picture = alarm_folder(self.folder, self.alarms) / "alarm.jpg" if pictured else None
            self._post(self.count, event, picture, queues, posted)
            self.count += 1

    def _post(
        self, number: int | None, event: Record, picture: Path | None, queues: Sequence[DeliveryQueue], posted: float
    ) -> None:
        for queue in queues:
            if event["event"] in STREAM_ENDS:
                queue.damping.forget(event["stream"])
            if event["event"] in queue.target.kinds:
                queue.post(Notification(number, event, picture if queue.target.pictures else None, posted))

    def event(self, event: Record) -> None:
        if event in self.unwritten:
            self._written_at_last(event)
            return
        for queue in self.queues:
            queue.target.notice(event)
        self._post_written(event, self.queues, time.monotonic())

    def send_now(self, event: Record) -> None:
        """Deliver an event that is not on disk. If it is written later and given to `event`, it is not sent twice."""
        self.unwritten.append(event := dict(event))
        for queue in self.queues:
            queue.target.notice(event)
        self._post(None, event, None, self.queues, time.monotonic())

    def _written_at_last(self, event: Record) -> None:
        self.unwritten.remove(event)
        for queue in self.queues:
            for each in queue.snapshot():
                if each.number is None and each.event == event:
                    each.number = self.count
        self._post_written(event, [], time.monotonic())

    def streams_changed(self, names: Mapping[str, bool] | Iterable[str]) -> None:
        """All streams that there now are. Unless a mapping says otherwise, a new one is taken to have pictures."""
        streams = dict(names) if isinstance(names, Mapping) else {name: self.streams.get(name, True) for name in names}
        gone, self.streams = self.streams.keys() - streams.keys(), streams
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

    def close(self) -> None:
        deadline, started = time.monotonic() + CLOSING_SECONDS, [each for each in self.queues if each.thread.ident]
        for queue in started:
            queue.closing = True
            queue.wake.set()
        for queue in started:
            queue.thread.join(max(deadline - time.monotonic(), 0))
            queue.abandoned = True
            if waiting := queue.snapshot():
                lost = sum(each.number is None for each in waiting)
                self._warn(
                    f"{queue.target.title} has not taken {len(waiting):,} of the events. They are sent when the run "
                    f"is resumed{f', except for {lost:,} that could not be saved' * bool(lost)}."
                )
            queue.target.close()
        if started:
            self._save()
