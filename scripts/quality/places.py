"""Whether a network's error ranks changes better by place than in sum, and better than its stand-in's does.

A place is one of 16 by 16 patches of a frame, or one sensor.
"""

import statistics
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import torch

from quality.case import Case
from quality.readings import fresh_observations
from quality.results import Result, area_under_curve
from quality.stand_ins import StandIns
from scusum.planning.setup import Setup
from scusum.scores.denoiser import Denoiser
from scusum.sources.observations import stacked_past
from scusum.training.footage import RegimeFootage
from scusum.training.learner import encode, perturbation
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import spread_sample

PATCH, SAMPLE, USUAL = 4, 2000, 0.99


@torch.no_grad()
def _errors(network: Denoiser, sigma: float, values: np.ndarray) -> np.ndarray:
    """Shape (observations, places). Frames carry their past."""
    parts, draws = [], 16 if values.ndim == 2 else 1
    for number, batch in enumerate(torch.from_numpy(values).split(64)):
        x = encode(network, batch).repeat_interleave(draws, 0)
        y = network.perturb(x, perturbation(x, (1, 1), number)[1], sigma)
        squares = network.target(network(y, x.new_full((len(x),), sigma)) - x).square()
        squares = squares if values.ndim == 2 else torch.nn.functional.avg_pool2d(squares.sum(1), PATCH)
        parts.append(squares.reshape(len(batch), draws, -1).mean(1))
    return torch.cat(parts).numpy()


def _networks(model: TrainedRegime) -> dict[str, tuple[Denoiser, float]]:
    if model.motion is None:
        return {"table": (model.network, model.sigmas[0])}
    return {"frame": (model.network, model.sigmas[0]), "motion": (model.motion, model.motion_sigmas[0])}


def ranked(case: Case, setup: Setup) -> Iterator[Result]:
    evidence, changed, usual = defaultdict(list), [], {}
    kinds = {"network": setup.models, "stand-in": StandIns(setup, Path()).models}
    for name, plan in setup.streams.items():
        observations = [each for chunk in fresh_observations(setup, name) for each in chunk]
        values, normal = np.stack([each.values for each in observations]), plan.request.normal
        split, own = RegimeFootage.find(setup.site, normal).decode()[0], [x for x in case.truth if x.stream == name]
        if values.ndim > 2:
            values, split = (
                np.concatenate([values, np.moveaxis(stacked_past(observations), 1, 3)], 3),
                split.with_past(),
            )
        changed += [any(each.start <= moment.time < each.end for each in own) for moment in observations]
        for kind, models in kinds.items():
            for what, network in _networks(models[normal]).items():
                if (key := (normal, kind, what)) not in usual:
                    errors = _errors(*network, spread_sample([*split.training, *split.holdout], SAMPLE))
                    # A place where nothing ever happens would make too much of anything.
                    usual[key] = np.quantile(errors.sum(1), USUAL), np.quantile(errors, USUAL, 0) + errors.mean()
                errors = _errors(*network, values)
                evidence[f"{what} {kind}, in sum"].append(errors.sum(1) / usual[key][0])
                evidence[f"{what} {kind}, worst place"].append((errors / usual[key][1]).max(1))
    for method, parts in evidence.items():
        area = area_under_curve(np.concatenate(parts), np.array(changed))
        yield Result(case.row, method, case.split, len(case.truth), auc=area)


def table(results: Iterable[Result]) -> str:
    areas = defaultdict(lambda: defaultdict(list))
    for each in results:
        network, _, evidence = each.method.partition(" ")
        areas[f"{each.row}: {network}"][evidence].append(each.auc)
    headings = [*next(iter(areas.values()))]
    rows = [[row, *(f"{statistics.mean(own[each]):.2f}" for each in headings)] for row, own in areas.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in (["AUC", *headings], ["---"] * (1 + len(headings)), *rows))
