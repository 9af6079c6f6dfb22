"""One stream's learning within a run: it writes the samples, starts the refreshes and puts their results to use."""

import math
import shutil
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from copy import deepcopy
from itertools import groupby
from pathlib import Path

from scusum.adaptation import sample as sample_file
from scusum.adaptation.learned import MEMORY, Learned, copy_learned
from scusum.adaptation.promotion import promoted
from scusum.adaptation.refresh import Outcome, Refresh
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.sampler import StreamSampler
from scusum.adaptation.schedule import schedule_of
from scusum.detection.evidence.interface import UNKNOWN
from scusum.detection.evidence.unknown import UnknownChange
from scusum.detection.rule import StreamRule
from scusum.errors import ScusumError
from scusum.planning.stream_setup import StreamSetup, saved_memory
from scusum.runs.folder import learned_folder
from scusum.runs.state import Sample, StreamState
from scusum.storage import WriteError
from scusum.training.memory import load_memory
from scusum.training.presets import load_recipe

PROMOTED = "promoted"


class RefreshScheduler:
    def __init__(
        self,
        setup: StreamSetup,
        state: StreamState,
        rule: StreamRule,
        run: Path,
        refresher: Refresher,
        warn: Callable[[str], None],
    ) -> None:
        self.setup, self.state, self.rule, self.refresher, self.warn = setup, state, rule, refresher, warn
        self.folder, self.schedule = learned_folder(run, setup.name), schedule_of(setup)
        self.sampler = StreamSampler(self.schedule, state.learning, rule) if self.schedule else None
        self.learned: Learned | None = None
        self.job: tuple[Sample, Future[Learned | None]] | None = None
        self.tidied: set[str] = set()
        learning = state.learning
        try:
            if not state.tally.observations and UNKNOWN in rule.changes and (source := promoted(setup, warn)):
                copy_learned(source, self.folder / PROMOTED)
                learning.learned = PROMOTED
            if learning.learned:
                self._use(Learned.load(self.folder / learning.learned, setup.normal.code))
        except ScusumError as error:
            # Recordings can wait for the file to be restored, and cameras cannot.
            if not refresher.live:
                raise
            learning.learned = ""
            warn(f"Stream '{setup.name}' goes on with its trained model: {error}")

    @property
    def memory(self) -> Path:
        if learned := self.state.learning.learned:
            return self.folder / learned / MEMORY
        return saved_memory(self.setup.site, self.setup.hypotheses.normal, self.setup.normal)

    def require_memory(self, sound: set[Path]) -> None:
        """A missing file should show at the start, and not at the first refresh. Those that are `sound` are noted."""
        if self.sampler and (path := self.memory) not in sound:
            load_memory(path)
            sound.add(path)

    def _use(self, learned: Learned) -> None:
        self.rule.watch_with(self.setup.hypotheses.with_unknown(learned.record.unknown).candidates)
        self.learned, self.state.learning.missed = learned, learned.record.missed
        placed = any(isinstance(each, UnknownChange) and each.stays for each in self.setup.hypotheses.candidates)
        outdated = placed and not self.rule.has_places
        if self.sampler:
            self.sampler.outdated = outdated
        if outdated:
            self.warn(
                f"Stream '{self.setup.name}' goes on with what an earlier scusum learned, and so sees no small things "
                "until it is refreshed. To do without that, take back any promotion and start a new run."
            )

    def limits(self) -> tuple[float, float]:
        """The index below which the networks stay as they are, and that at which a changed view's sample begins."""
        if (sampler := self.sampler) is None:
            return math.inf, math.inf
        changed_from = changed.start if (changed := sampler.state.changed) else math.inf
        if not self.setup.plan.source.live:
            return sampler.limit, changed_from
        # A live block is never cut, so a long one may hold both an alarm and the beginning of its sample.
        return math.inf, min(changed_from, sampler.state.last + sampler.schedule.settling / 2 - 1)

    @property
    def overdue(self) -> bool:
        """Whether a whole further period has gone by while a refresh was waited for."""
        learning = self.state.learning
        if not (self.schedule and self.job) or self.job[1].done():
            return False
        return learning.last > self.job[0].stop + self.schedule.period

    def note(self, room: bool) -> None:
        """After the stream has moved on. Without `room`, what it sampled is not kept."""
        if (sampler := self.sampler) is None:
            return
        unwritten, sampler.unwritten = sampler.unwritten if room else [], []
        sampler.plan()
        for _, batch in groupby(unwritten, lambda each: id(each[0])):
            samples, indices, values = zip(*batch, strict=True)
            sample_file.append(self.folder, samples[0], list(zip(indices, values, strict=True)))

    def tidy(self) -> None:
        """Delete the files that the saved state no longer names. Only right after a commit."""
        state = self.state.learning
        samples = [state.quiet, state.changed, state.pending, self.job and self.job[0]]
        needed = {state.learned, *(own for each in samples if each for own in (each.file, each.result))}
        if self.sampler and self.tidied != needed:
            self.tidied = needed
            for path in (each for each in self.folder.glob("*") if each.name not in needed):
                with suppress(OSError):
                    shutil.rmtree(path) if path.is_dir() else path.unlink()

    def advance(self, unfinished: bool) -> bool:
        """Start a refresh that is due, or take one that is done. Whether one was taken."""
        state = self.state.learning
        if self.job:
            sample, future = self.job
            if sample is not state.pending:
                # It is obsolete, and gives up its place in the queue.
                self.job = None if future.done() or future.cancel() else self.job
            elif future.done() and (sample.kind == "changed" or not (self.sampler and self.sampler.in_excursion)):
                self.job = None
                self._take(sample, future)
                return True
        if self.sampler and state.pending and unfinished and not self.job:
            try:
                self.job = state.pending, self._start(state.pending)
            except ScusumError as error:
                self.job = state.pending, Future()
                self.job[1].set_exception(error)
        return False

    def _start(self, sample: Sample) -> Future[Learned | None]:
        setup, site = self.setup, self.setup.site
        quiet = sample.kind == "quiet" or self.rule.stands_by_places_alone
        refresh = Refresh(
            self.folder,
            deepcopy(sample),
            None if sample.afresh else self.memory,
            self.learned.model if self.learned else setup.normal,
            setup.hypotheses,
            setup.origins[0],
            self.rule.threshold,
            load_recipe(site.training, site.path.parent, setup.normal.card.architecture.kind == "mlp"),
            setup.scoring,
            site.scoring.device,
            site.calibration.sigma,
            self.sampler.unknown if self.sampler and quiet else None,
        )

        def keep(outcome: Outcome) -> Learned | None:
            if outcome is None:
                return None
            outcome[0].save(self.folder / sample.result, outcome[1])
            # As a resumed run would have it.
            return Learned.load(self.folder / sample.result, setup.normal.code)

        return self.refresher.submit(refresh, keep, site.adapt.give_up_after)

    def _take(self, sample: Sample, future: Future[Learned | None]) -> None:
        state, learned = self.state.learning, None
        try:
            learned = future.result()
        except ScusumError as error:
            if isinstance(error, WriteError) and not self.refresher.live:
                raise
            self.warn(f"Stream '{self.setup.name}' goes on without a refresh: {error}")
        state.pending = None
        if learned is None:
            return
        if set(learned.record.missed) - set(state.missed):
            state.announcements.append({"event": "weakened", "missed": learned.record.missed})
        self._use(learned)
        state.learned, state.refreshed = sample.result, state.last
        self.state.tally.refreshes += 1
        if sample.kind == "changed" and self.sampler:
            self.rule.settle()
            unwatched = [self.rule.changes[place] for place in self.rule.state.excused]
            state.announcements.insert(0, {"event": "settled", "change": UNKNOWN, "unwatched": unwatched})
            state.changed, state.in_alarm = None, False
            self.sampler.begin_period()

    def close(self) -> None:
        if self.job:
            self.job[1].cancel()
