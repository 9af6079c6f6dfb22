"""How a run stands at one moment, from its folder."""

import math
import threading
import time
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from scusum.durations import describe_seconds
from scusum.reporting.html.report import write_report
from scusum.runs.events import Record
from scusum.runs.folder import REPORT, SUMMARY
from scusum.runs.history import History, HistoryReader
from scusum.runs.review import Review
from scusum.runs.status import STALLED_SECONDS, Outage, Status, read_status
from scusum.runs.summary import Summary, Zoning, read_summary

# The most urgent first. A stream is `waiting` while its evidence is late or still to come, and `stopped` once the run
# has ended or stalled.
STATES = ("alarm", "offline", "rising", "waiting", "learning", "quiet", "stopped")
# Below this share of the threshold, a statistic is at its everyday level.
RISING_SHARE = 0.5
FRESH_SECONDS = 0.3
TROUBLE_SECONDS = 2 * 3600


@dataclass(frozen=True)
class View:
    summary: Summary | None
    status: Status | None
    review: Review

    @property
    def history(self) -> History:
        return self.review.history

    @cached_property
    def all_standing(self) -> dict[str, list[Record]]:
        """Each stream's alarms. A running site ends one that is marked as normal, and otherwise the mark does."""
        marked = set() if self.running else self.review.false_alarms
        return {name: [each for each in own if each["key"] not in marked] for name, own in self.history.unended.items()}

    @cached_property
    def standing(self) -> dict[str, Record]:
        """The latest of them."""
        return {name: own[-1] for name, own in self.all_standing.items() if own}

    def zoning(self, name: str) -> Zoning | None:
        return self.summary.streams[name].zoning if self.summary and name in self.summary.streams else None

    @cached_property
    def condition(self) -> str:
        """One of: waiting, learning, watching, stalled, finished, stopped."""
        summary, status = self.summary, self.status
        beating = status is not None and time.time() - status.at < STALLED_SECONDS
        if status and status.phase == "learning" and (beating or not summary):
            return "learning" if beating else "stalled"
        if summary is None:
            return "waiting"
        if summary.ending != "running":
            return "finished" if summary.complete else "stopped"
        return "watching" if beating else "stalled"

    @property
    def running(self) -> bool:
        return self.condition in ("learning", "watching")

    def statistic(self, name: str) -> float:
        return self.status.statistics.get(name, 0.0) if self.status else 0.0

    @cached_property
    def outages(self) -> dict[str, Outage]:
        """The status has the latest reasons, and those that a full disk keeps from the events."""
        told = {} if self.condition == "learning" else {n: self.history.outage(n) for n in self.history.offline}
        latest = self.status.outages if self.status else {}
        return {name: each for name, each in (told | latest).items() if each and name in self.names}

    @cached_property
    def names(self) -> dict[str, None]:
        starting = (
            self.status.statistics if self.status and (self.status.phase == "learning" or not self.summary) else {}
        )
        streams = self.summary.streams if self.summary else {}
        return dict.fromkeys([*(name for name, each in streams.items() if not each.removed), *starting])

    def is_offline(self, name: str) -> bool:
        return name in self.outages and not self.outages[name].learning

    def is_guarded(self, name: str) -> bool:
        return self.condition == "watching" and self.status is not None and name in self.status.guarded

    def is_watched(self, name: str) -> bool:
        if self.condition != "watching" or name in self.outages or not (self.status and self.summary):
            return False
        fresh = time.time() < self.status.fresh_until.get(name, math.inf)
        return fresh and name in self.summary.streams and self.summary.streams[name].observations > 0

    def _state(self, name: str) -> str:
        if name in self.standing and self.condition != "learning":
            return "alarm"
        if self.is_offline(name):
            return "offline"
        if not self.running:
            return "stopped"
        if self.condition == "learning" or name in self.outages:
            return "learning"
        if not (self.summary and self.is_watched(name)):
            return "waiting"
        return "rising" if self.statistic(name) >= RISING_SHARE * self.summary.calibration.threshold else "quiet"

    @cached_property
    def states(self) -> dict[str, str]:
        """The most urgent first: the newest alarms, the highest of those that rise, and otherwise the site's order."""
        states = {name: self._state(name) for name in self.names}

        def urgency(name: str) -> tuple[int, float]:
            own = self.standing.get(name, {}).get("number", self.statistic(name) * (states[name] == "rising"))
            return STATES.index(states[name]), -own

        return {name: states[name] for name in sorted(states, key=urgency)}

    @property
    def counts(self) -> dict[str, int]:
        """A stream in alarm may be offline too, and then counts as both."""
        counts = Counter(self.states.values())
        counts["offline"] = sum(map(self.is_offline, self.states))
        return {state: counts[state] for state in STATES if counts[state]}

    def has_state(self, name: str, state: str) -> bool:
        return self.is_offline(name) if state == "offline" else self.states[name] == state

    @property
    def health(self) -> tuple[bool, str]:
        if self.condition == "stalled":
            silence = f" for {describe_seconds(round(time.time() - self.status.at))}" if self.status else ""
            return False, f"Watching has stalled: detection has not reported{silence}."
        if self.running and all(map(self.is_offline, self.states)):
            return False, "Every stream is offline, so nothing is watched."
        if self.condition == "watching" and self.outages.keys() >= self.states.keys():
            # Learning is no failure, unless all that was being watched has been lost.
            return not any(
                map(self.is_offline, self.states)
            ), "Every stream is learning or offline. Nothing is watched."
        sentences = {
            "waiting": "No run has begun in this folder.",
            "learning": "Learning what is normal. Nothing is watched yet.",
            "watching": "Watching.",
            "finished": "The run has finished.",
            "stopped": "The run was stopped, and nothing is watched.",
        }
        return self.condition not in ("waiting", "stopped"), sentences[self.condition]

    @property
    def troubles(self) -> list[tuple[float, str]]:
        return [each for each in self.status.troubles if time.time() - each[0] < TROUBLE_SECONDS] if self.status else []

    @property
    def false_alarms(self) -> int:
        return len(self.review.false_alarms)


class Viewer:
    """However many look, the folder is read only a few times a second."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.reader, self.lock = folder, HistoryReader(folder), threading.RLock()
        self.last: tuple[float, View] | None = None
        self.reporting = threading.Lock()

    def view(self, fresh: bool = False) -> View:
        with self.lock:
            if fresh or self.last is None or time.monotonic() - self.last[0] > FRESH_SECONDS:
                self.last = time.monotonic(), self._read()
            return self.last[1]

    def renew_report(self) -> None:
        """After teaching. A run that is going on writes its own when it ends."""
        with self.reporting:
            if (self.folder / REPORT).exists() and not self.view().running:
                write_report(self.folder)

    def _read(self) -> View:
        summary = read_summary(self.folder) if (self.folder / SUMMARY).exists() else None
        return View(summary, read_status(self.folder), Review.read(self.folder, summary, self.reader.read()))
