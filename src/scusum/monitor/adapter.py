"""The streams' learning within a run: it writes their samples, starts their refreshes and puts the results to use."""

import concurrent.futures
import math
import shutil
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import Future
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

import numpy as np

from scusum.adaptation import sample as sample_file
from scusum.adaptation.learned import MEMORY, Learned, copy_learned, origin_of
from scusum.adaptation.promotion import promoted
from scusum.adaptation.refresh import Outcome, Refresh
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.sampler import StreamSampler
from scusum.adaptation.schedule import schedules
from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.monitor.tracker import StreamTracker
from scusum.monitor.workers.cluster import Order
from scusum.planning.setup import Setup
from scusum.runs.folder import learned_folder
from scusum.runs.state import Sample
from scusum.storage import WriteError
from scusum.training.memory import load_memory
from scusum.training.presets import load_recipe

PROMOTED = "promoted"


class Adapter:
    def __init__(
        self,
        setup: Setup,
        calibration: Calibration,
        trackers: Mapping[str, StreamTracker],
        folder: Path,
        warn: Callable[[str], None],
    ) -> None:
        self.setup, self.calibration, self.trackers, self.folder, self.warn = setup, calibration, trackers, folder, warn
        self.schedules, self.learned = schedules(setup, calibration), dict[str, Learned]()
        self.samplers: dict[str, StreamSampler] = {}
        self.jobs: dict[str, tuple[Sample, Future[Learned | None]]] = {}
        self.waiting: set[str] = set()
        self.tidied: dict[str, set[str]] = {}
        self.refresher: Refresher | None = None
        for name, tracker in trackers.items():
            learning, new = tracker.state.learning, not tracker.state.tally.observations
            if new and UNKNOWN in tracker.rule.changes and (source := promoted(setup, name, warn)):
                copy_learned(source, learned_folder(folder, name) / PROMOTED)
                learning.learned = PROMOTED
            if learning.learned:
                self._use(name, Learned.load(learned_folder(folder, name) / learning.learned))
            if name in self.schedules:
                self.samplers[name] = tracker.sampler = StreamSampler(self.schedules[name], learning, tracker.rule)
                self.waiting |= {name} if learning.pending else set()
        # A missing file shows now, and not at the first refresh.
        for path in {self.memory(name) for name in self.samplers}:
            load_memory(path)

    def memory(self, name: str) -> Path:
        if learned := self.trackers[name].state.learning.learned:
            return learned_folder(self.folder, name) / learned / MEMORY
        return self.setup.memory_path(self.setup.streams[name].request.normal)

    def _use(self, name: str, learned: Learned) -> None:
        self.learned[name], tracker = learned, self.trackers[name]
        tracker.rule.watch_with(self.calibration.hypotheses(name).with_unknown(learned.record.unknown).candidates)
        tracker.state.learning.missed = learned.record.missed

    def order(self, name: str) -> Order:
        if (sampler := self.samplers.get(name)) is None:
            return Order()
        changed_from = changed.start if (changed := sampler.state.changed) else math.inf
        if not self.setup.streams[name].source.live:
            return Order(sampler.limit, changed_from)
        # A live block is never cut, so a long one may hold both an alarm and the beginning of its sample.
        return Order(math.inf, min(changed_from, sampler.state.last + sampler.schedule.settling / 2 - 1))

    def note(self, names: Collection[str], room: bool) -> None:
        """After these streams have moved on. Without `room`, what they sampled is not kept."""
        batches: dict[tuple[str, int], list[tuple[int, np.ndarray]]] = defaultdict(list)
        samples = {}
        for name in self.samplers.keys() & names:
            sampler = self.samplers[name]
            for sample, index, values in sampler.unwritten if room else ():
                batches[name, id(sample)].append((index, values))
                samples[id(sample)] = sample
            sampler.unwritten = []
            sampler.plan()
            if sampler.state.pending:
                self.waiting.add(name)
        for (name, key), batch in batches.items():
            sample_file.append(learned_folder(self.folder, name), samples[key], batch)

    def tidy(self) -> None:
        """Delete the files that the saved state no longer names. Only right after a commit."""
        for name, sampler in self.samplers.items():
            state = sampler.state
            samples = [state.quiet, state.changed, state.pending, self.jobs.get(name, [None])[0]]
            needed = {state.learned, *(own for each in samples if each for own in (each.file, each.result))}
            if self.tidied.get(name) != needed:
                self.tidied[name] = needed
                for path in (each for each in learned_folder(self.folder, name).glob("*") if each.name not in needed):
                    with suppress(OSError):
                        shutil.rmtree(path) if path.is_dir() else path.unlink()

    def advance(self, adopt: Callable[[str, Learned], None], unfinished: Collection[str], idle: bool) -> bool:
        """Start the refreshes that are due, and hand those that are done to `adopt`. Whether any was done."""
        if idle:
            futures = [future for _, future in self.jobs.values()]
            concurrent.futures.wait(futures, 0.2, concurrent.futures.FIRST_COMPLETED)
        taken = False
        for name, (sample, future) in list(self.jobs.items()):
            state = self.samplers[name].state
            if sample is not state.pending:
                # It is obsolete, and gives up its place in the queue.
                if future.done() or future.cancel():
                    del self.jobs[name]
            elif future.done() and (sample.kind == "changed" or not state.in_alarm):
                taken = True
                del self.jobs[name]
                if learned := self._take(name, sample, future):
                    adopt(name, learned)
        for name in sorted(self.waiting - self.jobs.keys()):
            self.waiting.remove(name)
            if (pending := self.samplers[name].state.pending) and name in unfinished:
                self.jobs[name] = pending, self._start(name, pending)
        return taken

    def _start(self, name: str, sample: Sample) -> Future[Learned | None]:
        setup, site, first = self.setup, self.setup.site, self.calibration.hypotheses(name)
        self.refresher = self.refresher or Refresher(setup.live)
        refresh = Refresh(
            folder := learned_folder(self.folder, name),
            deepcopy(sample),
            None if sample.afresh else self.memory(name),
            self.learned[name].model if name in self.learned else setup.models[first.normal],
            first,
            origin_of(setup, name),
            self.calibration.threshold,
            load_recipe(site.training, site.path.parent, self.schedules[name].table),
            setup.scoring,
            site.scoring.device,
            site.calibration.sigma,
        )

        def keep(outcome: Outcome) -> Learned | None:
            if outcome is None:
                return None
            outcome[0].save(folder / sample.result, outcome[1])
            # As a resumed run would have it.
            return Learned.load(folder / sample.result)

        return self.refresher.submit(refresh, keep)

    def _take(self, name: str, sample: Sample, future: Future[Learned | None]) -> Learned | None:
        tracker, sampler = self.trackers[name], self.samplers[name]
        state, learned = sampler.state, None
        try:
            learned = future.result()
        except ScusumError as error:
            if isinstance(error, WriteError) and not self.setup.live:
                raise
            self.warn(f"Stream '{name}' goes on without a refresh: {error}")
        state.pending = None
        if learned is None:
            return None
        if set(learned.record.missed) - set(state.missed):
            state.announcements.append({"event": "weakened", "missed": learned.record.missed})
        self._use(name, learned)
        state.learned, state.refreshed = sample.result, state.last
        tracker.state.tally.refreshes += 1
        if sample.kind == "changed":
            tracker.rule.settle()
            unwatched = [tracker.rule.changes[place] for place in tracker.rule.state.excused]
            state.announcements.insert(0, {"event": "settled", "change": UNKNOWN, "unwatched": unwatched})
            state.changed, state.in_alarm = None, False
            sampler.begin_period()
        return learned

    def close(self) -> None:
        if self.refresher:
            self.refresher.close()
