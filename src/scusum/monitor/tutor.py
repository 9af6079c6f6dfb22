"""The site's lessons within a run: it notices new and undone ones, has them learned, and puts them to use."""

import concurrent.futures
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Collection
from concurrent.futures import Future
from pathlib import Path

from scusum.adaptation.learned import origin_of
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.taught import LessonFit, Taught
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.monitor.adapter import Adapter
from scusum.runs.folder import FOOTAGE
from scusum.runs.history import HistoryReader
from scusum.runs.lessons import RESULT, Lesson, Lessons, alarm_key
from scusum.storage import WriteError
from scusum.training.presets import load_recipe

LOOK_EVERY_SECONDS, RETRY_SECONDS = 1.0, 30.0
# Someone is waiting for a lesson, so it yields less to watching than a refresh does.
NICENESS = 2


class Tutor:
    def __init__(self, adapter: Adapter, run: Path, warn: Callable[[str], None]) -> None:
        self.adapter, self.setup, self.run, self.warn = adapter, adapter.setup, run, warn
        self.lessons, self.history = Lessons(self.setup.site.path), HistoryReader(run)
        self.in_use: dict[str, dict[Lesson, Taught]] = defaultdict(dict)
        self.jobs: dict[Lesson, Future[Taught | None]] = {}
        self.refresher: Refresher | None = None
        self.next_look, self.trouble = 0.0, ""

    def prepare(self, stop: threading.Event) -> dict[str, list[Taught]]:
        """What is in use from the start. Recordings wait for their lessons, and cameras do not."""
        self._look(())
        while self.jobs and not (self.setup.live or stop.is_set()):
            concurrent.futures.wait(self.jobs.values(), 0.2)
            self._look(())
        return {name: list(own.values()) for name, own in self.in_use.items()}

    def advance(self, gathering: Collection[int]) -> dict[str, list[Taught]]:
        """The lessons of each stream whose lessons have changed."""
        if time.monotonic() < self.next_look:
            return {}
        self.next_look, before = (
            time.monotonic() + LOOK_EVERY_SECONDS,
            {name: set(own) for name, own in self.in_use.items()},
        )
        try:
            self._look(gathering)
        except ScusumError as error:
            if self.trouble != str(error):
                self.warn(f"Watching goes on with the lessons so far: {error}")
            self.trouble, self.next_look = str(error), time.monotonic() + RETRY_SECONDS
        return {name: list(own.values()) for name, own in self.in_use.items() if own.keys() != before.get(name, set())}

    def _look(self, gathering: Collection[int]) -> None:
        wanted = [each for each in self.lessons.all() if each.stream in self.setup.streams]
        for lesson in {*self.jobs, *(each for own in self.in_use.values() for each in own)} - set(wanted):
            self.in_use[lesson.stream].pop(lesson, None)
            if lesson in self.jobs:
                self.jobs.pop(lesson).cancel()
        for lesson in wanted:
            if lesson in self.jobs:
                self._collect(lesson)
            elif lesson not in self.in_use[lesson.stream] and not self.lessons.refusal(lesson):
                self._begin(lesson, gathering)

    def _begin(self, lesson: Lesson, gathering: Collection[int]) -> None:
        folder, origin = self.lessons.folder(lesson), origin_of(self.setup, lesson.stream)
        if taught := Taught.load(folder / RESULT, lesson, origin):
            self.in_use[lesson.stream][lesson] = taught
            return
        if not (folder / FOOTAGE).exists():
            # It was taught while the alarm's footage was still coming.
            alarm = next((each for each in self.history.read().alarms if alarm_key(each) == lesson.alarm), None)
            if alarm and alarm["number"] in gathering:
                return
            if alarm:
                self.lessons.take_footage(lesson, self.run, alarm)

        def keep(taught: Taught) -> Taught | None:
            if not folder.exists():
                return None
            taught.save(folder / RESULT)
            return Taught.load(folder / RESULT, lesson, origin)

        self.refresher = self.refresher or Refresher(self.setup.live, NICENESS)
        self.jobs[lesson] = self.refresher.submit(self._study(lesson, folder, origin), keep)

    def _study(self, lesson: Lesson, folder: Path, origin: str) -> LessonFit:
        setup, site, calibration = self.setup, self.setup.site, self.adapter.calibration
        hypotheses = calibration.hypotheses(lesson.stream)
        models = {name: setup.models[name] for name in (hypotheses.normal, *hypotheses.changes) if name != UNKNOWN}
        if learned := self.adapter.learned.get(lesson.stream):
            hypotheses, models[UNKNOWN] = hypotheses.with_unknown(learned.record.unknown), learned.model
        table = models[hypotheses.normal].card.architecture.kind == "mlp"
        recipe, memory = load_recipe(site.training, site.path.parent, table), self.adapter.memory(lesson.stream)
        settings = setup.scoring, site.scoring.device, site.calibration.sigma
        return LessonFit(lesson, folder, memory, models, hypotheses, origin, calibration.threshold, recipe, *settings)

    def _collect(self, lesson: Lesson) -> None:
        if not self.jobs[lesson].done():
            return
        try:
            if taught := self.jobs.pop(lesson).result():
                self.in_use[lesson.stream][lesson] = taught
        except WriteError:
            raise
        except ScusumError as error:
            self.warn(
                f"The alarm on '{lesson.stream}' at {lesson.when} was not learned as {lesson.described()}: {error}"
            )
            self.lessons.refuse(lesson, str(error))

    def close(self) -> None:
        if self.refresher:
            self.refresher.close()
