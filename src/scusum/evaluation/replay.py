"""Evaluating a run folder, at its own threshold and, by replaying its trace, at others."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from scusum.dates import Date
from scusum.detection.event import Event
from scusum.detection.evidence.interface import Assessment
from scusum.detection.rule import StreamRule
from scusum.durations import Interval
from scusum.errors import ScusumError
from scusum.evaluation.judging import KnownChange, Score, judge, poisson_interval
from scusum.evaluation.truth import TruthRow
from scusum.runs.calendar import Calendar
from scusum.runs.events import ALARM_EVENTS, as_event, read_events
from scusum.runs.summary import read_summary
from scusum.runs.trace import read_parts

THRESHOLD_FACTORS = (0.125, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 4.0)


@dataclass(frozen=True)
class CurvePoint:
    threshold: float
    false_alarms: int
    caught: int
    median_delay: float | None


@dataclass(frozen=True)
class Evaluation:
    """Lengths are for the whole site, in the unit of false_alarm_every: seconds, or ticks."""

    score: Score
    promised: float | None
    """None if the run made no promise."""
    normal_length: float
    between_low: float
    between_high: float | None
    """The 95% confidence interval of the mean time between false alarms; open above if there were none."""
    curve: list[CurvePoint]


def evaluate_run(
    folder: Path, truth: Sequence[TruthRow], interval: Interval, thresholds: Sequence[float] = ()
) -> Evaluation:
    summary = read_summary(folder)
    if summary.trace_start or summary.untraced:
        raise ScusumError(
            f"{folder}: part of its trace is not kept, so its normal time is not known. Detect again with `keep: all`."
        )
    if any(event["event"] == "restarted" for event in read_events(folder)):
        raise ScusumError(f"{folder}: one of its streams was changed and began again. Judge a new run of the site.")
    candidates = {name: stream.changes for name, stream in summary.streams.items()}
    thresholds = sorted(set(thresholds)) or [factor * summary.calibration.threshold for factor in THRESHOLD_FACTORS]
    rules = {
        name: [StreamRule(name, changes, each, literal=True) for each in thresholds]
        for name, changes in candidates.items()
    }
    replayed: list[list[Event]] = [[] for _ in thresholds]
    own_rows, calendar = defaultdict(list), Calendar(folder)
    times = {row: [_on_the_clock(each, row, calendar) for each in (row.time, row.end)] for row in truth}
    for row in truth:
        own_rows[row.stream].append(row)
    begun: dict[TruthRow, KnownChange] = {}
    normal: Counter[str] = Counter()
    last: dict[str, int] = {}

    for (stream, index, time), rows in itertools.groupby(read_parts(folder), lambda row: (row[0], *row[2:4])):
        increments = [row[4] for row in rows]
        if len(increments) != len(candidates[stream]):
            continue
        for rule, events in zip(rules[stream], replayed, strict=True):
            # Only the times of these alarms are used, so their names need no real evidence.
            if event := rule.update(index, time, Assessment(increments, increments, increments)):
                events.append(event)
        for row in own_rows[stream]:
            start, end = times[row]
            if row not in begun and (index >= (row.index or 0) if row.time is None else time >= start - 1e-6):
                begun[row] = KnownChange(stream, time if row.time is None else start, index, end, row.change)
        # An idle stream has one row for many observations.
        count, last[stream] = index - last.get(stream, index - 1) if summary.streams[stream].rested else 1, index
        normal[stream] += count * (not _changed([begun[row] for row in own_rows[stream] if row in begun], time))
    for row in truth:
        if row not in begun:
            raise ScusumError(f"{row.where}: the change lies beyond what was read of '{row.stream}'. Check its time.")

    known = _closed_by_the_next([begun[row] for row in truth])
    lengths = {name: stream.seconds for name, stream in summary.streams.items()}
    names = {name: stream.changes + stream.taught for name, stream in summary.streams.items()}
    stills = {name for name in lengths if calendar.is_sparse(name, summary.streams[name].observations)}

    def elapsed(stream: str, start: float, end: float) -> float:
        return calendar.real_seconds(stream, start, end) if stream in stills else end - start

    recorded = [as_event(event) for event in read_events(folder) if event["event"] in (*ALARM_EVENTS, "routine")]
    score, *scores = (judge(events, known, lengths, names, elapsed) for events in (recorded, *replayed))
    curve = [
        CurvePoint(b, each.false_alarms, each.caught, each.median_delay)
        for b, each in zip(thresholds, scores, strict=True)
    ]

    # The promise is for all streams together, so a stream's normal footage counts by its share of the budget.
    ticks = sum(normal[name] * len(changes) for name, changes in candidates.items())
    rates = [len(each.changes) * (1 if interval.in_ticks else each.rate or 1) for each in summary.streams.values()]
    length = ticks / sum(rates)
    fewest, most = poisson_interval(score.false_alarms)
    promised = (ratio := summary.calibration.promise_ratio) and ratio * interval.length
    return Evaluation(score, promised, length, length / most, length / fewest if fewest else None, curve)


def _on_the_clock(moment: float | Date | None, row: TruthRow, calendar: Calendar) -> float:
    if not isinstance(moment, Date):
        return moment or 0.0
    if (time := calendar.time_at(row.stream, moment)) is None:
        raise ScusumError(f"{row.where}: the footage of '{row.stream}' has no dates. Give seconds from its start.")
    return time


def _changed(begun: Sequence[KnownChange], time: float) -> bool:
    """Only the latest of a stream's changes can still last, since each ends those before it."""
    latest = max((each.time for each in begun), default=None)
    return any(each.time == latest and time < each.end for each in begun)


def _closed_by_the_next(changes: Sequence[KnownChange]) -> list[KnownChange]:
    def end(known: KnownChange) -> float:
        return min(
            [known.end, *(each.time for each in changes if each.stream == known.stream and each.time > known.time)]
        )

    closed = [KnownChange(each.stream, each.time, each.index, end(each), each.change) for each in changes]
    return sorted(closed, key=lambda each: (each.time, each.stream))
