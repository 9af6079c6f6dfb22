"""The parts of detection, each timed alone."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch

from scusum.machine import core_count
from scusum.planning.setup import Setup, build_scorers
from scusum.readings import Measures, Pass
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.sources.observations import Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording


@dataclass
class Part:
    """Work that is timed in spells, and their totals."""

    work: Callable[[], float]
    """Does a little, and returns how many units that was."""
    threads: int
    units: float = 0.0
    seconds: float = 0.0
    cpu_seconds: float = 0.0

    def warmed(self, pool: Executor) -> "Part":
        replace(self).spell(pool, 0.5)
        return self

    def spell(self, pool: Executor, seconds: float) -> "Part":
        def repeat(deadline: float) -> tuple[float, float]:
            began, done = time.perf_counter(), 0.0
            while time.perf_counter() < deadline:
                done += self.work()
            return done, time.perf_counter() - began

        used = time.process_time()
        for done, took in pool.map(repeat, [time.perf_counter() + seconds] * self.threads):
            self.units += done
            self.seconds += took
        self.cpu_seconds += time.process_time() - used
        return self

    @property
    def rate(self) -> float:
        """Units a second on all cores."""
        return self.units / self.seconds * core_count()

    @property
    def cost(self) -> float:
        """CPU seconds a unit."""
        return self.cpu_seconds / self.units


def _endless_observations(path: Path) -> Iterator[np.ndarray]:
    while True:
        items = StreamReader(Preprocessing()).read(Recording("video", (path,)))
        yield from (item.values for item in items if isinstance(item, Observation) and item.values is not None)


def decoding(path: Path) -> Part:
    """From the file to 64×64 observations at 5 a second, with our reader.

    One thread is timed and scaled to the cores, since threads that wait for each other would flatter the floor.
    """
    counts = (1.0 for _ in _endless_observations(path))
    return Part(counts.__next__, threads=1)


def networks(setup: Setup, path: Path, baseline: bool) -> Part:
    """Observations through both networks. The baseline is float32 with one autograd Hutchinson probe."""
    scoring = (
        replace(setup.scoring, estimator="hutchinson", probes=1, arithmetic="float32") if baseline else setup.scoring
    )
    scorer, observations = build_scorers(setup.models, scoring, choose_device())["street"], _endless_observations(path)
    frames = np.stack([next(observations) for _ in range(scorer.batch_size)])
    keys, passes = (
        noise_keys("camera", np.arange(len(frames))),
        dict.fromkeys([Pass("street", 0.05), Pass("parade", 0.05)], Measures.NONE),
    )
    return Part(lambda: len(scorer.read(frames, keys, passes)[Pass("street", 0.05)]), core_count())


def matrix_multiplication() -> Part:
    """In float32; a unit is a GFLOP."""
    size = 1024 if choose_device().type == "cpu" else 8192
    matrix = torch.randn(size, size, device=choose_device())
    return Part(lambda: ((matrix @ matrix)[0, 0].item(), 2 * size**3 / 1e9)[1], core_count())
