"""The paper's experiment on Gauss-Bernoulli RBMs, with exact and with learned scores."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

from paper.simulation import after_change, mean_stopping_times
from scusum import ScoreModel, train_regimes
from scusum.detection import bounds
from scusum.detection.calibration.fitting import Request, calibrate
from scusum.detection.cusum import cusum
from scusum.detection.evidence.interface import RegimeFacts
from scusum.machine import core_count
from scusum.planning.held_out import HeldOutReader
from scusum.readings import Scored
from scusum.scores.closed_form import GaussBernoulliRBM
from scusum.scores.scorer import Scorer, Scoring
from scusum.scores.worker_pool import worker_pool
from scusum.training.split import Split

# Each stream's shift of the weights, before and after its change. The first stream is the one that changes.
STREAMS = (("0", "-0.1"), ("0.2", "0.1"), ("0.1", "0.2"))
THRESHOLDS = list(range(1, 11))
CHANGE_POINTS = (0, 20, 100)
REQUESTS = (50, 200, 1000)
TRAINING_SAMPLES, TRAINING_STEPS = 150_000, 6000


def study(
    models: Mapping[str, ScoreModel], sigmas: list[float], data: Mapping[str, np.ndarray], paths: int, seed: int
) -> dict[str, Any]:
    """λ is fitted on the first half of the data, and the paths are drawn from the second."""
    generator = np.random.default_rng(seed)
    scorer = Scorer(models, Scoring("one_pass" if sigmas[0] else "exact"), torch.device("cpu"))
    with worker_pool(core_count()) as pool:

        def reader(half: int) -> HeldOutReader:
            halves = {name: Split([], [np.split(samples, 2)[half]]) for name, samples in data.items()}
            return HeldOutReader(
                dict.fromkeys(models, scorer), dict.fromkeys(models, RegimeFacts(sigmas)), halves.get, pool
            )

        fitting, testing = reader(0), reader(1)

        def requests(ticks: float) -> dict[str, Request]:
            return {f"stream {number}": Request(f, (g,), ticks) for number, (f, g) in enumerate(STREAMS, 1)}

        def increments(hypotheses: Any, regime: str) -> np.ndarray:
            readings = {each: testing.read(each, regime, "holdout") for each in hypotheses.passes}
            return hypotheses.candidates[0].assess(hypotheses.normal, Scored(readings)).increments[:, 0]

        hypothesis_sets = calibrate(requests(50), fitting, "paper").hypothesis_sets
        before = [increments(hypotheses, hypotheses.normal) for hypotheses in hypothesis_sets]
        after = [increments(hypothesis_sets[0], hypothesis_sets[0].changes[0]), *before[1:]]
        simulated = [calibrate(requests(ticks), fitting, "paper", "simulated").threshold for ticks in REQUESTS]

    drift = float(after[0].mean())
    outcomes = {nu: [after_change(before, after, b, nu, paths, generator) for b in THRESHOLDS] for nu in CHANGE_POINTS}
    return {
        "multipliers": [hypotheses.candidates[0].increment.multiplier for hypotheses in hypothesis_sets],
        "drift": drift,
        "false_alarm_time": mean_stopping_times(before, THRESHOLDS, paths, generator).tolist(),
        "false_alarm_bound": [bounds.mean_time_to_false_alarm(b, len(STREAMS)) for b in THRESHOLDS],
        "delay": {nu: [delay for delay, _ in own] for nu, own in outcomes.items()},
        "delay_prediction": [b / drift for b in THRESHOLDS],
        "misidentification": {nu: [wrong for _, wrong in own] for nu, own in outcomes.items()},
        "misidentification_bound": [bounds.misidentification_bound(b, len(STREAMS), drift) for b in THRESHOLDS],
        "simulated": [
            {
                "requested": ticks,
                "threshold": b,
                "measured": float(mean_stopping_times(before, [b], paths, generator)[0]),
                "delay": after_change(before, after, b, 0, paths, generator)[0],
                "delay_by_bound": after_change(before, after, math.log(3 * ticks), 0, paths, generator)[0],
            }
            for ticks, b in zip(REQUESTS, simulated, strict=True)
        ],
        "sample_path": [
            cusum(np.append(old[:100], new[100:130])).tolist() for old, new in zip(before, after, strict=True)
        ],
    }


def run(paths: int, seed: int) -> dict[str, dict[str, Any]]:
    generator = np.random.default_rng(seed)
    weights, visible, hidden = (generator.standard_normal(shape) for shape in ((10, 5), 10, 5))
    machines = {name: GaussBernoulliRBM(weights + float(name), visible, hidden) for pair in STREAMS for name in pair}

    def samples(count: int) -> dict[str, np.ndarray]:
        return {name: machine.mixture().sample(count, generator) for name, machine in machines.items()}

    exact = study(machines, [0.0], samples(1_000_000), paths, seed)
    trained = train_regimes(samples(TRAINING_SAMPLES), steps=TRAINING_STEPS, seed=seed)
    networks = {name: regime.network for name, regime in trained.items()}
    return {"exact": exact, "learned": study(networks, trained["0"].sigmas, samples(160_000), paths, seed)}


def draw(results: dict[str, dict[str, Any]], path: Path) -> None:
    figure = Figure((14, 6.6), layout="constrained")
    for (kind, result), (path_axes, wrong, false, delay) in zip(results.items(), figure.subplots(2, 4), strict=True):
        for number, statistic in enumerate(result["sample_path"], 1):
            path_axes.plot(statistic, label=f"stream {number}")
        path_axes.axhline(math.log(150), color="k", linestyle="--", label="b for α = 0.02")
        path_axes.set(title=f"A sample path, ν = 100 ({kind} scores)", xlabel="tick")
        for nu in CHANGE_POINTS:
            wrong.semilogy(
                THRESHOLDS, [each or np.nan for each in result["misidentification"][nu]], "o-", label=f"ν = {nu}"
            )
            delay.plot(THRESHOLDS, result["delay"][nu], "o-", label=f"ν = {nu}")
        wrong.semilogy(THRESHOLDS, result["misidentification_bound"], "k--", label="bound")
        wrong.set(title="Misidentification", xlabel="b")
        false.semilogy(THRESHOLDS, result["false_alarm_time"], "o-", label="measured")
        false.semilogy(THRESHOLDS, result["false_alarm_bound"], "k--", label="bound $e^b/d$")
        false.set(title="Mean time to a false alarm", xlabel="b")
        delay.plot(THRESHOLDS, result["delay_prediction"], "k--", label="b/(λI)")
        delay.set(title="Mean delay", xlabel="b")
        for axes in (path_axes, wrong, false, delay):
            axes.legend(fontsize=8)
    figure.savefig(path, dpi=90)


def findings(results: dict[str, dict[str, Any]]) -> list[str]:
    lines = []
    for kind, result in results.items():
        slack = np.divide(result["false_alarm_time"], result["false_alarm_bound"])
        wrong = np.divide(list(result["misidentification"].values()), result["misidentification_bound"])
        delays = ", ".join(f"{own[-1]:.1f}" for own in result["delay"].values())
        lines += [
            f"{kind} scores: λ = {', '.join(f'{each:.2f}' for each in result['multipliers'])}",
            f"  mean time to a false alarm over its bound: {slack.min():.1f} to {slack.max():.1f}",
            f"  misidentification over its bound: at most {wrong.max():.2f}",
            f"  delay at b = 10 for each ν: {delays}; b/(λI) = {result['delay_prediction'][-1]:.1f}",
        ]
        lines += [
            "  simulated: " + ", ".join(f"{key} {value:.4g}" for key, value in each.items())
            for each in result["simulated"]
        ]
    ratios = np.divide(*(list(results[kind]["delay"].values()) for kind in ("learned", "exact")))
    return [*lines, f"learned delay over exact delay: at most {ratios.max():.2f}"]
