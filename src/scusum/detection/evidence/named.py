"""The paper's evidence for a change that has footage: the difference of two Hyvärinen scores."""

import math
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from scusum.detection.evidence.appearance import USUAL
from scusum.detection.evidence.interface import UNKNOWN, Assessed, CandidateSummary, Histogram, Part, Problem
from scusum.detection.evidence.novelty import Novelty
from scusum.detection.increments.increment import Increment
from scusum.detection.increments.paper import fit_paper
from scusum.detection.increments.robust import robust_increment
from scusum.detection.increments.separation import separable, separation
from scusum.detection.naming import Signature
from scusum.errors import ScusumError
from scusum.readings import Measures, Pass, Scored

# A named change fits an observation whose novelty under that change's model is below this.
FIT_LIMIT = 6.0
# A network's error moves by about this much from day to day, in logarithms, which short footage does not show.
LEAST_FRAME_SPREAD = 0.2
CLEAR_SEPARATION = 3.0
WEAK_PAIR_REMEDY = (
    "Train for longer or with a larger preset, try another noise level σ (sigma), or average more probes. Check too "
    "that their footage differs, trim it to the event, crop to where the change shows, or give more"
)


def _evidence(problem: Problem, own: Pass, footage: str, part: Part = "holdout") -> np.ndarray:
    before, after = (problem.reader.read(each, footage, part) for each in (own._replace(regime=problem.normal), own))
    return before["hyvarinen"] - after["hyvarinen"]


def _separation(problem: Problem, own: Pass) -> float:
    return separation(*(_evidence(problem, own, footage, "sample") for footage in (problem.normal, own.regime)))


def _clarity(problem: Problem, own: Pass) -> float:
    """Like the separation, but by quantiles on the sides that face each other, so that a flash does not count."""
    before, after = (_evidence(problem, own, footage, "sample") for footage in (problem.normal, own.regime))
    (usual, high), (low, middle) = np.quantile(before, [0.5, 0.84]), np.quantile(after, [0.16, 0.5])
    return float(2 * (middle - usual) / max(high - usual + middle - low, 1e-300))


def _shows_in_motion(problem: Problem, change: str) -> bool:
    """Whether to compare the motion networks, and not the frame networks."""
    before, after = problem.reader.facts(problem.normal), problem.reader.facts(change)
    if problem.method == "paper" or not (before.motion_sigmas and after.motion_sigmas):
        return False
    frames = max(_clarity(problem, Pass(change, sigma)) for sigma in before.sigmas)
    motion = max(_clarity(problem, Pass(change, sigma, True)) for sigma in before.motion_sigmas)
    # A few seconds teach a frame network who stood where, which fits the held-out end of them and no other day.
    if problem.reader.is_brief(change):
        return motion >= min(frames, CLEAR_SEPARATION)
    return frames < min(motion, CLEAR_SEPARATION)


def _choose_pass(problem: Problem, change: str) -> Pass:
    """At the level that best separates the hardest change. One level serves all, so that their scores compare."""
    motion, facts = _shows_in_motion(problem, change), problem.reader.facts(problem.normal)
    alike = [each for each in problem.changes if each != UNKNOWN and _shows_in_motion(problem, each) == motion]
    sigmas = facts.motion_sigmas if motion else facts.sigmas
    if len(sigmas) == 1:
        return Pass(change, sigmas[0], motion)
    merits = [min(_separation(problem, Pass(each, sigma, motion)) for each in alike) for sigma in sigmas]
    # A near tie is noise, and the first level shares its pass through the normal network with `unknown`.
    return Pass(change, sigmas[0] if merits[0] >= 0.8 * max(merits) else sigmas[int(np.argmax(merits))], motion)


def _within_chance(before: np.ndarray, after: np.ndarray) -> str:
    return f"on held-out footage (separation {separation(before, after):.2f} standard deviations, within chance)"


def _as_published(problem: Problem, change: str, before: np.ndarray, after: np.ndarray) -> tuple[Increment, float]:
    """However weak the pair, it is run, and a warning says what to expect."""
    fit, pair = fit_paper(before, after, problem.given_multiplier(change)), f"'{change}' against '{problem.normal}'"
    troubles = [] if separable(before, after) else [f"they cannot be told apart {_within_chance(before, after)}"]
    if not fit.exponent:
        troubles.append(
            f"the drift before the change is {before.mean():.3g}, not negative, so no λ bounds the false alarms"
        )
    if after.mean() <= 0:
        troubles.append(f"the drift after the change is {after.mean():.3g}, not positive, so it may well be missed")
    if troubles:
        problem.warnings.append(f"{pair} is a weak pair, and is run anyway: {'; '.join(troubles)}. {WEAK_PAIR_REMEDY}.")
    if fit.remark:
        problem.warnings.append(f"For {pair}, {fit.remark}. Set the calibration's multiplier to choose λ yourself.")
    return fit.increment, fit.exponent


def _increment(problem: Problem, own: Pass, before: np.ndarray, after: np.ndarray) -> tuple[Increment, float]:
    """With the exponent of its false-alarm bound."""
    backed, apart = UNKNOWN in problem.changes, separable(before, after)
    if problem.method == "paper" and (apart or not backed or problem.given_multiplier(own.regime)):
        return _as_published(problem, own.regime, before, after)
    trouble = _within_chance(before, after)
    if apart:
        seen = _evidence(problem, own, problem.normal, "seen")
        increment, costly = robust_increment(before, after, problem.threshold, seen)
        if costly:
            problem.warn_of(costly, len(seen), own.regime)
        if increment(after).mean() > 0:
            return increment, 1.0
        trouble = "safely, since much of the change's held-out footage looks normal"
    if not backed and len(problem.changes) == 1:
        raise ScusumError(
            f"they cannot be told apart {trouble}. {WEAK_PAIR_REMEDY}; or add '{UNKNOWN}' to the stream's changes. "
            "The calibration method 'paper' runs such a pair anyway."
        )
    fate = f"left to '{UNKNOWN}'" if backed else f"not watched for at all, since the stream has no '{UNKNOWN}'"
    problem.warnings.append(
        f"'{own.regime}' cannot be told apart from '{problem.normal}' {trouble}, so it is {fate}. {WEAK_PAIR_REMEDY}."
    )
    return Increment(0.0, float(before.mean()), 1.0), 1.0


@dataclass(frozen=True)
class NamedChange:
    change: str
    sigma: float
    increment: Increment
    """Its multiplier is zero if the change cannot be told from normal."""
    novelty: Novelty
    """Under the change's own model."""
    normal_evidence: Histogram
    changed_evidence: Histogram
    separation: float
    drift: float
    least_evidence: float
    """For the change to fit: halfway from the normal mean to the centre."""
    signature: Signature | None
    motion: bool = False
    checks_fit: bool = True
    """Only beside `unknown`, since otherwise the alarm has no other name to take."""
    exponent: float = 1.0
    usual_distance: float = 0.0
    """Of its held-out rows from its own Gaussian. Zero if that is not checked."""
    kind: Literal["named"] = "named"

    @staticmethod
    def serves(change: str) -> bool:
        return change != UNKNOWN

    @classmethod
    def fit(cls, change: str, problem: Problem) -> Self:
        own, named = _choose_pass(problem, change), [each for each in problem.changes if each != UNKNOWN]
        before, after = _evidence(problem, own, problem.normal), _evidence(problem, own, change)
        (increment, exponent), signature = _increment(problem, own, before, after), None
        if 1 < len(named) <= len(after) / 5:
            columns = [_evidence(problem, _choose_pass(problem, each), change) for each in named]
            signature = Signature.fit(np.column_stack(columns))
        least_spread = LEAST_FRAME_SPREAD if problem.reader.facts(change).view else 1e-6
        held_out, checks_distance = problem.reader.read(own, change, "holdout"), problem.method != "paper"
        return cls(
            change,
            own.sigma,
            increment,
            Novelty.fit(held_out, least_spread),
            Histogram.of(before),
            Histogram.of(after),
            separation(before, after),
            drift=float(increment(after).mean()),
            least_evidence=(float(before.mean()) + increment.centre) / 2,
            signature=signature,
            motion=own.motion,
            checks_fit=UNKNOWN in problem.changes,
            exponent=exponent,
            usual_distance=float(np.quantile(held_out["distance"], USUAL)) if checks_distance else 0.0,
        )

    @property
    def summary(self) -> CandidateSummary:
        histograms = self.normal_evidence, self.changed_evidence
        figures = self.separation, self.drift, self.exponent
        return CandidateSummary(self.sigma, self.increment.multiplier, *histograms, *figures)

    @property
    def steps(self) -> np.ndarray:
        return np.array([self.increment.multiplier * (self.increment.limit or math.inf)])

    @property
    def centres(self) -> np.ndarray:
        mean, deviation = self.normal_evidence.moments
        return np.array([(self.increment.centre - mean) / deviation if self.increment.multiplier else np.inf])

    def mapped(self, normal: str, finding: str | None = None) -> tuple[Pass, Pass]:
        return Pass(normal, self.sigma, self.motion), Pass(self.change, self.sigma, self.motion)

    def passes(self, normal: str) -> dict[Pass, Measures]:
        before, after = self.mapped(normal)
        fit = Measures.FIT if self.checks_fit else Measures.NONE
        return {before: fit if self.usual_distance else Measures.NONE, after: fit}

    def assess(self, normal: str, scored: Scored) -> Assessed:
        before, after = (scored.readings[each] for each in self.mapped(normal))
        evidence = before["hyvarinen"] - after["hyvarinen"]
        fits = (self.novelty(after) < FIT_LIMIT) & (evidence > self.least_evidence) & (self.increment.multiplier > 0)
        if self.usual_distance:
            # A denoiser lets a sensor that varies freely go where it will, so its error hardly shows another fault.
            # The change must account for more of the row's distance from normal than it leaves.
            fits &= after["distance"] - self.usual_distance <= np.maximum(before["distance"] - after["distance"], 0)
        (mean, deviation), (changed, _) = self.normal_evidence.moments, self.changed_evidence.moments
        # However high the centre must lie, the change lasts while the evidence is a third of the way to it.
        persistence = self.increment(evidence + self.increment.centre - (2 * mean + changed) / 3)
        levels = (evidence - mean) / deviation
        return Assessed(evidence, self.increment(evidence)[:, None], fits, None, levels[:, None], persistence[:, None])

    def describe(self, statistics: np.ndarray, clues: np.ndarray | None) -> None:
        """Its name says what was seen."""
