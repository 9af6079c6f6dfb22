"""Bringing streams to where they can be watched, while the others are: recording, guarding, training, calibrating."""

import threading
import time
from collections.abc import Callable, Collection, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from queue import SimpleQueue

from scusum.adaptation.refresher import Refresher
from scusum.adaptation.schedule import schedule_of
from scusum.errors import ScusumError
from scusum.planning.guard import first_guard
from scusum.planning.newcomers import keep_own_beginning, may_be_guarded, untrained_regimes
from scusum.planning.saved_calibration import Fits
from scusum.planning.setup import Setup
from scusum.planning.stream_setup import StreamSetup
from scusum.runs.state import StreamState
from scusum.runs.status import Outage, ProgressWriter
from scusum.site.schema import Site
from scusum.sources.video.tracks import cause
from scusum.training.footage import RegimeFootage

# Someone is waiting for a new camera, so its training yields less to watching than a refresh does.
NICENESS = 2
LEAST_RETRY, RETRY_A_STREAM, LONGEST_RETRY = 5.0, 0.5, 600.0


def _quietly(_: str) -> None:
    """Notes are for someone at the terminal."""


@dataclass(frozen=True)
class _Training:
    site: Site
    regimes: list[str]
    progress: ProgressWriter

    def run(self, go_on: Callable[[], None]) -> None:
        from scusum.training.fit import Hooks
        from scusum.training.regime import RegimeTraining, starting_model

        def stepped(step: int, steps: int, loss: float | None) -> None:
            go_on()
            self.progress.show_training(step, steps, loss)

        alone = self.site.training.model_copy(update={"devices": 1, "nodes": 1})
        for name in self.regimes:
            footage = RegimeFootage.find(self.site.model_copy(update={"training": alone}), name)
            with (training := RegimeTraining(footage, starting_model(footage, _quietly))).claimed():
                training.run(footage.decode()[0], Hooks(stepped))


@dataclass(frozen=True)
class _Fitting:
    setup: Setup

    def run(self, go_on: Callable[[], None]) -> Fits:
        return self.setup.fit({})


class Preparation:
    """For one version of the site file. Each stream is tried in a thread of its own, until it is ready."""

    def __init__(
        self,
        site: Site,
        names: Collection[str],
        watched: Collection[str],
        follow: bool,
        saved: Mapping[str, StreamState],
        run: Path,
    ) -> None:
        """Those that are `watched` in the meantime need no guard."""
        self.site, self.follow, self.saved, self.run, self.watched = site, follow, saved, run, set(watched)
        # In this process, since another would take longer to start than a guard does to make.
        self.guards = ThreadPoolExecutor(1)
        self.news = SimpleQueue[tuple[str, StreamSetup | Outage]]()
        self.stop, self.turn, self.refresher = threading.Event(), threading.RLock(), Refresher(True, NICENESS)
        self.threads = [threading.Thread(target=self._bring_up, args=(name,), daemon=True) for name in names]
        for thread in self.threads:
            thread.start()

    def _bring_up(self, name: str) -> None:
        failure = None

        def report(reason: str, learning: bool) -> None:
            self.news.put((name, Outage(reason, time.time(), learning)))

        def working(reason: str) -> None:
            # An attempt that may only fail as the last one did is no news.
            if failure is None:
                report(reason, True)

        while not self.stop.is_set():
            began = time.monotonic()
            try:
                site = self.site.with_beginnings()
                if name in site.newcomers:
                    progress = ProgressWriter(self.run, [name])
                    if not keep_own_beginning(site, name, self.stop, report, progress, self.follow):
                        return
                    site, failure = site.with_beginnings(), None
                if name not in self.watched and may_be_guarded(site, name):
                    self._guard(site, name, working)
                self.news.put((name, self._ready(site, name, working)))
                return
            except Exception as error:
                failure = str(error) if isinstance(error, ScusumError) else f"preparing it failed ({cause(error)})"
                report(failure, False)
            # What is costly to try is tried seldom.
            least = LEAST_RETRY + RETRY_A_STREAM * len(self.threads)
            self.stop.wait(min(max(least, 2 * (time.monotonic() - began)), LONGEST_RETRY))

    def _guard(self, site: Site, name: str, working: Callable[[str], None]) -> None:
        if self.saved[name].guarded or name in untrained_regimes(site, name):
            working("its first guard is being calibrated")
            # The trained networks may do what a guard cannot. If they fail too, that is said.
            with suppress(ScusumError):
                self.news.put((name, self.guards.submit(first_guard, site, name).result()))
                self.watched.add(name)

    def _ready(self, site: Site, name: str, working: Callable[[str], None]) -> StreamSetup:
        if not untrained_regimes(site, name):
            return self._calibrated(site, name, working)
        working("its networks are being trained")
        with self.turn:
            # Every guard that is due comes first.
            self.guards.submit(lambda: None).result()
            # Another stream may have had the same regimes trained meanwhile.
            if regimes := untrained_regimes(site, name):
                training = _Training(site, regimes, ProgressWriter(self.run, [name]))
                self.refresher.submit(training, lambda _: None).result()
            return self._calibrated(site, name, working)

    def _calibrated(self, site: Site, name: str, working: Callable[[str], None]) -> StreamSetup:
        setup = Setup.load(site, _quietly, self.follow, [name]).resuming(self.saved)
        if not (calibration := setup.saved_calibration()):
            working("it is being calibrated")
            with self.turn:
                calibration = setup.saved_calibration() or setup.calibration_from(
                    self.refresher.submit(_Fitting(setup), setup.save_fits).result()
                )
        schedule_of(ready := setup.ready(calibration)[name])
        return ready

    def close(self, seconds: float = 2.0) -> None:
        """What was recorded or trained so far is kept. A thread that is stuck on a dead camera is abandoned."""
        self.stop.set()
        self.guards.shutdown(wait=False, cancel_futures=True)
        self.refresher.close()
        deadline = time.monotonic() + seconds
        for thread in self.threads:
            thread.join(max(deadline - time.monotonic(), 0))
