"""What the user has taught a site: that an alarm's event is normal, that it is real, or what it is called.

Lessons belong to the site, so every run of it uses them. Each is a folder that holds all that it changed. Undoing and
redoing it only rename its record, so neither can be half done, and both are exact.
"""

import shutil
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from scusum.dates import parse_iso
from scusum.errors import ScusumError
from scusum.runs.alarm_footage import footage_so_far, packed_footage, read_footage
from scusum.runs.events import Record, alarm_key, describe_moment, describe_place
from scusum.runs.folder import FOOTAGE, LEARNED, Number, alarm_folder
from scusum.runs.lesson_names import checked_name
from scusum.runs.status import read_status
from scusum.runs.summary import Summary
from scusum.storage import fingerprint, read_document, write_bytes, write_document, writing

# Version 2 adds `real`. A reader of version 1 would take such a lesson for "normal", and so must refuse it.
LESSON_VERSION = 2
RECORD, UNDONE, RESULT, REFUSAL, PICTURE = "lesson.json", "undone.json", "learned", "refusal.txt", "alarm.jpg"
REDO_SECONDS = 7 * 86400


@dataclass(frozen=True)
class Lesson:
    stream: str
    name: str | None
    """None for an event that is normal, or that is only said to be real."""
    alarm: str
    """The key of the alarm that it is from."""
    alarm_time: float
    when: str
    number: Number | None = None
    """The alarm's, in the run that it was taught in. It and the next two are kept since a lesson outlasts that run."""
    place: str = ""
    date: float = 0.0
    seen: str = ""
    box: tuple[float, float, float, float] | None = None
    sensors: tuple[str, ...] | None = None
    real: bool = False
    """Whether events of its kind are never routine. Naming an event says that too."""

    @property
    def normal(self) -> bool:
        return self.name is None and not self.real

    @property
    def needs_learning(self) -> bool:
        return self.name is not None or self.normal

    @property
    def key(self) -> str:
        return f"{self.alarm}-{fingerprint(self.name)[:4] if self.needs_learning else 'real'}"

    def described(self) -> str:
        return f"called '{self.name}'" if self.name else "real" if self.real else "normal"


def lessons_folder(site_file: Path) -> Path:
    return site_file.parent / "checkpoints" / f"{site_file.stem}.taught"


class Lessons:
    """A site's lessons, as one run has them. A `trial` keeps what it makes of them in its own folder."""

    def __init__(self, site_file: Path, run: Path, trial: bool = False) -> None:
        self.root, self.run = lessons_folder(site_file), run
        self.trial, self.known = trial, dict[str, Lesson]()

    @classmethod
    def of_run(cls, run: Path, summary: Summary) -> "Lessons":
        if not summary.site_file:
            raise ScusumError(
                f"{run}: is from a scusum that kept no footage to teach with. Resume it, or detect again."
            )
        if not (site_file := run / summary.site_file).is_file():
            raise ScusumError(f"{run}: its site file is no longer at {summary.site_file}. Resume the run once.")
        return cls(site_file, run)

    def folder(self, lesson: Lesson) -> Path:
        return self.root / lesson.key

    def _trial_folder(self, lesson: Lesson) -> Path:
        return self.run / LEARNED / "lessons" / lesson.key

    def outcome_folder(self, lesson: Lesson) -> Path:
        """Where this run puts the networks that it learns from the lesson, or its refusal."""
        return self._trial_folder(lesson) if self.trial else self.folder(lesson)

    def all(self, damaged: Callable[[str], None] | None = None) -> list[Lesson]:
        """A lesson never changes, so each is read once. Given `damaged`, it is told of those that cannot be read."""
        known = {}
        for path in sorted(self.root.glob(f"[!.]*/{RECORD}")):
            try:
                name, remedy = path.parent.name, "Delete its folder, and teach it again."
                known[name] = self.known.get(name) or read_document(path, Lesson, LESSON_VERSION, remedy)
            except ScusumError as error:
                # It may have been undone just now.
                if path.exists():
                    if damaged is None:
                        raise
                    damaged(str(error))
        self.known = known
        return [each for name, each in known.items() if each.key == name]

    def _undone_ages(self) -> dict[Path, float]:
        ages = {}
        for path in self.root.glob(f"[!.]*/{UNDONE}"):
            with suppress(OSError):
                if not path.with_name(RECORD).exists():
                    ages[path] = time.time() - path.stat().st_mtime
        return ages

    def undone(self) -> list[Lesson]:
        """Those that can still be redone, the one that was undone last at the end."""
        lessons = []
        for path, age in sorted(self._undone_ages().items(), key=lambda each: -each[1]):
            with suppress(ScusumError):
                lesson = read_document(path, Lesson, LESSON_VERSION, "")
                lessons += [lesson] * (age < REDO_SECONDS and lesson.key == path.parent.name)
        return lessons

    def refusal(self, lesson: Lesson) -> str | None:
        for folder in (self.folder(lesson), self._trial_folder(lesson)):
            with suppress(OSError):
                return (folder / REFUSAL).read_text("utf-8", "replace")
        return None

    def refuse(self, lesson: Lesson, reason: str) -> None:
        if self.folder(lesson).exists():
            write_bytes(self.outcome_folder(lesson) / REFUSAL, reason.encode(errors="replace"))

    def teach(self, alarm: Record, name: str | None, real: bool = False) -> Lesson:
        """It takes the place of any other lesson from this alarm. One that was refused is tried again."""
        date = parse_iso(alarm["wall_time"]).seconds if "wall_time" in alarm else 0.0
        shown = describe_moment(alarm), alarm["number"], describe_place(alarm), date, alarm.get("seen", "")
        lesson = Lesson(
            alarm["stream"], name if name is None else checked_name(name), alarm_key(alarm), alarm["time"], *shown
        )
        places: dict[str, Any] = {key: tuple(alarm[key]) for key in ("box", "sensors") if key in alarm}
        lesson = replace(lesson, real=real or name is not None, **places)
        status, folder = read_status(self.run), self.folder(lesson)
        coming = status and status.phase == "watching" and alarm["number"] in status.gathering
        if lesson.needs_learning and not (self.keep_footage(lesson, alarm) or coming):
            raise ScusumError(
                f"alarm {alarm['number']}: its footage is not kept in {self.run}. Teach with another alarm."
            )
        self._make_way(lesson)
        with writing(folder):
            for path in (folder / REFUSAL, self._trial_folder(lesson) / REFUSAL):
                path.unlink(missing_ok=True)
            write_document(folder / RECORD, lesson, LESSON_VERSION)
            (folder / UNDONE).unlink(missing_ok=True)
        self._keep_picture(lesson, alarm)
        return lesson

    def keep_footage(self, lesson: Lesson, alarm: Record) -> bool:
        """Copy what the run has so far of the lesson's alarm, and its picture. Whether the lesson then has footage."""
        folder, kept = self.folder(lesson), None
        with suppress(ScusumError):
            kept = read_footage(folder / FOOTAGE)[0]
        if lesson.needs_learning and (footage := footage_so_far(self.run, alarm)):
            times, values = footage
            # What came after the event may be quite another one.
            own = (times <= alarm["time"]) | (times < (np.inf if alarm["until"] is None else alarm["until"]))
            if kept is None or (len(times) > len(kept) and own.sum() != len(kept)):
                write_bytes(folder / FOOTAGE, packed_footage(times[own], values[own]))
        self._keep_picture(lesson, alarm)
        return (folder / FOOTAGE).exists()

    def _keep_picture(self, lesson: Lesson, alarm: Record) -> None:
        if (folder := self.folder(lesson)).exists() and not (folder / PICTURE).exists():
            with suppress(OSError):
                write_bytes(folder / PICTURE, (alarm_folder(self.run, alarm["number"]) / PICTURE).read_bytes())

    def undo(self, lesson: Lesson) -> None:
        with writing(folder := self.folder(lesson)), suppress(FileNotFoundError):
            (folder / RECORD).replace(folder / UNDONE).touch()
        for path, age in self._undone_ages().items():
            if age >= REDO_SECONDS and path.parent != folder:
                shutil.rmtree(path.parent, ignore_errors=True)

    def redo(self, lesson: Lesson) -> None:
        self._make_way(lesson)
        with writing(folder := self.folder(lesson)), suppress(FileNotFoundError):
            (folder / UNDONE).replace(folder / RECORD)

    def _make_way(self, lesson: Lesson) -> None:
        for other in self.all():
            if other.alarm == lesson.alarm and other.key != lesson.key:
                self.undo(other)
