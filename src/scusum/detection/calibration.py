"""Calibration of a whole site: σ, the increments and the threshold."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal, Protocol

import numpy as np

from scusum.detection import bounds
from scusum.detection.evidence import HYVARINEN, UNKNOWN, Candidate, Histogram, Novelty, Watch
from scusum.detection.increments import (
    LARGEST_INCREMENT,
    paper_increment,
    require_separation,
    robust_increment,
    separation,
    unknown_increment,
)
from scusum.detection.naming import Signature
from scusum.detection.simulation import simulated_threshold
from scusum.errors import ScusumError

Method = Literal["robust", "paper"]
ThresholdRule = Literal["bound", "simulated"]
Part = Literal["sample", "holdout", "seen"]
"""Of a regime's footage: a little of the held-out part, all of it, or what the network was trained on."""
LEAST_HELD_OUT = 8
LEAST_THRESHOLD = math.log(2)


class Reader(Protocol):
    """Runs score models over footage, for the calibration."""

    def sigmas(self, normal: str) -> Sequence[float]:
        """The noise levels to choose from. The first serves `unknown`."""

    def read(self, model: str, sigma: float, footage: str, part: Part) -> np.ndarray:
        """The readings of one regime's model on a regime's footage, in time order."""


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
    watches: list[Watch]
    streams: dict[str, int]
    """Each stream's place in `watches`."""

    def watch(self, stream: str) -> Watch:
        return self.watches[self.streams[stream]]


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
    watches = [_fit_watch(normal, changes, reader, method, threshold) for normal, changes in exposures]

    if rule == "simulated":
        increments, weights = [], []
        for watch, exposure in zip(watches, exposures.values(), strict=True):
            readings = {each: reader.read(*each, watch.normal, "holdout") for each in watch.passes}
            increments += list(watch.weigh(readings)[:, 1].T)
            weights += [float(exposure)] * len(watch.candidates)
        # However quiet the held-out footage, neither one clipped observation nor a statistic at rest may alarm.
        floor = 1.01 * LARGEST_INCREMENT if method == "robust" else LEAST_THRESHOLD
        threshold = min(threshold, max(simulated_threshold(increments, weights, seed), floor))
    if misidentification is not None:
        # An unknown change has no measured drift; take one that counts at a quarter of full speed.
        slowest = min(candidate.drift or 0.5 for watch in watches for candidate in watch.candidates)
        threshold = max(threshold, bounds.misidentification_threshold(misidentification, pairs, slowest))

    places = {key: place for place, key in enumerate(exposures)}
    streams = {name: places[request.normal, request.changes] for name, request in requests.items()}
    return Calibration(method, threshold, watches, streams)


def _evidence(reader: Reader, normal: str, change: str, sigma: float, footage: str, part: Part) -> np.ndarray:
    before, after = (reader.read(model, sigma, footage, part) for model in (normal, change))
    return before[:, HYVARINEN] - after[:, HYVARINEN]


def _choose_sigma(reader: Reader, normal: str, named: Sequence[str]) -> float:
    """The level that best separates the hardest change. One level serves all, so that their scores compare."""
    sigmas = reader.sigmas(normal)
    if len(sigmas) == 1:
        return sigmas[0]

    def worst_separation(sigma: float) -> float:
        return min(
            separation(*(_evidence(reader, normal, change, sigma, footage, "sample") for footage in (normal, change)))
            for change in named
        )

    merits = [worst_separation(sigma) for sigma in sigmas]
    # A near tie is noise, and the first level shares its pass through the normal network with `unknown`.
    return sigmas[0] if merits[0] >= 0.8 * max(merits) else sigmas[int(np.argmax(merits))]


def _fit_watch(normal: str, changes: Sequence[str], reader: Reader, method: Method, threshold: float) -> Watch:
    named = [change for change in changes if change != UNKNOWN]
    sigma = _choose_sigma(reader, normal, named) if named else reader.sigmas(normal)[0]
    for regime in (normal, *named):
        if (count := len(reader.read(regime, sigma, regime, "holdout"))) < LEAST_HELD_OUT:
            raise ScusumError(
                f"regime '{regime}': only {count} distinct held-out observations, and calibration needs at least "
                f"{LEAST_HELD_OUT} (hundreds are better). Give it more footage, or raise input.fps."
            )
    candidates = []
    for change in changes:
        try:
            if change == UNKNOWN:
                candidates.append(_fit_unknown(normal, reader, threshold))
            else:
                candidates.append(_fit_named(normal, change, sigma, reader, method, threshold))
        except ScusumError as error:
            raise ScusumError(f"regimes '{normal}' and '{change}': {error}") from None
    for place, change in enumerate(changes):
        if len(named) > 1 and change != UNKNOWN:
            evidence = np.column_stack([_evidence(reader, normal, each, sigma, change, "holdout") for each in named])
            if len(evidence) >= 5 * len(named):
                candidates[place] = replace(candidates[place], signature=Signature.fit(evidence))
    return Watch(normal, candidates, len(reader.read(normal, sigma, normal, "holdout")))


def _fit_named(normal: str, change: str, sigma: float, reader: Reader, method: Method, threshold: float) -> Candidate:
    before, after = (_evidence(reader, normal, change, sigma, footage, "holdout") for footage in (normal, change))
    require_separation(before, after)
    if method == "paper":
        increment = paper_increment(before, after)
    else:
        seen = _evidence(reader, normal, change, sigma, normal, "seen")
        increment = robust_increment(before, after, threshold, seen if len(seen) > 1 else None)
    novelty = Novelty.fit(reader.read(change, sigma, change, "holdout"))
    drift = float(increment(after).mean())
    leaning = (float(before.mean()) + increment.centre) / 2
    histograms = Histogram.of(before), Histogram.of(after)
    return Candidate(change, sigma, increment, novelty, *histograms, separation(before, after), drift, leaning)


def _fit_unknown(normal: str, reader: Reader, threshold: float) -> Candidate:
    sigma = reader.sigmas(normal)[0]
    held_out, seen = (reader.read(normal, sigma, normal, part) for part in ("holdout", "seen"))
    novelty = Novelty.fit(held_out)
    increment = unknown_increment(novelty(held_out), threshold, novelty(seen) if len(seen) > 1 else None)
    return Candidate(UNKNOWN, sigma, increment, novelty, Histogram.of(novelty(held_out)))
