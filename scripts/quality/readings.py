"""Detection from readings that are kept on disk, so that a change of calibration is judged without the networks."""

import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

import numpy as np

from scusum.detection.calibration.fitting import Calibration, combine
from scusum.detection.event import Event
from scusum.detection.rule import StreamRule
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.setup import Setup, build_scorers
from scusum.readings import Measures, Pass, Scored
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.sources.observations import Observation, stacked_past
from scusum.sources.reader import StreamReader
from scusum.storage import fingerprint, write_bytes
from scusum.training.footage import RegimeFootage
from scusum.training.split import Stretch

CHUNK = 512
FORGETFUL = "without memory"
"""The variant that runs as with `remember: off`."""


@dataclass(frozen=True)
class Detection:
    events: list[Event]
    evidence: dict[str, np.ndarray]
    """For each stream, rows of an observation's time and the evidence for its last change."""


@dataclass(frozen=True, eq=False)
class Networks:
    """A site's networks. Delete readings/ after a change to scoring or to the sources."""

    setup: Setup

    @cached_property
    def scorers(self) -> dict[str, Scorer]:
        return build_scorers(self.setup.models, self.setup.scoring, choose_device())

    def path(self, scored: Pass, *key: Any) -> Path:
        weights = self.setup.models[scored.regime].card.weights_sha256
        return (
            self.setup.site.path.parent / "readings" / fingerprint(asdict(self.setup.scoring), weights, *scored, *key)
        )


Choice = Mapping[bool, Networks]
"""Whose motion networks to read, under True, and whose others."""


def _read(path: Path) -> Any:
    return pickle.loads(path.read_bytes())


def keeping_reader(choice: Choice) -> type[HeldOutReader]:
    class KeepingReader(HeldOutReader):
        def score(self, scored: Pass, measures: Measures, footage: str, stretches: Sequence[Stretch]) -> np.ndarray:
            if not (path := choice[scored.motion].path(scored, measures.value, repr(stretches))).exists():
                self.scorers = choice[scored.motion].scorers
                write_bytes(path, pickle.dumps(super().score(scored, measures, footage, stretches)))
            return _read(path)

    return KeepingReader


def reader_of_every_sign(setup: Setup, choice: Choice) -> HeldOutReader:
    """A table's signs include the one that new calibrations leave out."""
    facts = {name: facts_of(model) for name, model in setup.models.items()}
    facts = {name: replace(own, every_sign=own.view is None) for name, own in facts.items()}
    return keeping_reader(choice)({}, facts, cache(lambda name: RegimeFootage.find(setup.site, name).decode()[0]))


def standing_apart(setup: Setup) -> Setup:
    """Each stream is fitted for all of the site's time between false alarms."""
    plans = {
        name: replace(plan, request=replace(plan.request, exposure=len(setup.streams) * plan.request.exposure))
        for name, plan in setup.streams.items()
    }
    return replace(setup, streams=plans)


def calibrate(setup: Setup, apart: bool) -> Calibration:
    reader, settings = keeping_reader(dict.fromkeys((False, True), Networks(setup))), setup.site.calibration
    fitted = (standing_apart(setup) if apart else setup).calibrate(reader)
    streams = {name: (plan.request, fitted.hypotheses(name)) for name, plan in setup.streams.items()}
    return combine(streams, settings.method, settings.misidentification)


def fresh_observations(setup: Setup, name: str) -> Iterator[list[Observation]]:
    """In chunks, without the repeats."""
    source, chunk = setup.streams[name].source, []
    for item in StreamReader(source.preprocessing).read_all(source.recordings):
        if isinstance(item, Observation) and item.values is not None:
            chunk.append(item)
            if len(chunk) == CHUNK:
                yield chunk
                chunk = []
    yield from [chunk] if chunk else []


def _stream_readings(setup: Setup, name: str, wanted: set[tuple[Networks, Pass]]) -> tuple[Any, dict[Any, np.ndarray]]:
    """The moments with any rows and their past, and the readings. What is not kept yet takes one decoding."""
    source = repr(setup.streams[name].source)
    paths = {(networks, scored): networks.path(scored, name, source) for networks, scored in wanted}
    moments = setup.site.path.parent / "readings" / fingerprint(name, source)
    missing = {each: [] for each, path in paths.items() if not path.exists()}
    if missing or not moments.exists():
        times, rows, pasts, normal = [], [], [], setup.streams[name].request.normal
        for chunk in fresh_observations(setup, name):
            values, past = np.stack([each.values for each in chunk]), stacked_past(chunk)
            times += [(each.index, each.time, each.zero and each.zero.after(each.time)) for each in chunk]
            if values.ndim == 2:
                rows.append(values)
                pasts.append(past)
            keys = noise_keys(name, np.array([each.index for each in chunk]))
            for (networks, scored), parts in missing.items():
                measures = Measures.FIT | (Measures.CELLS if scored.regime == normal else Measures.NONE)
                if values.ndim > 2 and scored == Pass(normal, setup.models[normal].sigmas[0]):
                    measures |= Measures.PLACES
                parts.append(networks.scorers[normal].read(values, keys, {scored: measures}, past)[scored])
        write_bytes(moments, pickle.dumps((times, *(np.concatenate(each) if each else None for each in (rows, pasts)))))
        for each, parts in missing.items():
            write_bytes(paths[each], pickle.dumps(np.concatenate(parts)))
    return _read(moments), {each: _read(path) for each, path in paths.items()}


def detect(setup: Setup, variants: Mapping[str, tuple[Calibration, Choice]]) -> dict[str, Detection]:
    """What `scusum detect` finds with `adapt: off`, by the same assessment and rule, for each variant."""
    found = {key: Detection([], {}) for key in variants}
    for name in setup.streams:
        passes = {
            key: [(choice[each.motion], each) for each in calibration.hypotheses(name).passes]
            for key, (calibration, choice) in variants.items()
        }
        (moments, rows, past), readings = _stream_readings(setup, name, set().union(*passes.values()))
        for key, (calibration, _) in variants.items():
            rule, scored = StreamRule.calibrated(name, calibration), {each[1]: readings[each] for each in passes[key]}
            rule.remembers &= key != FORGETFUL
            assessments = calibration.hypotheses(name).assess(Scored(scored, rows, past), np.float32)
            events = [
                rule.update(*moment[:2], each, *moment[2:]) for moment, each in zip(moments, assessments, strict=True)
            ]
            found[key].events.extend(filter(None, [*events, rule.release(moments[-1][1])]))
            evidence = [each.evidence[-1] for each in assessments]
            found[key].evidence[name] = np.column_stack([[moment[1] for moment in moments], evidence])
    for each in found.values():
        each.events.sort(key=lambda event: event.time)
    return found
