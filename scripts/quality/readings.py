"""Detection from readings that are kept on disk, so that a change of calibration is judged without the networks."""

import pickle
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, TypeVar

import numpy as np

from scusum.detection.calibration.fitting import Calibration, combine
from scusum.detection.event import Event
from scusum.detection.rule import StreamRule
from scusum.machine import core_count, worker_pool
from scusum.planning.held_out import HeldOutReader
from scusum.planning.setup import Setup, build_scorers
from scusum.readings import Measures, Pass, Scored
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.sources.observations import Observation, stacked_past
from scusum.sources.reader import StreamReader
from scusum.storage import fingerprint, write_bytes
from scusum.training.split import Stretch

Value = TypeVar("Value")
CHUNK = 512


@dataclass(frozen=True)
class Detection:
    events: list[Event]
    evidence: dict[str, np.ndarray]
    """For each stream, rows of an observation's time and the evidence for its last change."""


def _kept(setup: Setup, key: Sequence[Any], compute: Callable[[], Value]) -> Value:
    """Delete readings/ after a change to scoring or to the sources."""
    path = setup.site.path.parent / "readings" / fingerprint(asdict(setup.scoring), *key)
    if not path.exists():
        write_bytes(path, pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


def _identity(setup: Setup, scored: Pass, measures: Measures) -> list[Any]:
    return [setup.models[scored.regime].card.weights_sha256, *scored, measures.value]


def calibrate(setup: Setup, apart: bool) -> Calibration:
    class KeepingReader(HeldOutReader):
        def score(self, scored: Pass, measures: Measures, footage: str, stretches: Sequence[Stretch]) -> np.ndarray:
            key = [*_identity(setup, scored, measures), repr(stretches)]
            return _kept(setup, key, lambda: HeldOutReader.score(self, scored, measures, footage, stretches))

    factor, settings = len(setup.streams) if apart else 1, setup.site.calibration
    plans = {
        name: replace(plan, request=replace(plan.request, exposure=factor * plan.request.exposure))
        for name, plan in setup.streams.items()
    }
    fitted = replace(setup, streams=plans).calibrate(KeepingReader)
    streams = {name: (plan.request, fitted.hypotheses(name)) for name, plan in setup.streams.items()}
    return combine(streams, settings.method, settings.misidentification)


def fresh_observations(setup: Setup, name: str) -> Any:
    """In chunks, without the repeats."""
    source, chunk = setup.streams[name].source, []
    for item in StreamReader(source.preprocessing).read_all(source.recordings):
        if isinstance(item, Observation) and item.values is not None:
            chunk.append(item)
            if len(chunk) == CHUNK:
                yield chunk
                chunk = []
    yield from [chunk] if chunk else []


def detect(setup: Setup, apart: bool) -> Detection:
    """What `scusum detect` finds with `adapt: off`, by the same calibration, assessment and rule."""
    calibration, scorers = calibrate(setup, apart), build_scorers(setup.models, setup.scoring, choose_device())

    def score(name: str, passes: Mapping[Pass, Measures]) -> list[tuple[list[tuple[int, float]], Scored]]:
        scorer, chunks = scorers[setup.streams[name].request.normal], []
        for chunk in fresh_observations(setup, name):
            values, past = np.stack([each.values for each in chunk]), stacked_past(chunk)
            readings = scorer.read(values, noise_keys(name, np.array([each.index for each in chunk])), passes, past)
            chunks.append(([(each.index, each.time) for each in chunk], Scored.of(readings, values, past)))
        return chunks

    def chunks_of(name: str) -> list[tuple[list[tuple[int, float]], Scored]]:
        passes = calibration.hypotheses(name).passes
        key = [name, repr(setup.streams[name].source), [_identity(setup, *each) for each in passes.items()]]
        return _kept(setup, key, lambda: score(name, passes))

    events, evidence = [], {}
    with worker_pool(core_count()) as pool:
        for name, chunks in zip(setup.streams, pool.map(chunks_of, setup.streams), strict=True):
            rule, rows = StreamRule.calibrated(name, calibration), []
            for moments, scored in chunks:
                for moment, each in zip(moments, calibration.hypotheses(name).assess(scored, np.float32), strict=True):
                    events.append(rule.update(*moment, each))
                    rows.append((moment[1], each.evidence[-1]))
            events.append(rule.release(rows[-1][0]))
            evidence[name] = np.array(rows)
    return Detection(sorted(filter(None, events), key=lambda event: event.time), evidence)
