"""Calibration of a whole site: σ, the increments and the threshold."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from scusum.detection import bounds
from scusum.detection.calibration.simulation import simulated_threshold
from scusum.detection.evidence.hypotheses import HypothesisSet, kind_for
from scusum.detection.evidence.interface import Method, Problem, Reader
from scusum.detection.evidence.named import NamedChange, held_out_evidence
from scusum.detection.increments.increment import LARGEST_INCREMENT
from scusum.detection.increments.separation import separation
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
        increments, counts = [], []
        for hypotheses, exposure in zip(hypothesis_sets, exposures.values(), strict=True):
            readings = {each: reader.read(each, hypotheses.normal, "holdout") for each in hypotheses.passes}
            increments += [each.assess(hypotheses.normal, readings).increments for each in hypotheses.candidates]
            counts += [float(exposure)] * len(hypotheses.candidates)
        # However quiet the held-out footage, neither one clipped observation nor a statistic at rest may alarm.
        floor = 1.01 * LARGEST_INCREMENT if method == "robust" else LEAST_THRESHOLD
        threshold = min(threshold, max(simulated_threshold(increments, counts, seed), floor))
    if misidentification is not None:
        # An unknown change has no measured drift; take one that counts at a quarter of full speed.
        slowest = min(candidate.drift or 0.5 for hypotheses in hypothesis_sets for candidate in hypotheses.candidates)
        threshold = max(threshold, bounds.misidentification_threshold(misidentification, pairs, slowest))

    places = {key: place for place, key in enumerate(exposures)}
    streams = {name: places[request.normal, request.changes] for name, request in requests.items()}
    return Calibration(method, threshold, hypothesis_sets, streams)


def _choose_sigma(reader: Reader, normal: str, named: Sequence[str]) -> float:
    """The level that best separates the hardest change. One level serves all, so that their scores compare."""
    sigmas = reader.sigmas(normal)
    if len(sigmas) == 1:
        return sigmas[0]

    def worst_separation(sigma: float) -> float:
        return min(
            separation(
                *(held_out_evidence(reader, normal, change, sigma, footage, "sample") for footage in (normal, change))
            )
            for change in named
        )

    merits = [worst_separation(sigma) for sigma in sigmas]
    # A near tie is noise, and the first level shares its pass through the normal network with `unknown`.
    return sigmas[0] if merits[0] >= 0.8 * max(merits) else sigmas[int(np.argmax(merits))]


def _fit_hypotheses(
    normal: str, changes: Sequence[str], reader: Reader, method: Method, threshold: float
) -> HypothesisSet:
    named = [change for change in changes if NamedChange.serves(change)]
    sigma = _choose_sigma(reader, normal, named) if named else reader.sigmas(normal)[0]
    for regime in (normal, *named):
        if (count := len(reader.read(Pass(regime, sigma), regime, "holdout"))) < LEAST_HELD_OUT:
            raise ScusumError(
                f"regime '{regime}': only {count} distinct held-out observations, and calibration needs at least "
                f"{LEAST_HELD_OUT} (hundreds are better). Give it more footage, or raise input.fps."
            )
    problem, candidates = Problem(normal, named, sigma, reader, method, threshold), []
    for change in changes:
        try:
            candidates.append(kind_for(change).fit(change, problem))
        except ScusumError as error:
            raise ScusumError(f"regimes '{normal}' and '{change}': {error}") from None
    return HypothesisSet(normal, candidates, len(reader.read(Pass(normal, sigma), normal, "holdout")))
