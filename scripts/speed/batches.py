"""Cameras with networks of their own and a few frames each: called one by one, and in shared batches."""

import statistics
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from scusum.readings import Measures, Pass
from scusum.scores.device import choose_arithmetic, choose_device
from scusum.scores.gathering import Request, read_together, shared_batches
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer, Scoring
from scusum.scores.worker_pool import worker_pool
from scusum.site.yaml_file import read_yaml
from scusum.sources.past import past_of_frames
from scusum.training.presets import PRESETS, Preset
from scusum.training.saved_model import Architecture

CAMERAS, FRAMES, ROUNDS, SHAPE = 20, (1, 2, 5, 16), 5, (64, 64, 3)
# Those of an `unknown` change.
PASSES = {Pass("own", 0.2): Measures.CELLS | Measures.PLACES}


class KernelCalls(TorchDispatchMode):
    """Counts the operations that are not views. Each would be a launch on a GPU."""

    count = 0

    def __torch_dispatch__(self, operation: Any, _: Any, arguments: Any = (), keywords: Any = None) -> Any:
        self.count += not operation.is_view
        return operation(*arguments, **keywords or {})


def _scorers(scoring: Scoring, device: torch.device) -> list[Scorer]:
    """Untrained, which costs the same."""
    recipe = Preset.model_validate(read_yaml(PRESETS / "small.yaml")[0]).frames
    own = Architecture("unet", SHAPE, recipe.widths, recipe.depth)
    first = Scorer({"own": own.build()}, scoring, device)
    return [first.extended("own", own.build(seed), own.build_motion(seed)) for seed in range(CAMERAS)]


def _apart(requests: list[Request]) -> None:
    for each in requests:
        each.read()


def _shared(requests: list[Request], as_on_a_gpu: bool = False) -> None:
    for places in shared_batches(dict(enumerate(requests))):
        read_together([requests[place] for place in places], as_on_a_gpu)


def _calls(work: Callable[[], object]) -> int:
    with KernelCalls() as calls:
        work()
    return calls.count


def rows() -> Iterator[str]:
    """In one thread, with the two ways taking turns. A processor is timed by its own clock, and a GPU by the wall's."""
    device, generator = choose_device(), np.random.default_rng(0)
    clock = time.process_time if device.type == "cpu" else time.perf_counter
    yield "| arithmetic | frames a camera | ms apart | ms shared | calls apart | calls shared | calls as on a GPU |"
    with worker_pool(1):
        for arithmetic in dict.fromkeys([choose_arithmetic("auto", device, one_pass=True), "float32"]):
            scorers = _scorers(Scoring(arithmetic=arithmetic), device)
            for count in FRAMES:
                frames, keys = generator.integers(0, 256, (count, *SHAPE), np.uint8), noise_keys("a", np.arange(count))
                requests = [Request(each, frames, keys, PASSES, past_of_frames(frames)) for each in scorers]
                ways = partial(_apart, requests), partial(_shared, requests)
                seconds: list[list[float]] = [[], []]
                for _ in range(ROUNDS):
                    for way, own in zip(ways, seconds, strict=True):
                        began = clock()
                        way()
                        own.append(clock() - began)
                cells = [arithmetic, count, *(f"{1000 * statistics.median(own[1:]):.0f}" for own in seconds)]
                cells += map(_calls, ways)
                if arithmetic == "int8" or count > 5:
                    cells.append("")
                else:
                    _shared(requests, as_on_a_gpu=True)
                    cells.append(_calls(partial(_shared, requests, as_on_a_gpu=True)))
                yield f"| {' | '.join(map(str, cells))} |"
