"""Delay and false alarms of scusum and its baselines on real data. docs/quality.md has the method and results."""

import argparse
import json
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from quality import baselines
from quality.cases import DATA_SETS, Case

from scusum import Event, ScusumError
from scusum.evaluation.judging import KnownChange, judge
from scusum.planning.setup import Setup
from scusum.runs.events import as_event, read_events
from scusum.site.schema import load_site
from scusum.sources.observations import Observation
from scusum.sources.reader import StreamReader
from scusum.training.footage import RegimeFootage

OURS = ("robust", "robust with unknown", "paper", "unknown")
Baseline = Callable[[baselines.Problem], list[Event]]


def scusum(*arguments: object, log: Path) -> float:
    began = time.monotonic()
    with log.open("a") as file:
        command = [sys.executable, "-m", "scusum", *map(str, arguments)]
        finished = subprocess.run(command, stdout=file, stderr=subprocess.PIPE, text=True)
    if finished.returncode:
        raise ScusumError(finished.stderr.strip())
    return time.monotonic() - began


def write_site(case: Case, method: str, seed: int) -> Path:
    def changes(named: list[str]) -> list[str]:
        return {"unknown": ["unknown"], "robust with unknown": [*named, "unknown"]}.get(method, named)

    streams = {name: each | {"changes": changes(each["changes"])} for name, each in case.settings["streams"].items()}
    settings = {
        "streams": streams,
        "calibration": "paper" if method == "paper" else "robust",
        "training": {"seed": seed},
    }
    case.folder.mkdir(parents=True, exist_ok=True)
    path = case.folder / f"{method}-{case.row}.yaml".replace(",", "").replace(" ", "-")
    path.write_text(json.dumps(case.settings | settings, indent=1))
    return path


def run_ours(case: Case, method: str, seed: int) -> list[Event]:
    run = case.folder / "runs" / f"{method}-{case.name}".replace(" ", "-")
    took = scusum("detect", write_site(case, method, seed), "--out", run, "--overwrite", log=case.folder / "log.txt")
    print(f"  calibration and detection took {took:.0f} s", flush=True)
    return [as_event(event) for event in read_events(run) if event["event"] in ("alarm", "cleared")]


def problems(site_file: Path) -> list[baselines.Problem]:
    setup = Setup.load(site := load_site(site_file), print)
    threshold = float(np.log(sum(plan.request.exposure * len(plan.request.changes) for plan in setup.streams.values())))
    splits = {name: RegimeFootage.find(site, name).decode()[0] for name in setup.models}
    found = []
    for name, plan in setup.streams.items():
        items = StreamReader(plan.source.preprocessing).read_all(plan.source.recordings)
        fresh = [item for item in items if isinstance(item, Observation) and item.values is not None]
        values, moments = np.stack([each.values for each in fresh]), [(each.index, each.time) for each in fresh]
        changes = {change: splits[change] for change in plan.request.changes}
        found.append(baselines.Problem(name, splits[plan.request.normal], changes, [values], moments, threshold))
    return found


def run_baseline(baseline: Baseline, streams: list[baselines.Problem]) -> list[Event]:
    return sorted((event for problem in streams for event in baseline(problem)), key=lambda event: event.time)


def measure(case: Case, seed: int, others: dict[str, Baseline]) -> dict[str, dict[str, Any]]:
    took = scusum("train", site := write_site(case, "robust", seed), log=case.folder / "log.txt")
    print(f"{case.row}, {case.name}: training took {took:.0f} s", flush=True)
    streams = problems(site)
    rate = 30.0 if case.row == "crowd" else 1.0 if case.row == "plant" else 5.0
    truth = [
        KnownChange(stream, moment - 1e-3, round(moment * rate), change=name) for stream, moment, name in case.truth
    ]
    lengths = {problem.stream: problem.moments[-1][1] for problem in streams}
    normal = lengths | {known.stream: known.time for known in truth}
    allowed = sum(normal[each.stream] * rate * len(each.changes) for each in streams) / np.exp(streams[0].threshold)

    methods = {method: partial(run_ours, case, method, seed) for method in (["unknown"] if case.unknown_only else OURS)}
    if not case.unknown_only:
        methods |= {name: partial(run_baseline, baseline, streams) for name, baseline in others.items()}
    results = {}
    for method, run in methods.items():
        try:
            score = asdict(judge(run(), truth, lengths, {each.stream: list(each.changes) for each in streams}))
        except ScusumError as error:
            score = {"refused": str(error)}
        results[method] = score | {
            "case": case.name,
            "allowed": allowed,
            "changes": len(truth),
            "normal": sum(normal.values()),
        }
        print(f"  {method}: {json.dumps(score)}", flush=True)
    return results


def table_row(row: str, method: str, scores: list[dict[str, Any]]) -> str:
    ran = [score for score in scores if "refused" not in score]
    if not ran:
        return f"| {row} | {method} | refused | | | | |"
    outcomes = [outcome for score in ran for outcome in score["outcomes"]]
    delays = [outcome["delay_observations"] for outcome in outcomes if outcome["delay"] is not None]
    named = sum(outcome["named"] == outcome["change"] for outcome in outcomes)

    def total(key: str) -> float:
        return sum(score[key] for score in ran)

    cells = [
        f"{len(delays)} of {len(outcomes)}" + (f", {len(scores) - len(ran)} refused" if ran != scores else ""),
        "-" if method in ("unknown", "ADWIN", "online MMD") else named,
        f"{statistics.median(delays):g}" + (f" ({', '.join(map(str, delays))})" * (len(delays) > 1)) if delays else "-",
        f"{total('false_alarms')} ({total('allowed'):.1f})",
        "-" if method in ("ADWIN", "online MMD") else f"{total('false_alarm_seconds') / total('normal'):.1%}",
    ]
    return f"| {row} | {method} | {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with crowd/, room/ and plant/")
    parser.add_argument("--out", type=Path, default=Path("results/quality"))
    parser.add_argument("--only", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--development", action="store_true", help="use no test footage; choose defaults on this")
    parser.add_argument("--no-baselines", action="store_true")
    parser.add_argument("--mmd-python", type=Path, help="a Python that has alibi-detect and torch")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()

    others: dict[str, Baseline] = {
        "energy": partial(baselines.cusum_on, baselines.signed_energy),
        "Gaussian ratio": partial(baselines.cusum_on, baselines.gaussian_ratio),
        "classifier": partial(baselines.cusum_on, baselines.classifier_logit),
        "ADWIN": baselines.adwin,
    }
    if arguments.mmd_python:
        others["online MMD"] = partial(baselines.online_mmd, arguments.mmd_python)
    work = arguments.out.resolve() / ("development" if arguments.development else "test")
    rows = defaultdict(list)
    for name in arguments.only:
        for case in DATA_SETS[name](arguments.data.resolve(), work, arguments.development):
            for method, score in measure(case, arguments.seed, {} if arguments.no_baselines else others).items():
                rows[case.row, method].append(score)
    lines = [
        "| data | method | caught | named | median delay (each) | false alarms (allowed) | time in false alarm |",
        "|---|---|---|---|---|---|---|",
        *(table_row(*key, scores) for key, scores in rows.items()),
    ]
    (work / "table.md").write_text("\n".join(lines) + "\n")
    print("\n".join(lines))


if __name__ == "__main__":
    main()
