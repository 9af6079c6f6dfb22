"""Calibration of a whole site: σ, the increments and the threshold."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from scusum.detection import bounds
from scusum.detection.calibration.simulation import simulated_threshold
from scusum.detection.evidence.hypotheses import HypothesisSet, fit_candidate
from scusum.detection.evidence.interface import Method, Problem, Reader
from scusum.detection.evidence.named import NamedChange
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.errors import ScusumError
from scusum.readings import Pass

ThresholdRule = Literal["bound", "simulated"]
LEAST_HELD_OUT = 8
LEAST_THRESHOLD = math.log(2)


@dataclass(frozen=True)
class Request:
    """One stream's question."""

    normal: str
    changes: tuple[str, ...]
    exposure: float
    """Observations of this stream in the time allowed per false alarm."""


@dataclass(frozen=True)
class Calibration:
    method: Method
    threshold: float
    hypothesis_sets: list[HypothesisSet]
    streams: dict[str, int]
    """Each stream's place in `hypothesis_sets`."""

    def hypotheses(self, stream: str) -> HypothesisSet:
        return self.hypothesis_sets[self.streams[stream]]


def run_length(requests: Iterable[Request]) -> float:
    """N / α, with each pair counted by how often it observes: the observations that one pair gets per false alarm."""
    return sum(each.exposure * len(each.changes) for each in requests)


def calibrate(
    requests: Mapping[str, Request],
    reader: Reader,
    method: Method = "robust",
    rule: ThresholdRule = "bound",
    misidentification: float | None = None,
    seed: int = 0,
) -> Calibration:
    exposures: Counter[tuple[str, tuple[str, ...]]] = Counter()
    for request in requests.values():
        exposures[request.normal, request.changes] += math.ceil(request.exposure)
    pairs = sum(len(request.changes) for request in requests.values())
    threshold = max(math.log(run_length(requests.values())), LEAST_THRESHOLD)
    hypothesis_sets = [_fit_hypotheses(normal, changes, reader, method, threshold) for normal, changes in exposures]

    if rule == "simulated":
        threshold = min(threshold, _simulated(hypothesis_sets, list(exposures.values()), reader, seed))
    if misidentification is not None:
        # An unknown change has no measured drift; take one that counts at a quarter of full speed.
        slowest = min(each.summary.drift or 0.5 for own in hypothesis_sets for each in own.candidates)
        threshold = max(threshold, bounds.misidentification_threshold(misidentification, pairs, slowest))

    places = {key: place for place, key in enumerate(exposures)}
    streams = {name: places[request.normal, request.changes] for name, request in requests.items()}
    return Calibration(method, threshold, hypothesis_sets, streams)


def _simulated(hypothesis_sets: Sequence[HypothesisSet], exposures: Sequence[int], reader: Reader, seed: int) -> float:
    increments, counts, floor = [], [], LEAST_THRESHOLD
    for hypotheses, exposure in zip(hypothesis_sets, exposures, strict=True):
        normal = hypotheses.normal
        readings = {each: reader.read(each, normal, "holdout") for each in hypotheses.passes}
        scored = replace(reader.rows(normal, "holdout"), readings=readings)
        for candidate in hypotheses.candidates:
            increments.append(candidate.assess(normal, scored).increments.T)
            counts.append(float(exposure))
            # However quiet the held-out footage, neither one clipped observation nor a statistic at rest may alarm.
            if np.isfinite(candidate.steps).all():
                floor = max(floor, 1.01 * max(LARGEST_INCREMENT, candidate.steps.max()))
    return max(simulated_threshold(increments, counts, seed), floor)


def _fit_hypotheses(
    normal: str, changes: Sequence[str], reader: Reader, method: Method, threshold: float
) -> HypothesisSet:
    def held_out(regime: str) -> int:
        return len(reader.read(Pass(regime, reader.facts(normal).sigmas[0]), regime, "holdout"))

    for regime in (normal, *filter(NamedChange.serves, changes)):
        if (count := held_out(regime)) < LEAST_HELD_OUT:
            raise ScusumError(
                f"regime '{regime}': only {count} distinct held-out observations, and calibration needs at least "
                f"{LEAST_HELD_OUT} (hundreds are better). Give it more footage, or raise input.fps."
            )
    problem, candidates = Problem(normal, changes, reader, method, threshold), []
    for change in changes:
        try:
            candidates.append(fit_candidate(change, problem))
        except ScusumError as error:
            raise ScusumError(f"regimes '{normal}' and '{change}': {error}") from None
    if not any(candidate.steps.any() for candidate in candidates):
        raise ScusumError(f"regime '{normal}': none of its changes could be caught. {problem.warnings[-1]}")
    return HypothesisSet(normal, candidates, held_out(normal), problem.warnings)
