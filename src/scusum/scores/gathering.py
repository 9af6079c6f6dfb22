"""Scoring a few frames of each of many cameras, each by its own networks, as one batch.

For a few frames the calls cost more than the arithmetic. On the processor a camera gets the very bits that it would get
alone. On a GPU they differ by rounding.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from scusum.fallbacks import say_once
from scusum.readings import Measures, Pass, Readings
from scusum.scores.displacement import displacements
from scusum.scores.kept_stacks import calls_for
from scusum.scores.quantized import QuantizedUNet
from scusum.scores.scorer import Scorer
from scusum.scores.stacked import FlatUNet, denoise_stacked

# More of a batch than this goes by itself, since gathering it would cost more than the calls that it saves.
LARGEST_SHARE = 1 / 4
_Own = TypeVar("_Own", bound=Hashable)
_Call = tuple[Callable[[Tensor], Tensor], list[list[int]]]
"""Something to call, with the rows of the batch for each network in it."""


class Request(NamedTuple):
    """A scorer, and the arguments of its `read`."""

    scorer: Scorer
    observations: np.ndarray
    keys: np.ndarray
    passes: Mapping[Pass, Measures]
    past: np.ndarray | None = None

    def read(self) -> Readings:
        return self.scorer.read(self.observations, self.keys, self.passes, self.past)


class _Gathered(Scorer):
    """Is asked for the first request's passes, and gives each frame to its own request's pass in that place."""

    def __init__(self, requests: Sequence[Request], as_on_a_gpu: bool) -> None:
        vars(self).update(vars(requests[0].scorer))
        self.scorers, self.as_on_a_gpu = [each.scorer for each in requests], as_on_a_gpu or self.device.type != "cpu"
        self.alike = {passes[0]: passes for passes in zip(*(each.passes for each in requests), strict=True)}
        ends = np.cumsum([len(each.keys) for each in requests]).tolist()
        self.rows = [[*range(end - len(each.keys), end)] for each, end in zip(requests, ends, strict=True)]

    def _read(self, *arguments: Any) -> Tensor:
        # In one piece, as `rows` has it.
        return self.read_batch(*arguments).cpu()

    def _rows_of(self, scored: Pass, own: Callable[[Scorer, Pass], _Own]) -> dict[_Own, list[int]]:
        found: dict[_Own, list[int]] = defaultdict(list)
        for scorer, each, rows in zip(self.scorers, self.alike[scored], self.rows, strict=True):
            found[own(scorer, each)] += rows
        return found

    def _call(self, calls: Iterable[_Call], values: Tensor, least: int = 1) -> Tensor:
        """Each row's result. Within a call, every network's rows are padded to one length."""
        results, places, done = [], np.empty(len(values), np.int64), 0
        for call, shares in calls:
            taken = np.zeros((len(shares), max(least, *map(len, shares))), np.int64)
            for padded, rows in zip(taken, shares, strict=True):
                padded[: len(rows)], places[rows] = rows, range(done, done + len(rows))
                done += len(padded)
            results.append(call(values[self._on_device(taken.ravel())]))
        return torch.cat(results)[self._on_device(places)]

    def _call_once(self, call: Callable[..., Tensor], rows: Mapping[_Own, list[int]], values: Tensor) -> Tensor:
        """Whoever has more rows than the mean is given several times, so that padding stays below half."""
        size = -(-len(values) // len(rows))
        shares = [(own, each[n : n + size]) for own, each in rows.items() for n in range(0, len(each), size)]
        return self._call([(partial(call, [own for own, _ in shares]), [each for _, each in shares])], values)

    def _denoise(self, scored: Pass, y: Tensor) -> Tensor:
        if self.scoring.arithmetic == "int8":
            return self._call(calls_for(self._rows_of(scored, lambda own, each: own._as(QuantizedUNet, each))), y)
        if self.as_on_a_gpu:
            networks = self._rows_of(scored, lambda own, each: own._as(FlatUNet, each))
            with self._autocast():
                return self._call_once(denoise_stacked, networks, y)
        # Stacked floats would round differently, as a lone frame would.
        apart = self._rows_of(scored, lambda own, each: (own, each))
        return self._call([(partial(own._denoise, each), [rows]) for (own, each), rows in apart.items()], y, least=2)

    def _displacement(self, scored: Pass) -> Callable[[Tensor], Tensor]:
        return partial(self._call_once, displacements, self._rows_of(scored, Scorer._displacement))


def shared_batches(requests: Mapping[_Own, Request]) -> list[list[_Own]]:
    """Whose requests can be read together, in batches no larger than their scorers'."""
    kinds: dict[Hashable, list[list[_Own]]] = {}
    room: dict[Hashable, int] = {}
    for own, (scorer, _, keys, passes, past) in requests.items():
        shapes = [scorer.architecture(each) for each in passes]
        steps = [(each.sigma, each.motion, measures) for each, measures in passes.items()]
        few = len(keys) <= LARGEST_SHARE * scorer.batch_size
        shares = few and passes and all(shapes) and scorer.scoring.estimator == "one_pass"
        kind = (scorer.scoring, scorer.device, past is None, *shapes, *steps) if shares else own
        if len(keys) > room.get(kind, -1):
            kinds.setdefault(kind, []).append([])
            room[kind] = scorer.batch_size
        kinds[kind][-1].append(own)
        room[kind] -= len(keys)
    return [batch for batches in kinds.values() for batch in batches]


def _read_shared(requests: Sequence[Request], as_on_a_gpu: bool) -> list[Readings]:
    _, frames, keys, (passes, *_), pasts = zip(*requests, strict=True)
    gathered, past = _Gathered(requests, as_on_a_gpu), None if pasts[0] is None else np.concatenate(pasts)
    columns = gathered.read(np.concatenate(frames), np.concatenate(keys), passes, past).values()
    return [
        dict(zip(own.passes, (each[rows] for each in columns), strict=True))
        for own, rows in zip(requests, gathered.rows, strict=True)
    ]


def _read_alone(request: Request) -> Readings | Exception:
    try:
        return request.read()
    except Exception as error:
        return error


def read_together(requests: Sequence[Request], as_on_a_gpu: bool = False) -> Sequence[Readings | Exception]:
    """For one of the `shared_batches`: each request's readings, or the error that it meets by itself."""
    if len(requests) == 1:
        return [_read_alone(requests[0])]
    try:
        return _read_shared(requests, as_on_a_gpu)
    except Exception as error:
        results = [_read_alone(each) for each in requests]
        if not any(isinstance(each, Exception) for each in results):
            say_once(
                f"A batch that cameras share failed ({type(error).__name__}), so they were scored one by one, which "
                "is slower. If memory is short, lower scoring.batch_size."
            )
        return results
