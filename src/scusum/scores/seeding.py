"""Seeding torch's global generators for a moment, for what takes no generator: first weights, and dropout."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

# Refreshes run in threads, which share those generators.
_TURN = threading.RLock()


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    gpus = [device] if device and device.type == "cuda" else []
    with _TURN, torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        for gpu in gpus:
            torch.cuda.default_generators[gpu.index].manual_seed(seed)
        yield
