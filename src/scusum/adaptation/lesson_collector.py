"""One stream's lessons within a run: it has new ones learned, puts them to use, and drops those that are undone."""

from collections.abc import Collection, Sequence
from concurrent.futures import Future
from pathlib import Path

from scusum.adaptation.refresh_scheduler import RefreshScheduler
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.taught import LessonFit, Taught
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.runs.folder import FOOTAGE
from scusum.runs.history import HistoryReader
from scusum.runs.lessons import RESULT, Lesson, Lessons, alarm_key
from scusum.storage import NewerFormatError, WriteError
from scusum.training.presets import load_recipe


class LessonCollector:
    def __init__(
        self, refreshes: RefreshScheduler, lessons: Lessons, history: HistoryReader, refresher: Refresher
    ) -> None:
        self.refreshes, self.setup, self.warn = refreshes, refreshes.setup, refreshes.warn
        self.lessons, self.history, self.refresher = lessons, history, refresher
        self.in_use: dict[Lesson, Taught] = {}
        self.jobs: dict[Lesson, Future[Taught | None]] = {}

    def follow(self, wanted: Sequence[Lesson], gathering: Collection[int]) -> None:
        for lesson in {*self.jobs, *self.in_use} - set(wanted):
            self.in_use.pop(lesson, None)
            if lesson in self.jobs:
                self.jobs.pop(lesson).cancel()
        for lesson in wanted:
            if lesson in self.jobs:
                self._collect(lesson)
            elif lesson not in self.in_use and not self.lessons.refusal(lesson):
                self._begin(lesson, gathering)

    def _begin(self, lesson: Lesson, gathering: Collection[int]) -> None:
        folder, origins = self.lessons.folder(lesson), self.setup.origins
        try:
            if taught := Taught.load(folder / RESULT, lesson, origins, self.setup.normal.code):
                self.in_use[lesson] = taught
                return
        except NewerFormatError:
            raise
        except ScusumError:
            self.warn(f"{folder / RESULT}: is damaged, so that lesson is learned again from its footage.")
        if not (folder / FOOTAGE).exists():
            # It was taught while the alarm's footage was still coming.
            alarm = next((each for each in self.history.read().alarms if alarm_key(each) == lesson.alarm), None)
            if alarm and alarm["number"] in gathering:
                return
            if alarm:
                self.lessons.take_footage(lesson, self.history.path.parent, alarm)

        def keep(taught: Taught) -> Taught | None:
            if not folder.exists():
                return None
            taught.save(folder / RESULT)
            return Taught.load(folder / RESULT, lesson, origins, self.setup.normal.code)

        self.jobs[lesson] = self.refresher.submit(self._fit(lesson, folder), keep, self.setup.site.adapt.give_up_after)

    def _fit(self, lesson: Lesson, folder: Path) -> LessonFit:
        setup, site, refreshes = self.setup, self.setup.site, self.refreshes
        hypotheses, models = setup.hypotheses, dict(setup.models)
        if learned := refreshes.learned:
            hypotheses, models[UNKNOWN] = hypotheses.with_unknown(learned.record.unknown), learned.model
        recipe = load_recipe(site.training, site.path.parent, setup.normal.card.architecture.kind == "mlp")
        settings = refreshes.rule.threshold, recipe, setup.scoring, site.scoring.device, site.calibration.sigma
        return LessonFit(lesson, folder, refreshes.memory, models, hypotheses, setup.origins[0], *settings)

    def _collect(self, lesson: Lesson) -> None:
        if not self.jobs[lesson].done():
            return
        try:
            if taught := self.jobs.pop(lesson).result():
                self.in_use[lesson] = taught
        except WriteError:
            raise
        except ScusumError as error:
            self.warn(
                f"The alarm on '{lesson.stream}' at {lesson.when} was not learned as {lesson.described()}: {error}"
            )
            self.lessons.refuse(lesson, str(error))

    def close(self) -> None:
        self.follow((), ())
