"""Judging alarms against known changes."""

import itertools
import math
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from scipy.special import gammaincinv

from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN


@dataclass(frozen=True)
class KnownChange:
    stream: str
    time: float
    index: int
    end: float = math.inf
    change: str | None = None


@dataclass(frozen=True)
class Outcome:
    stream: str
    change: str | None
    time: float
    delay: float | None = None
    """Seconds from the change to its first alarm; None if it was missed."""
    delay_observations: int | None = None
    named: str | None = None
    renamed: str | None = None
    """The name that the alarm was last corrected to, if it was."""
    only_routine: bool = False
    """Whether it was missed because it was recorded as routine."""


@dataclass(frozen=True)
class Score:
    outcomes: list[Outcome]
    caught: int
    median_delay: float | None
    false_alarms: int
    false_alarm_seconds: float
    wrong_streams: int
    """Changes after which the first alarm was on a stream that had not changed. Such alarms are false alarms too."""
    wrong_names: int
    only_routine: int = 0
    """The missed changes that were recorded as routine."""
    spared: int = 0
    """Routine events outside every change, which would have been false alarms."""


def poisson_interval(count: int) -> tuple[float, float]:
    """The exact 95% confidence interval for the mean of a Poisson count."""
    return float(gammaincinv(count, 0.025)) if count else 0.0, float(gammaincinv(count + 1, 0.975))


def _last_name(alarm: Event, events: Sequence[Event]) -> str | None:
    later = (each for each in events if each.stream == alarm.stream and each.index > alarm.index)
    corrections = list(itertools.takewhile(lambda each: each.event == "renamed", later))
    return corrections[-1].change if corrections else None


def judge(
    events: Sequence[Event],
    truth: Sequence[KnownChange],
    lengths: Mapping[str, float],
    candidates: Mapping[str, Sequence[str]],
    elapsed: Callable[[str, float, float], float] = lambda stream, start, end: end - start,
) -> Score:
    """`events` are in time order; `lengths` and `candidates` are each stream's seconds and watched changes."""
    alarms, routine = ([event for event in events if event.event == kind] for kind in ("alarm", "routine"))
    events = [event for event in events if event.event != "routine"]

    def during(alarm: Event, known: KnownChange) -> bool:
        return alarm.stream == known.stream and known.time - 1e-6 <= alarm.time < known.end

    false = [alarm for alarm in alarms if not any(during(alarm, known) for known in truth)]
    outcomes, wrong_streams, wrong_names = [], 0, 0
    for known in truth:
        first = next((alarm for alarm in alarms if during(alarm, known)), None)
        until = first.time if first else min(known.end, lengths[known.stream])
        wrong_streams += any(known.time <= each.time < until and each.stream != known.stream for each in false)
        if first is None:
            recorded = any(during(each, known) for each in routine)
            outcomes.append(Outcome(known.stream, known.change, known.time, only_routine=recorded))
            continue
        delays = round(elapsed(known.stream, known.time, first.time), 6), first.index - known.index
        outcomes.append(
            Outcome(known.stream, known.change, known.time, *delays, first.change, _last_name(first, events))
        )
        # The right name for a change that the stream has no regime for is `unknown`.
        expected = known.change if known.change in candidates[known.stream] else UNKNOWN
        wrong_names += known.change is not None and first.change != expected

    seconds, endings = 0.0, [event for event in events if event.event != "renamed"]
    for alarm in false:
        ends = [each.time for each in [*endings, *truth] if each.stream == alarm.stream and each.time > alarm.time]  # type: ignore[attr-defined]
        seconds += elapsed(alarm.stream, alarm.time, min([*ends, lengths[alarm.stream]]))
    caught = [each.delay for each in outcomes if each.delay is not None]
    median = statistics.median(caught) if caught else None
    unheard = sum(each.only_routine for each in outcomes)
    spared = sum(not any(during(each, known) for known in truth) for each in routine)
    return Score(outcomes, len(caught), median, len(false), seconds, wrong_streams, wrong_names, unheard, spared)
