"""The parts of detection, each timed alone."""

import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import av
import numpy as np
import torch

from scusum.monitor.setup import Setup, build_scorers
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Recording
from scusum.sources.stream import Observation, StreamReader
from scusum.workers import core_count, worker_pool

SECONDS = 2.0


def on_every_core(work: Callable[[], float], threads: int = 0) -> tuple[float, float]:
    """Units of work a second, and CPU seconds a unit."""
    threads = threads or core_count()

    def repeat(deadline: float) -> float:
        done = 0.0
        while time.perf_counter() < deadline:
            done += work()
        return done

    with worker_pool(threads) as pool:
        list(pool.map(lambda _: work(), range(threads)))
        began, used = time.perf_counter(), time.process_time()
        units = sum(pool.map(repeat, [began + SECONDS] * threads))
        return units / (time.perf_counter() - began), (time.process_time() - used) / units


def observations(path: Path) -> list[np.ndarray]:
    items = StreamReader(Preprocessing()).read(Recording("video", (path,)))
    return [item.values for item in items if isinstance(item, Observation) and item.values is not None]


def decoding(path: Path) -> tuple[float, float]:
    """From the file to 64×64 observations at 5 a second, with our reader.

    One thread is timed and scaled to the cores, since threads that wait for each other would flatter the floor.
    """
    rate, seconds = on_every_core(lambda: len(observations(path)), threads=1)
    return rate * core_count(), seconds


def bare_decoding(path: Path) -> tuple[float, float]:
    """The codec alone on every frame, with no scaling; per observation at 5 a second."""

    def decode() -> float:
        with av.open(str(path)) as container:
            stream = container.streams.video[0]
            stream.codec_context.thread_count = 1
            return sum(1 for _ in container.decode(stream)) * 5 / float(stream.average_rate)

    rate, seconds = on_every_core(decode, threads=1)
    return rate * core_count(), seconds


def networks(setup: Setup, path: Path, baseline: bool) -> tuple[float, float]:
    """Observations through both networks. The baseline is float32 with one autograd Hutchinson probe."""
    scoring = (
        replace(setup.scoring, estimator="hutchinson", probes=1, arithmetic="float32") if baseline else setup.scoring
    )
    scorer = build_scorers(setup.models, scoring, choose_device())["street"]
    frames = np.resize(np.stack(observations(path)), (scorer.batch_size, 64, 64, 3))
    keys, passes = noise_keys("camera", np.arange(len(frames))), [("street", 0.05), ("parade", 0.05)]
    return on_every_core(lambda: scorer.read(frames, keys, passes, misfit=False).shape[1])


def matrix_multiplication() -> float:
    """float32 GFLOP a second."""
    size = 1024 if choose_device().type == "cpu" else 8192
    matrix = torch.randn(size, size, device=choose_device())
    return on_every_core(lambda: ((matrix @ matrix)[0, 0].item(), 2 * size**3 / 1e9)[1])[0]
