"""One stream's lessons within a run: it has new ones learned, puts them to use, and drops those that are undone."""

from collections.abc import Callable, Sequence
from concurrent.futures import Future
from pathlib import Path

from scusum.adaptation.refresh_scheduler import RefreshScheduler
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.taught import LessonFit, Taught
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.runs.folder import Number
from scusum.runs.history import HistoryReader
from scusum.runs.lessons import RESULT, Lesson, Lessons
from scusum.storage import NewerFormatError, WriteError
from scusum.training.presets import load_recipe


class LessonCollector:
    def __init__(
        self,
        refreshes: RefreshScheduler,
        lessons: Lessons,
        history: HistoryReader,
        refresher: Refresher,
        save_footage: Callable[[Number], bool],
    ) -> None:
        """`save_footage` puts what has come of an alarm into the run folder, and says whether that is all."""
        self.refreshes, self.setup, self.warn = refreshes, refreshes.setup, refreshes.warn
        self.lessons, self.history, self.refresher, self.save_footage = lessons, history, refresher, save_footage
        self.in_use: dict[Lesson, Taught] = {}
        self.jobs: dict[Lesson, Future[Taught | None]] = {}

    def follow(self, wanted: Sequence[Lesson]) -> None:
        for lesson in {*self.jobs, *self.in_use} - set(wanted):
            self.in_use.pop(lesson, None)
            if lesson in self.jobs:
                self.jobs.pop(lesson).cancel()
        for lesson in wanted:
            if lesson in self.jobs:
                self._collect(lesson)
            elif lesson.needs_learning and lesson not in self.in_use and not self.lessons.refusal(lesson):
                self._begin(lesson)

    def _keep_footage(self, lesson: Lesson) -> bool:
        """Give a lesson what has come of its alarm since it was taught. Whether no more is to come."""
        if not (alarm := self.history.read().by_key.get(lesson.alarm)):
            return True
        whole = self.save_footage(alarm["number"])
        self.lessons.keep_footage(lesson, alarm)
        return whole

    def keep_last_footage(self, wanted: Sequence[Lesson]) -> None:
        """As the run ends, for those that it has not begun to learn."""
        for lesson in wanted:
            if not (lesson in self.jobs or lesson in self.in_use or self.lessons.refusal(lesson)):
                self._keep_footage(lesson)

    def _load(self, folder: Path, lesson: Lesson) -> Taught | None:
        taught = Taught.load(folder / RESULT, lesson, self.setup.origins, self.setup.normal.code)
        # One that was learned before there were places is learned again, or its thing would raise alarms by staying.
        return None if taught and self.refreshes.rule.has_places and taught.record.look is None else taught

    def _begin(self, lesson: Lesson) -> None:
        folder, outcome = self.lessons.folder(lesson), self.lessons.outcome_folder(lesson)
        for each in dict.fromkeys((outcome, folder)):
            try:
                if taught := self._load(each, lesson):
                    self.in_use[lesson] = taught
                    return
            except NewerFormatError:
                raise
            except ScusumError:
                self.warn(f"{each / RESULT}: is damaged, so that lesson is learned again from its footage.")
        if not self._keep_footage(lesson):
            return

        def keep(taught: Taught) -> Taught | None:
            if not folder.exists():
                return None
            taught.save(outcome / RESULT)
            return self._load(outcome, lesson)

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
        self.follow(())
