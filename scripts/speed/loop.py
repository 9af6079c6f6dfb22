"""The deciding loop alone, for many live cameras whose workers are simulated and cost nothing."""

import json
import pickle
import shutil
import threading
import time
from collections.abc import Collection, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from scusum.monitor.site import Options, SiteWatch
from scusum.monitor.workers.interface import Assignment, Order, Round
from scusum.monitor.workers.worker import Worker
from scusum.planning.setup import Setup
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.site.schema import load_site
from scusum.sources.feed import Source
from scusum.sources.observations import Notice, Observation
from scusum.sources.recording import Recording
from speed.cameras import FORMATS, KEY_FRAME_SECONDS, RUN_LENGTH, clip, site

RATE, SETTLING_SECONDS = 5, 10
GROUP = RATE * KEY_FRAME_SECONDS
# An idle camera is awake for one group in this many. Somewhere in the site a gap comes this often, as events do.
AWAKE_EVERY, EVENT_SECONDS = 100, 1.0


@dataclass(frozen=True)
class LoopLoad:
    cores: float
    longest_round: float
    """In seconds. An alarm can wait as long."""
    megabytes: float
    outages: int


class _Simulation:
    """As a host, and as its one worker. Every camera shows the same real assessments, each at its own moments."""

    remote = True

    def __init__(self, seen: list[Observation], idle: bool) -> None:
        self.seen, self.idle, self.given = seen, idle, dict[str, int]()
        self.began = self.next_event = self.seconds = 0.0
        """The last is the processor time that it has taken itself."""

    def count(self, assignments: Collection[Assignment]) -> int:
        return 1

    def start(self, number: int, count: int) -> "_Simulation":
        return self

    def close(self) -> None:
        """It holds nothing."""

    def _items(self, number: int, name: str, now: float) -> list[Any]:
        first, items = self.given.get(name, 0), []
        reached = max(int(now * RATE - number % GROUP), 0)
        self.given[name] = reached = reached // GROUP * GROUP if self.idle else reached
        for index in range(first, reached):
            if not self.idle or index == 0 or (index // GROUP + number) % AWAKE_EVERY == 0:
                items.append(replace(self.seen[index % len(self.seen)], index=index, time=index / RATE, values=None))
            elif index % GROUP == GROUP - 1:
                items.append(Observation(index, index / RATE, name, index / RATE, None, rested=GROUP - (index < GROUP)))
        if items and now > self.next_event:
            self.next_event = now + EVENT_SECONDS
            items.append(Notice("gap", reached, items[-1].time, "a damaged frame"))
        return items

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        future, computed, answer = Future[Any](), time.thread_time(), pickle.dumps({})
        if method == "advance":
            self.began = self.began or time.monotonic()
            now = time.monotonic() - self.began
            blocks = {name: (self._items(n, name, now), False) for n, name in enumerate(arguments[0])}
            answer = pickle.dumps(Round(blocks, {}, []))
        self.seconds += time.thread_time() - computed
        # The loop pays for these with real workers too.
        pickle.dumps(arguments if method == "advance" else None)
        future.set_result(pickle.loads(answer))
        return future


def _assessed(setup: Setup, hypotheses: Any, path: Path) -> list[Observation]:
    source = Source(setup.streams["camera0"].source.preprocessing, (Recording("video", (path,)),))
    own = setup.models, hypotheses, setup.scoring, "cpu", None, None, []
    (worker := Worker(1)).assign([Assignment("a", source, StreamState().position, "", *own)])
    items, _ = worker.advance({"a": Order(1000)}, settle=True).blocks["a"]
    worker.close()
    return [each for each in items if isinstance(each, Observation)]


def loop_alone(folder: Path, streams: int, idle: bool, seconds: float) -> LoopLoad:
    """The cameras share a model, which the loop does not use."""
    path = site(folder, FORMATS[0], ["http://127.0.0.1:9/never-asked"], idle)
    one = Setup.load(load_site(path), print)
    hypotheses, settings = one.calibrate(afresh=False).hypothesis_sets[0], json.loads(path.read_text())
    cameras = {f"camera{n}": {"source": f"http://127.0.0.1:9/{n}", "normal": "camera0"} for n in range(streams)}
    path.write_text(json.dumps(settings | {"streams": cameras, "false_alarm_every": RUN_LENGTH / streams}))
    setup, stop = Setup.load(load_site(path), print), threading.Event()
    simulation = _Simulation(_assessed(one, hypotheses, clip(folder, FORMATS[0], 1)), idle)
    rounds: list[tuple[float, float]] = []
    kinds: list[str] = []

    class Stopwatch(Listener):
        def progress(self, streams: Mapping[str, StreamState]) -> None:
            if (now := time.monotonic()) > simulation.began + SETTLING_SECONDS and not stop.is_set():
                rounds.append((now, time.process_time() - simulation.seconds))
                stop.set() if now > rounds[0][0] + seconds else None

        def event(self, event: Any) -> None:
            kinds.append(event["event"])

    shutil.rmtree(run := folder / "loop", ignore_errors=True)
    run.mkdir()
    options = Options(stop=stop, listeners=[Stopwatch()], host=lambda: simulation)
    SiteWatch(setup, setup.calibrate(afresh=False), run, options).run()
    (waited, used), longest = np.subtract(rounds[-1], rounds[0]), np.diff(rounds, axis=0)[:, 0].max()
    return LoopLoad(used / waited, longest, psutil.Process().memory_info().rss / 2**20, kinds.count("offline"))
