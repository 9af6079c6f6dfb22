"""How a run stands at one moment, from its folder."""

import threading
import time
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.runs.folder import SUMMARY
from scusum.runs.history import History, HistoryReader
from scusum.runs.lessons import Lesson, Lessons, alarm_key
from scusum.runs.status import STALLED_SECONDS, Status, read_status
from scusum.runs.summary import Summary, read_summary

# The most urgent first. A stream that is `stopped` is not being watched, since the run has ended or stalled.
STATES = ("alarm", "offline", "rising", "learning", "quiet", "stopped")
# Below this share of the threshold, a statistic is at its everyday level.
RISING_SHARE = 0.5
FRESH_SECONDS = 0.3


@dataclass(frozen=True)
class View:
    summary: Summary | None
    status: Status | None
    history: History
    lessons: Lessons | None
    taught: list[Lesson]
    trouble: str
    """Why nothing can be taught."""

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

    def _state(self, name: str) -> str:
        if self.condition == "learning" or self.summary is None:
            return "learning" if self.running else "stopped"
        if name in self.history.standing or name in self.history.offline:
            return "alarm" if name in self.history.standing else "offline"
        if not self.running:
            return "stopped"
        if not self.summary.streams[name].observations:
            return "learning"
        return "rising" if self.statistic(name) >= RISING_SHARE * self.summary.calibration.threshold else "quiet"

    @cached_property
    def states(self) -> dict[str, str]:
        """The most urgent first: the newest alarms, the highest of those that rise, and otherwise the site's order."""
        names = self.summary.streams if self.summary else self.status.statistics if self.status else ()
        states = {name: self._state(name) for name in names}

        def urgency(name: str) -> tuple[int, float]:
            own = self.history.standing.get(name, {}).get("number", self.statistic(name) * (states[name] == "rising"))
            return STATES.index(states[name]), -own

        return {name: states[name] for name in sorted(states, key=urgency)}

    @property
    def counts(self) -> dict[str, int]:
        return dict(Counter(self.states.values()))

    @property
    def health(self) -> tuple[bool, str]:
        if self.condition == "stalled":
            silence = f" for {describe_seconds(round(time.time() - self.status.at))}" if self.status else ""
            return False, f"Watching has stalled: detection has not reported{silence}."
        if self.condition == "watching" and self.history.offline.keys() >= self.states.keys():
            return False, "Every stream is offline, so nothing is watched."
        sentences = {
            "waiting": "No run has begun in this folder.",
            "learning": "Learning what is normal. Nothing is watched yet.",
            "watching": "Watching.",
            "finished": "The run has finished.",
            "stopped": "The run was stopped, and nothing is watched.",
        }
        return self.condition not in ("waiting", "stopped"), sentences[self.condition]

    @cached_property
    def by_alarm(self) -> dict[str, Lesson]:
        return {each.alarm: each for each in self.taught}

    @cached_property
    def false_alarms(self) -> int:
        """Of this run's alarms, those that the user has called normal."""
        normal = {(each.stream, each.alarm_time): each.alarm for each in self.taught if each.name is None}
        likely = (each for each in self.history.alarms if (each["stream"], each["time"]) in normal)
        return sum(self.by_alarm.get(alarm_key(each)) is not None for each in likely)


class Viewer:
    """However many look, the folder is read only a few times a second."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.reader, self.lock = folder, HistoryReader(folder), threading.RLock()
        self.last: tuple[float, View] | None = None

    def view(self, fresh: bool = False) -> View:
        with self.lock:
            if fresh or self.last is None or time.monotonic() - self.last[0] > FRESH_SECONDS:
                self.last = time.monotonic(), self._read()
            return self.last[1]

    def _read(self) -> View:
        summary = read_summary(self.folder) if (self.folder / SUMMARY).exists() else None
        lessons, taught, trouble = None, [], ""
        try:
            lessons = Lessons.of_run(self.folder, summary) if summary else None
            taught = lessons.all() if lessons else []
        except ScusumError as error:
            lessons, trouble = None, str(error)
        return View(summary, read_status(self.folder), self.reader.read(), lessons, taught, trouble)
