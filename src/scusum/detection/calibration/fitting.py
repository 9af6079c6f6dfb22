"""Calibration: σ and the increments for each stream, and one threshold for the site."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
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

    @property
    def rounded(self) -> "Request":
        """Streams whose rates hardly differ share one fit."""
        return replace(self, exposure=float(f"{self.exposure:.3g}"))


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


def _bound(observations: float) -> float:
    return max(math.log(observations), LEAST_THRESHOLD)


def fit_stream(request: Request, reader: Reader, method: Method, rule: ThresholdRule, seed: int) -> HypothesisSet:
    """As if the stream were the only one, so that no other stream's coming or going changes its increments."""
    threshold = _bound(run_length([request.rounded]))
    own = replace(_fit_hypotheses(request.normal, request.changes, reader, method, threshold), fitted_for=threshold)
    if rule == "bound":
        return own
    readings = {each: reader.read(each, own.normal, "holdout") for each in own.passes}
    scored = replace(reader.rows(own.normal, "holdout"), readings=readings)
    increments = [candidate.assess(own.normal, scored).increments.T for candidate in own.candidates]
    simulated = simulated_threshold(increments, [math.ceil(request.rounded.exposure)] * len(increments), seed)
    return replace(own, slack=max(threshold - simulated, 0.0))


def site_threshold(streams: Collection[tuple[Request, HypothesisSet]], misidentification: float | None) -> float:
    """The one figure that follows the number of streams."""
    candidates = [each for _, own in streams for each in own.candidates]
    # However quiet the held-out footage, neither one clipped observation nor a statistic at rest may alarm.
    steps = [max(LARGEST_INCREMENT, each.steps.max()) for each in candidates if np.isfinite(each.steps).all()]
    simulated = _bound(sum(run_length([request]) * math.exp(-own.slack) for request, own in streams))
    threshold = min(_bound(run_length(request for request, _ in streams)), max(simulated, 1.01 * max(steps, default=0)))
    if misidentification is None:
        return threshold
    # An unknown change has no measured drift; take one that counts at a quarter of full speed.
    slowest = min(each.summary.drift or 0.5 for each in candidates)
    return max(threshold, bounds.misidentification_threshold(misidentification, len(candidates), slowest))


def combine(
    streams: Mapping[str, tuple[Request, HypothesisSet]], method: Method, misidentification: float | None
) -> Calibration:
    distinct = {id(own): own for _, own in streams.values()}
    places = {key: place for place, key in enumerate(distinct)}
    threshold = site_threshold(streams.values(), misidentification) if streams else LEAST_THRESHOLD
    return Calibration(
        method, threshold, [*distinct.values()], {name: places[id(own)] for name, (_, own) in streams.items()}
    )


def calibrate(
    requests: Mapping[str, Request],
    reader: Reader,
    method: Method = "robust",
    rule: ThresholdRule = "bound",
    misidentification: float | None = None,
    seed: int = 0,
) -> Calibration:
    distinct = dict.fromkeys(each.rounded for each in requests.values())
    fits = {each: fit_stream(each, reader, method, rule, seed) for each in distinct}
    return combine({name: (each, fits[each.rounded]) for name, each in requests.items()}, method, misidentification)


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
