"""What the user has taught a site: that an alarm's event is normal, or what it is called.

Lessons belong to the site, so every run of it uses them. Each is a folder that holds all that it changed, and undoing
it deletes that folder.
"""

import shutil
import unicodedata
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.runs.alarm_footage import packed_footage, read_footage
from scusum.runs.events import Record, describe_moment
from scusum.runs.folder import FOOTAGE, alarm_folder
from scusum.runs.status import read_status
from scusum.runs.summary import Summary
from scusum.storage import fingerprint, read_document, write_bytes, write_document, writing

LESSON_VERSION = 1
RECORD, RESULT, REFUSAL = "lesson.json", "learned", "refusal.txt"
LONGEST_NAME = 100


@dataclass(frozen=True)
class Lesson:
    stream: str
    name: str | None
    """None for an event that is normal."""
    alarm: str
    """The key of the alarm that it is from."""
    alarm_time: float
    when: str

    @property
    def key(self) -> str:
        return f"{self.alarm}-{fingerprint(self.name)[:4]}"

    def described(self) -> str:
        return "normal" if self.name is None else f"called '{self.name}'"


def alarm_key(alarm: Record) -> str:
    """An alarm's number means another alarm in the next run."""
    return fingerprint([alarm.get(key) for key in ("stream", "index", "time", "statistic", "wall_time", "file")])[:8]


def _checked_name(name: str) -> str:
    name = unicodedata.normalize("NFC", name.strip())
    if not 0 < len(name) <= LONGEST_NAME or any(unicodedata.category(each) in ("Cc", "Cs") for each in name):
        raise ScusumError(f"a change's name needs 1 to {LONGEST_NAME} characters, on one line.")
    if name.casefold() == UNKNOWN:
        raise ScusumError(f"'{UNKNOWN}' is the name for changes that have none. Choose another.")
    return name


class Lessons:
    def __init__(self, site_file: Path) -> None:
        self.root = site_file.parent / "checkpoints" / f"{site_file.stem}.taught"
        self.known: dict[str, Lesson] = {}

    @classmethod
    def of_run(cls, run: Path, summary: Summary) -> "Lessons":
        if not summary.site_file:
            raise ScusumError(
                f"{run}: is from a scusum that kept no footage to teach with. Resume it, or detect again."
            )
        if not (site_file := run / summary.site_file).is_file():
            raise ScusumError(f"{run}: its site file is no longer at {summary.site_file}. Resume the run once.")
        return cls(site_file)

    def folder(self, lesson: Lesson) -> Path:
        return self.root / lesson.key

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

    def refusal(self, lesson: Lesson) -> str | None:
        with suppress(OSError):
            return (self.folder(lesson) / REFUSAL).read_text("utf-8", "replace")
        return None

    def refuse(self, lesson: Lesson, reason: str) -> None:
        if self.folder(lesson).exists():
            write_bytes(self.folder(lesson) / REFUSAL, reason.encode(errors="replace"))

    def progress(self, lesson: Lesson, summary: Summary, running: bool) -> str:
        if refusal := self.refusal(lesson):
            return f"not used: {refusal}"
        if lesson.stream in summary.streams and lesson.key in summary.streams[lesson.stream].lessons:
            return "in use"
        return "being learned" if running else "will be used when detection next starts"

    def teach(self, run: Path, alarm: Record, name: str | None) -> Lesson:
        """It takes the place of any other lesson from this alarm."""
        name = None if name is None else _checked_name(name)
        lesson = Lesson(alarm["stream"], name, alarm_key(alarm), alarm["time"], describe_moment(alarm))
        status = read_status(run)
        coming = status and status.phase == "watching" and alarm["number"] in status.gathering
        if not (coming or (alarm_folder(run, alarm["number"]) / FOOTAGE).exists()):
            raise ScusumError(f"alarm {alarm['number']}: its footage is not kept in {run}. Teach with another alarm.")
        for other in self.all():
            if other.alarm == lesson.alarm and (other != lesson or self.refusal(other)):
                self.undo(other)
        self.take_footage(lesson, run, alarm)
        write_document(self.folder(lesson) / RECORD, lesson, LESSON_VERSION)
        return lesson

    def take_footage(self, lesson: Lesson, run: Path, alarm: Record) -> None:
        """Without what came after the event, which may be quite another one."""
        if (source := alarm_folder(run, alarm["number"]) / FOOTAGE).exists():
            times, values = read_footage(source)
            own = (times <= alarm["time"]) | (times < (np.inf if alarm["until"] is None else alarm["until"]))
            write_bytes(self.folder(lesson) / FOOTAGE, packed_footage(times[own], values[own]))

    def undo(self, lesson: Lesson) -> None:
        with writing(folder := self.folder(lesson)):
            (folder / RECORD).unlink(missing_ok=True)
            shutil.rmtree(folder, ignore_errors=True)
