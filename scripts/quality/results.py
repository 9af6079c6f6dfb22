"""Judging a case, and the table of all of them, with the worst split beside the whole."""

import math
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.stats import rankdata

from quality import nab
from quality.case import Case
from quality.readings import Detection
from scusum.detection.event import Event
from scusum.detection.evidence.interface import Box
from scusum.evaluation.judging import KnownChange, Outcome, judge


@dataclass
class Result:
    row: str
    method: str
    split: str
    changes: int
    refused: bool = False
    outcomes: list[Outcome] = field(default_factory=list)
    false_alarms: int = 0
    repeats: int = 0
    """Alarms during a change that had already been caught."""
    allowed: float = 0.0
    false_alarm_seconds: float = 0.0
    normal_seconds: float = 0.0
    auc: float | None = None
    words: list[tuple[str, str]] = field(default_factory=list)
    """For each change that was caught, its kind and what the alarm said it saw."""
    spared: int = 0
    """Routine events that would have been false alarms."""
    nab: float | None = None

    @property
    def delays(self) -> list[int]:
        return [each.delay_observations for each in self.outcomes if each.delay is not None]


def area_under_curve(evidence: np.ndarray, changed: np.ndarray) -> float:
    """The chance that a changed frame has more evidence than a normal one."""
    count = changed.sum()
    return float((rankdata(evidence)[changed].sum() - count * (count + 1) / 2) / count / (~changed).sum())


def _beside_the_mark(event: Event, case: Case) -> bool:
    """An alarm during a change that has a box, which does not show it. It counts as a repeat."""

    def touches(box: Box) -> bool:
        return bool(event.box) and all(event.box[n] < box[n + 2] and box[n] < event.box[n + 2] for n in (0, 1))

    during = (each for each in case.truth if each.stream == event.stream and each.start <= event.time < each.end)
    return event.event == "alarm" and any(each.box and not touches(each.box) for each in during)


def judged(case: Case, method: str, detection: Detection, run_length: float) -> Iterator[Result]:
    """One false alarm is allowed in `run_length` normal observations of all the streams together."""
    if case.by_rows:
        evidence = {name: np.column_stack([range(len(own)), own[:, 1]]) for name, own in detection.evidence.items()}
        detection = Detection([replace(each, time=each.index) for each in detection.events], evidence)
    for name, row in case.rows.items():
        own = replace(case, row=row, split=name, truth=[each for each in case.truth if each.stream == name])
        events = [each for each in detection.events if each.stream == name]
        yield _result(own, method, Detection(events, {name: detection.evidence[name]}), run_length)
    if not case.rows:
        yield _result(case, method, detection, run_length)


def _result(case: Case, method: str, detection: Detection, run_length: float) -> Result:
    truth = [
        KnownChange(each.stream, each.start - 1e-3, round(each.start * case.rate), each.end - 1e-3, each.change)
        for each in case.truth
    ]
    lengths = {name: rows[-1, 0] for name, rows in detection.evidence.items()}
    candidates = {name: own["changes"] for name, own in case.settings["streams"].items()}
    score = judge([each for each in detection.events if not _beside_the_mark(each, case)], truth, lengths, candidates)
    normal = sum(lengths.values()) - sum(min(each.end, lengths[each.stream]) - each.time for each in truth)
    repeats = sum(each.event == "alarm" for each in detection.events) - score.false_alarms - score.caught
    figures = score.false_alarms, max(repeats, 0), normal * case.rate / run_length, score.false_alarm_seconds, normal
    result = Result(case.row, method, case.split, len(truth), False, score.outcomes, *figures)
    alarms = {(each.stream, round(each.time, 2)): each for each in detection.events if each.event == "alarm"}
    for each in score.outcomes:
        if each.delay is not None and (alarm := alarms.get((each.stream, round(each.time + each.delay, 2)))):
            result.words.append((each.change or each.stream, " ".join([alarm.seen or "", *(alarm.sensors or ())])))
    result.spared = score.spared
    if case.by_rows:
        windows = [(int(each.start), int(each.end)) for each in case.truth]
        result.nab = nab.earned([each.index for each in detection.events if each.event == "alarm"], windows)
    if case.ranked:
        changed = [
            any(each.stream == name and each.time <= time < each.end for each in truth)
            for name, rows in detection.evidence.items()
            for time in rows[:, 0]
        ]
        result.auc = area_under_curve(np.vstack(list(detection.evidence.values()))[:, 1], np.array(changed))
    return result


def _median(delays: list[int]) -> float:
    return statistics.median(delays) if delays else math.inf


def _cells(results: list[Result]) -> Iterator[str]:
    ran, several = [each for each in results if not each.refused], len(results) > 1
    delays, changes = [delay for each in ran for delay in each.delays], sum(each.changes for each in results)
    caught = f"{len(delays)} of {changes}" if changes else "-"
    worst = min(results, key=lambda each: len(each.delays) / max(each.changes, 1))
    if len(ran) < len(results):
        caught += f", {len(results) - len(ran)} refused"
    elif several and worst.changes > 1 and len(delays) < changes:
        caught += f" ({len(worst.delays)} of {worst.changes})"
    yield caught
    outcomes = [outcome for each in ran for outcome in each.outcomes]
    right = [
        sum((getattr(each, key) or each.named) == each.change for each in outcomes) for key in ("named", "renamed")
    ]
    named = any(each.named not in (None, "unknown") or each.renamed for each in outcomes)
    yield "-" if not named else str(right[0]) + f", then {right[1]}" * (right[0] != right[1])
    slowest = max((_median(each.delays) for each in ran if each.delays), default=0)
    yield f"{_median(delays):g}" + f" ({slowest:g})" * several if delays else "-"
    yield str(max(delays, default="-"))
    yield str(sum(each.repeats for each in ran)) if delays else "-"
    counts = [each.false_alarms for each in ran]
    yield f"{sum(counts)}" + f" ({max(counts, default=0)})" * (several and any(counts))
    yield f"{sum(each.allowed for each in ran):.1f}"
    yield f"{sum(each.false_alarm_seconds for each in ran) / max(sum(each.normal_seconds for each in ran), 1e-9):.1%}"
    areas = [each.auc for each in ran if each.auc is not None]
    yield f"{statistics.mean(areas):.3f} ({min(areas):.3f})" if areas else "-"
    yield f"{sum(each.spared for each in ran)}, {sum(each.only_routine for each in outcomes)}"
    yield str(sum(each.false_alarms > max(2 * each.allowed, 2) for each in ran))
    # A series that was refused has missed its windows.
    earned = [-each.changes if each.nab is None else each.nab for each in results]
    yield f"{nab.score(sum(earned), changes):.1f}" if changes and any(each.nab is not None for each in ran) else "-"


def _by_kind(result: Result) -> Iterator[Result]:
    """A row for each kind of tampering or thing."""
    for kind in (
        dict.fromkeys(each.change for each in result.outcomes)
        if result.row.endswith("tampered") or "a thing" in result.row
        else ()
    ):
        own = [each for each in result.outcomes if each.change == kind]
        yield Result(f"{result.row}: {kind}", result.method, result.split, len(own), outcomes=own)


def table(results: Iterable[Result]) -> str:
    rows, words = defaultdict(list), defaultdict(Counter)
    for result in results:
        for each in (result, *(_by_kind(result) if result.method == "scusum" else ())):
            rows[each.row, each.method].append(each)
        for kind, seen in (
            result.words if result.row.endswith(("tampered", "room, unknown")) or "sensors" in result.row else ()
        ):
            words[f"{result.row}: {kind}"].update([seen] if seen else [])
    headings = (
        "data",
        "method",
        "caught",
        "named",
        "median delay",
        "slowest",
        "repeats",
        "false alarms",
        "allowed",
        "in alarm",
        "AUC",
        "routine: spared, missed",
        "splits far over",
        "NAB",
    )
    lines = [headings, ["---"] * len(headings), *([*key, *_cells(own)] for key, own in rows.items())]
    said = [f"{key}: {dict(counts.most_common())}" for key, counts in words.items() if counts]
    return "\n".join(["Brackets hold the worst split.", "", *(f"| {' | '.join(line)} |" for line in lines), "", *said])
