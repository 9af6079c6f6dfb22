"""Getting events to one recipient from a thread, so that it delays neither detection nor another recipient."""

import threading
import time
from collections import deque
from collections.abc import Callable

from scusum.notify.failures import Failure, NotDeliveredError, from_exception
from scusum.notify.flapping import STEADY_SECONDS, FlapDamping
from scusum.notify.notification import Notification
from scusum.notify.target import Target

FIRST_RETRY, LONGEST_RETRY = 0.5, 60.0
# People get at most this many messages of alarms in a period, and as many of the rest. Beyond that they get summaries.
MOST_MESSAGES, PERIOD_SECONDS, ALARM_SUMMARY_SECONDS = 5, 60.0, 10.0
# A message waits this long for others of the same moment, and that long for its picture.
GATHERING_SECONDS, PICTURE_SECONDS = 1.0, 10.0
# A recipient may refuse only the picture.
ATTEMPTS_WITH_PICTURE = 2
MOST_COPIES, FAILURES_BEFORE_WARNING = 3, 4


class _Allowance:
    def __init__(self, between_summaries: float) -> None:
        self.between_summaries, self.next_summary = between_summaries, -float("inf")
        self.sent: deque[float] = deque(maxlen=MOST_MESSAGES)

    def left(self, now: float) -> int:
        return MOST_MESSAGES - sum(now - each < PERIOD_SECONDS for each in self.sent)

    def spend(self, now: float, summary: bool) -> None:
        if summary:
            self.next_summary = now + self.between_summaries
        self.sent.append(now)


class DeliveryQueue:
    def __init__(self, target: Target, delivered: Callable[[], None], warn: Callable[[str], None]) -> None:
        """`delivered` is called when notifications have left `waiting`."""
        self.target, self.delivered, self.warn = target, delivered, warn
        self.waiting: list[Notification] = []
        self.lock, self.damping = threading.Lock(), FlapDamping()
        self.allowances = {True: _Allowance(ALARM_SUMMARY_SECONDS), False: _Allowance(PERIOD_SECONDS)}
        self.failures, self.retry_at, self.warned = 0, 0.0, False
        self.wake, self.closing, self.abandoned = threading.Event(), False, False
        self.thread = threading.Thread(target=self._run, daemon=True)

    def post(self, notification: Notification) -> None:
        with self.lock:
            if self.target.for_people:
                self.damping.add(notification, self.waiting)
            else:
                self.waiting.append(notification)
        self.wake.set()

    def snapshot(self) -> list[Notification]:
        with self.lock:
            return list(self.waiting)

    def _waited(self, notification: Notification, now: float) -> float:
        return float("inf") if self.closing else now - notification.posted

    def _lacks_picture(self, each: Notification, now: float) -> bool:
        return bool(each.picture and self._waited(each, now) < PICTURE_SECONDS and not each.picture.exists())

    def _for_programs(self, waiting: list[Notification], now: float) -> list[Notification]:
        """The oldest event of those that have failed least."""
        first = min(waiting, key=lambda each: each.failures)
        return [] if self._lacks_picture(first, now) else [first]

    def _for_people(self, waiting: list[Notification], now: float, urgent: bool) -> tuple[list[Notification], bool]:
        """The next message, of alarms or of the rest, and whether it is a summary for want of allowance."""
        # What follows an alarm of its stream is not told before that alarm.
        own, alarmed = list[Notification](), set[str]()
        for each in waiting:
            if each.urgent and not each.failures:
                alarmed.add(each.event["stream"])
            damped = each.held_for >= STEADY_SECONDS and self._waited(each, now) < each.held_for
            if each.urgent == urgent and not damped and (urgent or each.event["stream"] not in alarmed):
                own.append(each)
        fewest = min((each.failures for each in own), default=0)
        own, allowance = [each for each in own if each.failures == fewest], self.allowances[urgent]
        if not own or self._waited(own[0], now) < max(GATHERING_SECONDS, own[0].held_for):
            return [], False
        if summary := len(own) > allowance.left(now):
            chosen = own if self.closing or now >= allowance.next_summary else []
        else:
            # One stream's late picture does not hold up another's alarm.
            late = {each.event["stream"] for each in own if self._lacks_picture(each, now)}
            chosen = [each for each in own if each.event["stream"] not in late][:1]
        # A stream's earlier news goes along, since it would mislead if it came afterwards.
        # The second attempt goes without it, in case that is what the recipient refuses.
        if fewest == 1:
            return chosen, summary
        members, streams, message = set(chosen), set[str](), list[Notification]()
        for each in reversed(waiting):
            if each in members or each.event["stream"] in streams:
                streams.add(each.event["stream"])
                message.append(each)
        return message[::-1], summary

    def _due(self, now: float) -> tuple[list[Notification], bool]:
        if not (waiting := self.snapshot()):
            return [], False
        # Something new is worth an attempt, however long the pause after a failure has grown.
        paused = now < self.retry_at
        if paused and not any(each.fresh for each in waiting):
            return [], False
        if self.target.for_people:
            options = [self._for_people(waiting, now, urgent) for urgent in (True, False)]
        else:
            options = [(self._for_programs(waiting, now), False)]
        options = [each for each in options if each[0] and not (paused and each[0][-1].failures)]
        return min(options, key=lambda each: each[0][-1].failures, default=([], False))

    def _attempt(self, message: list[Notification]) -> NotDeliveredError | None:
        try:
            pictures = (each.picture for each in reversed(message) if each.failures < ATTEMPTS_WITH_PICTURE)
            picture = next((each for each in pictures if each and each.exists()), None)
            self.target.send([each.event for each in message], picture)
        except Exception as error:
            return error if isinstance(error, NotDeliveredError) else from_exception(error)
        return None

    def _failed(self, message: list[Notification], error: NotDeliveredError) -> list[Notification]:
        """Returns those that are given up."""
        if error.failure is Failure.FINAL:
            self.warn(f"{self.target.title} refused an alarm ({error}). It is in events.jsonl.")
            return message
        down = error.failure is Failure.DOWN
        for each in self.snapshot() if down else message:
            each.fresh = False
            each.failures += not down
            each.doubts += error.failure is Failure.UNSURE
        self.retry_at = time.monotonic() + min(FIRST_RETRY * 2 ** min(self.failures, 10), LONGEST_RETRY)
        self.failures += 1
        if spent := [each for each in message if each.doubts >= MOST_COPIES]:
            self.warn(
                f"{self.target.title} was sent a message {MOST_COPIES} times and did not confirm it ({error}). "
                "It may have arrived, and is not sent again."
            )
        elif self.failures >= FAILURES_BEFORE_WARNING and not self.warned:
            self.warned = True
            self.warn(f"{self.target.title} takes no messages ({error}). They wait, and are tried again.")
        return spent

    def _run(self) -> None:
        while not self.abandoned and (self.snapshot() or not self.closing):
            self.wake.clear()
            message, summary = self._due(time.monotonic())
            if not message:
                self.wake.wait(0.1 if self.waiting else 1.0)
                if self.closing:
                    self.retry_at = min(self.retry_at, time.monotonic() + FIRST_RETRY)
                continue
            if error := self._attempt(message):
                done = set(self._failed(message, error))
            else:
                if self.warned:
                    self.warn(f"{self.target.title} takes messages again.")
                self.allowances[message[-1].urgent].spend(time.monotonic(), summary)
                done, self.failures, self.retry_at, self.warned = set(message), 0, 0.0, False
            if done:
                with self.lock:
                    self.waiting[:] = [each for each in self.waiting if each not in done]
                self.delivered()
