"""Trouble of the site itself, such as a full disk. It belongs to no stream's footage, and so is not an event."""

import time
from collections import deque
from collections.abc import Callable

# Trouble of one kind that goes on is said again after this long.
REMINDER_SECONDS = 3600.0
SHOWN = 3


class Troubles:
    def __init__(self, warn: Callable[[str], None]) -> None:
        self.warn, self.due = warn, dict[str, float]()
        self.latest = deque[tuple[float, str]](maxlen=SHOWN)
        """For the page, each with its date."""

    def say(self, text: str) -> None:
        self.latest.appendleft((time.time(), text))
        self.warn(text)

    def remind(self, text: str) -> None:
        """For trouble that lasts, and so is met again and again."""
        if (now := time.monotonic()) >= self.due.get(text, now):
            self.due = {each: due for each, due in self.due.items() if due > now} | {text: now + REMINDER_SECONDS}
            self.say(text)
