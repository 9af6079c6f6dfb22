"""What a calibration promises, in figures and in plain words."""

import math
import statistics
from collections.abc import Collection, Iterator

from scusum.detection.calibration.fitting import run_length
from scusum.detection.calibration.promise import promise_ratio
from scusum.detection.evidence.hypotheses import HypothesisSet, Trial
from scusum.detection.evidence.interface import UNKNOWN, CandidateSummary
from scusum.detection.evidence.key_frames import for_key_frames
from scusum.detection.evidence.unknown import UnknownChange
from scusum.durations import Interval, describe_interval, describe_ticks
from scusum.planning.held_out import LIMITS
from scusum.planning.stream_setup import StreamSetup
from scusum.runs.summary import Expectation, Explanation, TrialResult
from scusum.site.schema import Site

NAMED_SENSORS, MOST_UNCONFIRMED = 8, 3


def _caught(trial: Trial) -> list[int]:
    return [delay for delay in trial.delays if delay is not None]


def _result(trial: Trial, stream: str, rate: float | None) -> TrialResult:
    delays = _caught(trial)
    usual = (
        describe_ticks(statistics.median(delays), rate)
        if delays
        else f"not within {describe_ticks(trial.length, rate)}"
    )
    slowest = describe_ticks(max(delays), rate) if delays else "-"
    return TrialResult(stream, trial.name, len(delays), len(trial.delays), usual, slowest)


def _expected_delay(summary: CandidateSummary, hypotheses: HypothesisSet, threshold: float, rate: float | None) -> str:
    if summary.drift is not None:
        blind = f"left to {UNKNOWN}" if UNKNOWN in hypotheses.changes else "never"
        return describe_ticks(math.ceil(threshold / summary.drift), rate) if summary.drift > 0 else blind
    delays = [delay for trial in hypotheses.trials for delay in _caught(trial)]
    attempts = sum(len(trial.delays) for trial in hypotheses.trials)
    if not delays:
        return "caught in no trial" if attempts else "not tried"
    usual = describe_ticks(statistics.median(delays), rate)
    return usual if len(delays) == attempts else f"{usual} in {len(delays)} of {attempts} trials"


def _blind_spots(hypotheses: HypothesisSet, rate: float | None) -> Iterator[str]:
    missed = []
    for trial in hypotheses.trials:
        if trial.missed:
            more = len(trial.missed) - NAMED_SENSORS
            missed.append(f"{trial.name} ({', '.join(trial.missed[:NAMED_SENSORS])}{f' and {more} more' * (more > 0)})")
        elif (count := len(trial.delays) - len(_caught(trial))) > len(trial.delays) / 4:
            missed.append(f"{trial.name} ({count} of {len(trial.delays)} times)")
    if missed:
        yield (
            f"On the held-out footage of '{hypotheses.normal}', these trials raised no alarm within "
            f"{describe_ticks(hypotheses.trials[0].length, rate)}: {'; '.join(missed)}. Do not rely on it for those. "
            "More normal footage, without anything in it that should raise an alarm, may help."
        )


def _upgrades(setup: StreamSetup) -> Iterator[str]:
    """What was stored by an earlier release works as it did, and would now catch more if it were made again."""
    hypotheses, model = setup.hypotheses, setup.normal
    pictures = model.card.architecture.shape[2:] == (3,)
    if any(each.kind == "single sign" for each in hypotheses.candidates):
        yield (
            f"This calibration watches one sign for '{UNKNOWN}'. A new one watches several, catches more, says "
            f"what it saw and follows drift: run {setup.site.command('calibrate')}."
        )
    elif UNKNOWN in hypotheses.changes and not hypotheses.normal_length and setup.site.adapts:
        yield (
            "This calibration does not follow the scene as it drifts. "
            f"A new one does: run {setup.site.command('calibrate')}."
        )
    if pictures and any(isinstance(each, UnknownChange) and not each.stays for each in hypotheses.candidates):
        yield (
            "This calibration judges only the whole picture. A new one also sees small things that come, stay or move "
            f"too fast, says where, and obeys zones: run {setup.site.command('calibrate')}."
        )
    if model.motion is None and pictures and hypotheses.changes != [UNKNOWN]:
        yield (
            f"The model of '{hypotheses.normal}' has no motion network, so a change that shows only in how things move "
            f"can hardly be named. Training it again adds one: run {setup.site.command('train', hypotheses.normal)}."
        )


def _promise(site: Site, streams: Collection[StreamSetup], threshold: float) -> tuple[float | None, str]:
    """As `promise_ratio` gives it, and in words."""
    settings, interval = site.calibration, site.false_alarm_every
    fits = [(each.plan.request, each.hypotheses) for each in streams]
    exponents = {(own.normal, each.change): each.summary.exponent for _, own in fits for each in own.candidates}
    scope = "on average, over the whole site" + ", if observations are independent" * (settings.method == "paper")
    if not fits or (isinstance(settings.threshold, str) and set(exponents.values()) == {1}):
        return 1.0, f"At most one false alarm in {describe_interval(interval)} {scope}."
    given = " and ".join(["λ"] * bool(settings.multiplier) + ["b"] * (not isinstance(settings.threshold, str)))
    if ratio := promise_ratio(fits, threshold):
        promised = describe_interval(Interval(ratio * interval.length, interval.in_ticks))
        return ratio, (
            f"At most one false alarm in {promised} {scope}. That follows from the {given} that you gave, "
            f"in place of the {describe_interval(interval)} of false_alarm_every."
        )
    reason = f"with the {given} that you gave, the bound allows one at every observation"
    for normal, change in [pair for pair, exponent in exponents.items() if not exponent][:1]:
        reason = f"the evidence for '{change}' does not drift down on the held-out footage of '{normal}'"
    return None, f"There is no promise about false alarms: {reason}."


def explain(site: Site, streams: Collection[StreamSetup], threshold: float) -> Explanation:
    ratio, promise = _promise(site, streams, threshold)
    interval = Interval(site.false_alarm_every.length * (ratio or 0), site.false_alarm_every.in_ticks)
    allowed, asked = run_length(each.plan.request for each in streams) * (ratio or 0), describe_interval(interval)
    expectations: list[Expectation] = []
    trials: list[TrialResult] = []
    warnings: list[str] = []
    unconfirmed: dict[str, tuple[int, str]] = {}
    explained: set[str] = set()
    for setup in streams:
        name, plan, hypotheses, rate = setup.name, setup.plan, setup.hypotheses, setup.plan.rate
        normal, held_out = hypotheses.normal, describe_ticks(hypotheses.held_out, rate)
        for candidate in hypotheses.candidates:
            each = candidate.summary
            delay = _expected_delay(each, hypotheses, threshold, rate)
            figures = each.sigma, each.separation, each.multiplier, delay, held_out
            expectations.append(Expectation(name, normal, candidate.change, *figures))
            if each.drift and threshold / each.drift > plan.request.exposure / 10:
                warnings.append(
                    f"'{candidate.change}' is hard to tell from '{normal}': expect a delay of {delay}. "
                    "Longer training, another σ, more probes, a tighter crop or more footage may help."
                )
        if plan.source.idle and not for_key_frames(hypotheses).candidates:
            warnings.append(f"The streams of '{normal}' never idle: this calibration can tell nothing from one frame.")
        if setup.fit_key in explained:
            continue
        explained.add(setup.fit_key)
        trials += [_result(trial, name, rate) for trial in hypotheses.trials]
        warnings += [*_blind_spots(hypotheses, rate), *hypotheses.warnings, *(() if setup.guard else _upgrades(setup))]
        # The streams share the site's false alarms, so each must stay quiet for longer than the time asked for.
        # Calibration reads only as much as the stream needs by itself, so beyond that more footage would not help.
        needed = min(allowed / len(hypotheses.candidates), max(LIMITS["holdout"][0], run_length([plan.request])))
        if hypotheses.held_out < needed:
            sampled = hypotheses.normal_length > 4 * hypotheses.held_out
            unit = None if interval.in_ticks else rate
            text = (
                f"The held-out footage of '{normal}' ({describe_ticks(hypotheses.held_out, unit)}) is too short to "
                f"confirm one false alarm in {asked} over the site, which takes {describe_ticks(needed, unit)}: that "
                "rate is extrapolated, and rare normal events that it lacks can raise alarms. Add normal footage from "
                "other days" + (", and raise training.cache, which holds only a sample." if sampled else ".")
            )
            unconfirmed[normal] = hypotheses.held_out, text
    shortest = [text for _, text in sorted(unconfirmed.values())]
    # With a regime for each camera, these would bury the warnings of a blind one.
    if len(shortest) > MOST_UNCONFIRMED:
        shortest = [f"{shortest[0]} The same holds for {len(shortest) - 1:,} other regimes."]
    warnings += shortest
    method = site.calibration.method
    return Explanation(method, threshold, promise, expectations, list(dict.fromkeys(warnings)), trials, ratio)
