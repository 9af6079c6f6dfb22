"""A run's alarms together with what the user has said of them. Whatever shows an alarm's name or mark asks here."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from scusum.detection.evidence.interface import UNKNOWN, Finding
from scusum.errors import ScusumError
from scusum.runs.events import Record, describe_change
from scusum.runs.history import History, told_name
from scusum.runs.lessons import Lesson, Lessons
from scusum.runs.summary import Summary


def name_of(alarm: Record, accepted: Sequence[Lesson]) -> str:
    """The user's own name for it comes first. A taught name lasts only for as long as a lesson gives it.

    Tampering takes none, even before the lesson has been refused.
    """
    if Finding(alarm.get("seen", ""), alarm.get("where")).is_tampering:
        return alarm["untaught"]
    names = {each.alarm: each.name for each in accepted if each.name and each.stream == alarm["stream"]}
    return names.get(alarm["key"]) or (alarm["detected"] if alarm["detected"] in names.values() else alarm["untaught"])


@dataclass(frozen=True)
class Review:
    history: History
    summary: Summary | None
    lessons: Lessons | None = None
    taught: list[Lesson] = field(default_factory=list)
    undone: list[Lesson] = field(default_factory=list)
    trouble: str = ""
    """Why nothing can be taught."""

    @classmethod
    def read(cls, run: Path, summary: Summary | None, history: History) -> "Review":
        if summary is None:
            return cls(history, summary, trouble="no run has begun in this folder.")
        try:
            lessons = Lessons.of_run(run, summary)
            return cls(history, summary, lessons, lessons.all(), lessons.undone())
        except ScusumError as error:
            return cls(history, summary, trouble=str(error))

    @cached_property
    def refusals(self) -> dict[Lesson, str]:
        return {each: reason for each in self.taught if self.lessons and (reason := self.lessons.refusal(each))}

    @cached_property
    def accepted(self) -> list[Lesson]:
        return [each for each in self.taught if each not in self.refusals]

    @cached_property
    def by_alarm(self) -> dict[str, Lesson]:
        """Each alarm's lesson or, failing that, the one that was undone last."""
        return {each.alarm: each for each in (*self.undone, *self.taught)}

    @cached_property
    def in_time_order(self) -> list[Lesson]:
        """The newest alarm's first. An undone lesson keeps its place."""
        return sorted({*self.taught, *self.undone}, key=lambda each: (-each.date, -each.alarm_time, each.key))

    @cached_property
    def false_alarms(self) -> set[str]:
        """The keys of this run's alarms that are marked as normal."""
        marked = (self.history.by_key.get(each.alarm) for each in self.accepted if each.normal)
        return {each["key"] for each in marked if each and each["event"] == "alarm"}

    def described(self, alarm: Record) -> str:
        """Its name, with what was seen and where."""
        name = name_of(alarm, self.accepted) if self.lessons else told_name(alarm)
        first = "" if alarm["change"] in (name, UNKNOWN) else f", at first called {alarm['change']}"
        return describe_change(alarm | {"change": name}) + first

    def progress(self, lesson: Lesson, running: bool = False) -> str:
        if lesson in self.undone:
            return "undone"
        if lesson in self.refusals:
            return f"not used: {self.refusals[lesson]}"
        if self.summary and (stream := self.summary.streams.get(lesson.stream)) and lesson.key in stream.lessons:
            return "in use"
        if running:
            return "being learned" if lesson.needs_learning else "being put to use"
        return "will be used when detection next starts"

    def act(self, action: str, key: str, name: str | None = None) -> Lesson:
        """Teach, undo or redo. The key is an alarm's or a lesson's. Doing any of them twice is doing it once."""
        if self.lessons is None:
            raise ScusumError(self.trouble)
        if action == "real" and key in self.history.by_key:
            # A name says as much already, and must not be lost.
            said = next((each for each in self.accepted if each.alarm == key and each.name), None)
            return self.lessons.teach(self.history.by_key[key], said.name if said else None, real=True)
        if action in ("normal", "call") and key in self.history.by_key:
            return self.lessons.teach(self.history.by_key[key], (name or "") if action == "call" else None)
        lesson = next((each for each in self.in_time_order if each.key == key), self.by_alarm.get(key))
        if lesson is None or action not in ("undo", "redo"):
            raise ScusumError("this run has no such alarm, lesson or action. Reload the page.")
        (self.lessons.undo if action == "undo" else self.lessons.redo)(lesson)
        return lesson
