"""Getting events to one target from a thread, so that a slow or absent receiver never delays detection."""

import threading
import time
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from scusum.notify.target import NotDeliveredError, Target
from scusum.runs.events import Record

FIRST_RETRY, LONGEST_RETRY = 0.5, 60.0
# People get at most this many messages in a period. Beyond that, they get one summary a period.
MOST_MESSAGES, PERIOD_SECONDS = 5, 60.0
# A message waits this long for others of the same moment, and that long for its picture.
GATHERING_SECONDS, PICTURE_SECONDS = 1.0, 10.0
# A receiver may refuse only the picture.
ATTEMPTS_WITH_PICTURE = 3


class Notification(NamedTuple):
    number: int
    """The event's place in events.jsonl."""
    event: Record
    picture: Path | None
    posted: float


class DeliveryQueue:
    def __init__(self, target: Target, delivered: Callable[[int], None], warn: Callable[[str], None]) -> None:
        """`delivered` hears up to which event the target is served."""
        self.target, self.delivered, self.warn = target, delivered, warn
        self.notifications: deque[Notification] = deque()
        self.sent: deque[float] = deque(maxlen=MOST_MESSAGES)
        self.summed_up = -PERIOD_SECONDS
        self.wake, self.closing, self.abandoned = threading.Event(), False, False
        self.thread = threading.Thread(target=self._run, daemon=True)

    def post(self, notification: Notification) -> None:
        self.notifications.append(notification)
        self.wake.set()

    def _due(self) -> list[Notification]:
        """One notification, several to sum up, or none yet."""
        now, first, count = time.monotonic(), self.notifications[0], len(self.notifications)
        waited = float("inf") if self.closing else now - first.posted
        if self.target.for_people:
            if waited < GATHERING_SECONDS:
                return []
            if count > MOST_MESSAGES - sum(now - each < PERIOD_SECONDS for each in self.sent):
                due = self.closing or now - self.summed_up >= PERIOD_SECONDS
                return [self.notifications[place] for place in range(count)] if due else []
        return [] if first.picture and waited < PICTURE_SECONDS and not first.picture.exists() else [first]

    def _send(self, notifications: list[Notification], failures: int) -> None:
        events = [each.event for each in notifications]
        picture = next((each.picture for each in notifications if each.picture and each.picture.exists()), None)
        try:
            self.target.send(events, picture)
        except NotDeliveredError:
            if not picture or failures + 1 < ATTEMPTS_WITH_PICTURE:
                raise
            self.target.send(events, None)

    def _run(self) -> None:
        failures, retry_at = 0, 0.0
        while not self.abandoned and (self.notifications or not self.closing):
            self.wake.clear()
            if not self.notifications or time.monotonic() < retry_at or not (notifications := self._due()):
                self.wake.wait(0.1 if self.notifications else 1.0)
                retry_at = min(retry_at, time.monotonic() + FIRST_RETRY) if self.closing else retry_at
                continue
            try:
                self._send(notifications, failures)
            except Exception as error:
                # A library's own error may quote the URL, so only its kind is shown.
                failure = error if isinstance(error, NotDeliveredError) else NotDeliveredError(type(error).__name__)
                if failure.final:
                    self.warn(f"{self.target.title} refused an alarm ({failure}). It is in events.jsonl.")
                else:
                    if failures == ATTEMPTS_WITH_PICTURE:
                        self.warn(f"{self.target.title} takes no messages ({failure}). They wait, and are tried again.")
                    retry_at = time.monotonic() + min(FIRST_RETRY * 2 ** min(failures, 10), LONGEST_RETRY)
                    failures += 1
                    continue
            else:
                if failures > ATTEMPTS_WITH_PICTURE:
                    self.warn(f"{self.target.title} takes messages again.")
            now = time.monotonic()
            if len(notifications) > 1 or (len(self.sent) == MOST_MESSAGES and now - self.sent[0] < PERIOD_SECONDS):
                self.summed_up = now
            self.sent.append(now)
            failures = 0
            for _ in notifications:
                self.notifications.popleft()
            self.delivered(notifications[-1].number + 1)
