"""The scorers behind a `Detector`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import torch

from scusum.api.given_model import GivenModel
from scusum.detection.evidence.interface import RegimeFacts
from scusum.planning.held_out import facts_of, numbered_sensors
from scusum.readings import Measures, Pass, Readings
from scusum.scores.device import choose_arithmetic, choose_device
from scusum.scores.modes import plain_torch
from scusum.scores.protocol import ScoreModel
from scusum.scores.scorer import Estimator, Scorer, Scoring
from scusum.training.saved_model import TrainedRegime

Model = ScoreModel | TrainedRegime
# Beyond this many dimensions, a user's model is scored by Hutchinson's estimator.
EXACT_DIMENSIONS = 64


@dataclass(frozen=True)
class Options:
    """A `Detector`'s keyword arguments. They are stored with it."""

    false_alarm_every: float
    misidentification: float | None = None
    estimator: Estimator | None = None
    probes: int | None = None
    seed: int = 0
    sigma: float | None = None
    remember: bool = True


@dataclass(frozen=True)
class Form:
    """What a regime's observations are like."""

    shape: tuple[int, ...]
    columns: tuple[str, ...] | None = None


class _GuestScorer(Scorer):
    """It runs inside the user's program, in whatever modes that has put torch."""

    def read(
        self,
        observations: np.ndarray,
        keys: np.ndarray,
        passes: Mapping[Pass, Measures],
        past: np.ndarray | None = None,
    ) -> Readings:
        with plain_torch(defaults=not isinstance(next(iter(self.models.values())), GivenModel)):
            return super().read(observations, keys, passes, past)


@plain_torch()
def build_scorers(regimes: Mapping[str, Model], forms: Mapping[str, Form], options: Options) -> dict[str, Scorer]:
    groups: dict[tuple[bool, tuple[int, ...]], dict[str, ScoreModel]] = {}
    for name, model in regimes.items():
        network = model.network if isinstance(model, TrainedRegime) else GivenModel(name, model)
        groups.setdefault((isinstance(model, TrainedRegime), forms[name].shape), {})[name] = network
    scorers: dict[str, Scorer] = {}
    for (trained, shape), models in groups.items():
        usual: Estimator = "one_pass" if trained else "exact" if math.prod(shape) <= EXACT_DIMENSIONS else "hutchinson"
        estimator, device = options.estimator or usual, choose_device() if trained else torch.device("cpu")
        arithmetic = choose_arithmetic("auto", device, estimator == "one_pass")
        motion = {name: own for name in models if trained and (own := regimes[name].motion)}  # type: ignore[union-attr]
        scoring = Scoring(estimator, options.probes, arithmetic, options.seed)
        scorers |= dict.fromkeys(models, _GuestScorer(models, scoring, device, motion))
    return scorers


def facts(model: Model, form: Form, sigma: float | None) -> RegimeFacts:
    own = facts_of(model, sigma) if isinstance(model, TrainedRegime) else RegimeFacts([sigma or 0.0], every_sign=True)
    if len(form.shape) > 1:
        return own
    return replace(own, sensors=form.columns or numbered_sensors(form.shape[0]))
