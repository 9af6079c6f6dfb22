"""scusum evaluate"""

import math
import tempfile
from collections.abc import Sequence
from pathlib import Path

from scusum.cli.status import exit_status
from scusum.cli.terminal import say, show_table, warn
from scusum.durations import describe_seconds, describe_ticks
from scusum.errors import ScusumError
from scusum.evaluation.curve import write_evaluation
from scusum.evaluation.judging import Outcome
from scusum.evaluation.replay import evaluate_run
from scusum.evaluation.truth import read_truth
from scusum.runs.calendar import Calendar
from scusum.runs.summary import read_summary
from scusum.site.schema import Site


def _thresholds(lists: Sequence[str]) -> list[float]:
    try:
        numbers = [float(each) for text in lists for each in text.strip("[] ").replace(",", " ").split() or [""]]
    except ValueError:
        numbers = [0]
    if not all(0 < each < math.inf for each in numbers):
        raise ScusumError(f"--thresholds: '{' '.join(lists)}' is not a list of numbers above 0. Write it like 2,5,10.")
    return numbers


def _delay(outcome: Outcome) -> str:
    if outcome.delay is None:
        return "missed (routine)" if outcome.only_routine else "missed"
    return describe_seconds(outcome.delay)


def _detect(site: Site, run: Path) -> None:
    # Judging a past run needs no torch.
    from scusum.cli.detect import detect
    from scusum.monitor.site import Options
    from scusum.planning.setup import Setup

    setup = Setup.load(site.model_copy(update={"keep": None}), warn)
    if setup.live:
        raise ScusumError(f"{site.path}: has live cameras, which never end. Judge a past run with --run.")
    detect(setup, run, Options(), notify=False)


def run_evaluation(
    site: Site, truth_file: Path, run: Path | None, out: Path | None, thresholds: Sequence[str] = ()
) -> int:
    levels, truth = _thresholds(thresholds), read_truth(truth_file, site)
    with tempfile.TemporaryDirectory() as scratch:
        if run is None:
            _detect(site, run := Path(scratch))
        summary, result = read_summary(run), evaluate_run(run, truth, site.false_alarm_every, levels)
        calendar = Calendar(run)
    interval, score = site.false_alarm_every, result.score

    if score.outcomes:
        show_table(
            ("stream", "change", "at", "delay", "observations", "named"),
            (
                (
                    each.stream,
                    each.change or "any",
                    calendar.describe(each.stream, each.time),
                    _delay(each),
                    "-" if each.delay is None else each.delay_observations,
                    (each.named or "-") + (f", then {each.renamed}" if each.renamed else ""),
                )
                for each in score.outcomes
            ),
        )
    say(f"Caught {score.caught} of {len(score.outcomes)}; missed {len(score.outcomes) - score.caught}.")
    if routine := any(each.routine for each in summary.streams.values()):
        say(f"Of those missed, only recorded as routine: {score.only_routine}.")
        say(f"Routine events in normal footage, which are not false alarms: {score.spared}.")
    say(f"Wrong stream first: {score.wrong_streams}. Wrong name: {score.wrong_names}.")

    def span(length: float | None) -> str:
        return "never" if length is None else describe_ticks(length, None if interval.in_ticks else 1)

    say(f"False alarms: {score.false_alarms} in {span(result.normal_length)} of normal footage.")
    promise = f"promised at least {span(result.promised)}" if result.promised else "nothing was promised"
    say(
        f"Time between false alarms: {promise}; with 95% confidence it is "
        + (f"at least {span(result.between_low)}." if result.between_high is None else "between ")
        + ("" if result.between_high is None else f"{span(result.between_low)} and {span(result.between_high)}.")
    )
    say(f"Time in false alarm: {describe_seconds(score.false_alarm_seconds)}.")
    say(f"Delay against false alarms, at other thresholds{' and with nothing taken as routine' * routine}:")
    show_table(
        ("threshold", "false alarms", "caught", "median delay"),
        (
            (
                f"{point.threshold:.4g}",
                point.false_alarms,
                point.caught,
                "-" if point.median_delay is None else describe_seconds(point.median_delay),
            )
            for point in result.curve
        ),
    )
    if status := exit_status(summary):
        warn("Not all the footage was read, and these figures leave the rest out.")
    if out:
        say(f"Wrote {' and '.join(map(str, write_evaluation(result, out)))}")
    return status
