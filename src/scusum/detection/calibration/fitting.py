"""Calibration: σ and the increments for each stream, and one threshold for the site."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from scusum.detection import bounds
from scusum.detection.calibration.simulation import simulated_threshold
from scusum.detection.evidence.hypotheses import HypothesisSet, fit_candidate
from scusum.detection.evidence.interface import Method, Multipliers, Problem, Reader
from scusum.detection.evidence.named import NamedChange
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.errors import ScusumError
from scusum.readings import Pass

ThresholdRule = Literal["bound", "simulated"]
Threshold = ThresholdRule | float
"""How to find b, or b itself."""
LEAST_HELD_OUT = 8
LEAST_THRESHOLD = math.log(2)
# A given b may be any number. Nothing more is fitted for, or promised, beyond this one.
HIGHEST_THRESHOLD = 40.0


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


def fit_stream(
    request: Request, reader: Reader, method: Method, rule: Threshold, seed: int, multipliers: Multipliers = None
) -> HypothesisSet:
    """As if the stream were the only one, so that no other stream's coming or going changes its increments."""
    threshold = _bound(run_length([request.rounded])) if isinstance(rule, str) else min(rule, HIGHEST_THRESHOLD)
    own = _fit_hypotheses(Problem(request.normal, request.changes, reader, method, threshold, multipliers=multipliers))
    if rule != "simulated":
        return own
    readings = {each: reader.read(each, own.normal, "holdout") for each in own.passes}
    scored = replace(reader.rows(own.normal, "holdout"), readings=readings)
    increments = [candidate.assess(own.normal, scored).increments.T for candidate in own.candidates]
    simulated = simulated_threshold(increments, [math.ceil(request.rounded.exposure)] * len(increments), seed)
    return replace(own, slack=max(threshold - simulated, 0.0))


def site_threshold(
    streams: Collection[tuple[Request, HypothesisSet]], misidentification: float | None, rule: Threshold = "bound"
) -> float:
    """The one figure that follows the number of streams, unless it is given."""
    if not isinstance(rule, str):
        return rule
    candidates = [each for _, own in streams for each in own.candidates]
    # However quiet the held-out footage, neither one clipped observation nor a statistic at rest may alarm.
    steps = [max(LARGEST_INCREMENT, each.steps.max()) for each in candidates if np.isfinite(each.steps).all()]
    simulated = _bound(sum(run_length([request]) * math.exp(-own.slack) for request, own in streams))
    threshold = min(_bound(run_length(request for request, _ in streams)), max(simulated, 1.01 * max(steps, default=0)))
    if misidentification is None:
        return threshold
    # An unknown change has no measured drift, and a weak pair may have none; take a quarter of full speed.
    slowest = min(max(each.summary.drift or 0, 0) or 0.5 for each in candidates)
    return max(threshold, bounds.misidentification_threshold(misidentification, len(candidates), slowest))


def combine(
    streams: Mapping[str, tuple[Request, HypothesisSet]],
    method: Method,
    misidentification: float | None,
    rule: Threshold = "bound",
) -> Calibration:
    distinct = {id(own): own for _, own in streams.values()}
    places = {key: place for place, key in enumerate(distinct)}
    threshold = site_threshold(streams.values(), misidentification, rule) if streams else LEAST_THRESHOLD
    return Calibration(
        method, threshold, [*distinct.values()], {name: places[id(own)] for name, (_, own) in streams.items()}
    )


def calibrate(
    requests: Mapping[str, Request],
    reader: Reader,
    method: Method = "robust",
    rule: Threshold = "bound",
    misidentification: float | None = None,
    seed: int = 0,
    multipliers: Multipliers = None,
) -> Calibration:
    distinct = dict.fromkeys(each.rounded for each in requests.values())
    fits = {each: fit_stream(each, reader, method, rule, seed, multipliers) for each in distinct}
    streams = {name: (each, fits[each.rounded]) for name, each in requests.items()}
    return combine(streams, method, misidentification, rule)


def _fit_hypotheses(problem: Problem) -> HypothesisSet:
    normal, changes, reader = problem.normal, problem.changes, problem.reader

    def held_out(regime: str) -> int:
        return len(reader.read(Pass(regime, reader.facts(normal).sigmas[0]), regime, "holdout"))

    for regime in (normal, *filter(NamedChange.serves, changes)):
        if (count := held_out(regime)) < LEAST_HELD_OUT:
            raise ScusumError(
                f"regime '{regime}': only {count} distinct held-out observations, and calibration needs at least "
                f"{LEAST_HELD_OUT} (hundreds are better). Give it more footage, or raise input.fps."
            )
    candidates = []
    for change in changes:
        try:
            candidates.append(fit_candidate(change, problem))
        except ScusumError as error:
            raise ScusumError(f"regimes '{normal}' and '{change}': {error}") from None
    if not any(candidate.steps.any() for candidate in candidates):
        raise ScusumError(f"regime '{normal}': none of its changes could be caught. {problem.warnings[-1]}")
    return HypothesisSet(normal, candidates, held_out(normal), problem.warnings, fitted_for=problem.threshold)
