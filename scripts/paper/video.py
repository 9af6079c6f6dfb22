"""Runs the video cases with the paper's calibration and with the robust one, and draws them."""

import json
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from paper.video_cases import Case
from scusum.durations import parse_interval
from scusum.evaluation.replay import evaluate_run
from scusum.evaluation.truth import TruthRow
from scusum.runs.events import read_events
from scusum.runs.folder import TRACE
from scusum.runs.summary import read_summary
from scusum.runs.trace import read_trace

# The method as published, and the defaults.
METHODS = {"paper": {"calibration": "paper", "scoring": {"estimator": "hutchinson"}}, "robust": {}}
SCUSUM = (sys.executable, "-m", "scusum")


def _site(case: Case, method: str, work: Path) -> Path:
    """One file for each method, so that each keeps its calibration."""
    (site := work / case.folder / f"{method}.yaml").parent.mkdir(parents=True, exist_ok=True)
    site.write_text(json.dumps(case.settings | METHODS[method], indent=1))
    return site


def _detect(case: Case, method: str, work: Path) -> Path | str:
    """The run's folder, or why the site was refused."""
    run = work / case.folder / "runs" / f"{case.name}, {method}"
    command = [*SCUSUM, "detect", _site(case, method, work), "--out", run, "--overwrite"]
    result = subprocess.run(command, capture_output=True, text=True)
    return result.stderr.strip().splitlines()[-1] if result.returncode else run


def _finding(case: Case, run: Path) -> str:
    truth = [TruthRow(case.name, case.affected, None, case.change_index, np.inf, None)]
    score = evaluate_run(run, truth, parse_interval(case.settings["false_alarm_every"])).score
    summary, delay = read_summary(run), score.outcomes[0].delay_observations
    (own,) = (each for each in summary.calibration.expectations if each.stream == case.affected)
    alarms = [(event["stream"], event["index"]) for event in read_events(run) if event["event"] == "alarm"]
    remarks = [
        word
        for word in ("case (b)", "weak pair")
        if any(word in each and f"'{own.change}'" in each for each in summary.calibration.warnings)
    ]
    return (
        f"{'missed' if delay is None else f'delay {delay}'}, {score.false_alarms} false alarms, "
        f"σ = {own.sigma}, separation {own.separation:.1f}, λ = {own.multiplier:.3g}, remarks {remarks}; "
        f"{case.affected} changes at {case.change_index}, and the alarms are {alarms}"
    )


def _draw(case: Case, method: str, run: Path, top: Axes, bottom: Axes) -> None:
    rows = list(read_trace(run / TRACE))
    for name, stream in case.settings["streams"].items():
        index, _, increment, statistic = np.array([row[2:] for row in rows if row[0] == name]).T
        top.plot(index, statistic, label=f"{name} ({stream['changes'][0]})")
        bottom.plot(index, increment, ".", markersize=2)
    top.axhline(read_summary(run).calibration.threshold, color="k", linestyle="--", label="threshold")
    top.set(title=f"{case.name}: {method}", ylabel="statistic", yscale="symlog", ylim=(-0.2, 5000))
    bottom.set(xlabel="observation", ylabel="increment")
    for axes in (top, bottom):
        axes.axvline(case.change_index, color="grey", linewidth=0.8)


def run(cases: Sequence[Case], work: Path, picture: Path) -> None:
    for case in {each.folder: each for each in cases}.values():
        subprocess.run([*SCUSUM, "train", _site(case, "paper", work)], check=True, stdout=subprocess.DEVNULL)
    figure = Figure((max(14, 3 * len(cases)), 9), layout="constrained")
    for case, column in zip(cases, figure.subplots(2 * len(METHODS), len(cases), sharex="col").T, strict=True):
        for method, (top, bottom) in zip(METHODS, column.reshape(-1, 2), strict=True):
            if isinstance(result := _detect(case, method, work), str):
                print(f"{case.name}, {method}: {result}", flush=True)
                top.set(title=f"{case.name}: {method} did not run")
                continue
            print(f"{case.name}, {method}: {_finding(case, result)}", flush=True)
            _draw(case, method, result, top, bottom)
    figure.axes[0].legend(fontsize=8, loc="upper left")
    figure.savefig(picture, dpi=80)
