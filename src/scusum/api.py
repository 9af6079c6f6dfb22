"""min-SCUSUM for any score model, one tick at a time: the Python API."""

import copy
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np
import torch
from numpy.typing import ArrayLike

from scusum.detection.calibration.fitting import Calibration, Request, ThresholdRule, calibrate
from scusum.detection.event import Event
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import UNKNOWN, Assessment, Method, RegimeFacts
from scusum.detection.rule import StreamRule
from scusum.errors import ScusumError, suggest
from scusum.planning.held_out import HeldOutReader, facts_of, numbered_sensors
from scusum.readings import Scored
from scusum.scores.device import choose_arithmetic, choose_device
from scusum.scores.mlp import MLP
from scusum.scores.noise import noise_keys
from scusum.scores.protocol import ScoreModel
from scusum.scores.scorer import Estimator, Scorer, Scoring
from scusum.sources.past import FramePast, RowPast
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split

# Beyond this many dimensions, a model without a noise level is scored by Hutchinson's estimator.
EXACT_DIMENSIONS = 64


@dataclass(frozen=True)
class Stream:
    """The names of a stream's normal regime and of the changes to watch it for.

    Args:
        normal: The regime that the stream is in while nothing has happened.
        changes: The regimes that it may turn into, and `"unknown"` for anything else.

    Example:
        >>> scusum.Stream("calm")
        Stream(normal='calm', changes=('unknown',))
    """

    normal: str
    changes: Sequence[str] = (UNKNOWN,)


def _require_choice(what: str, value: str, choices: Collection[str]) -> None:
    if value not in choices:
        raise ScusumError(f"there is no {what} '{value}'. {suggest(str(value), choices)}")


def _coordinates(model: ScoreModel | TrainedRegime) -> object:
    """What must be equal for two models' scores to be comparable."""
    if not isinstance(model, TrainedRegime):
        return None
    network = model.network
    units = (network.origin.tolist(), network.unit.tolist()) if isinstance(network, MLP) else None
    return model.card.preprocessing, model.card.architecture.shape, units


class Detector:
    """Watches streams for changes, with at most one false alarm in `false_alarm_every` ticks on average.

    The rule is min-SCUSUM, from Chen, Moushegian, Tarokh and Banerjee, "Score-Based Quickest Change Detection and
    Fault Identification for Multi-Stream Signals".

    Args:
        regimes: Models by name: each a `LogDensity`, a `ScoreFunction`, a `TrainedRegime`, or another `ScoreModel`.
        streams: What to watch each stream for, by its name.
        false_alarm_every: The least mean number of ticks between false alarms, over all streams.
        misidentification: A tolerated probability β of naming the wrong stream. It can only raise the threshold.
        estimator: Of the Hyvärinen score: `"one_pass"`, `"hutchinson"` or `"exact"`. By default it suits the model.
        probes: The estimator's random draws for each observation.
        seed: Of those draws.

    Example:
        >>> regimes = {"calm": scusum.ScoreFunction(lambda x: -x), "warm": scusum.ScoreFunction(lambda x: 3 - x)}
        >>> detector = scusum.Detector(regimes, {"oven": scusum.Stream("calm", ["warm"])}, false_alarm_every=1000)
        >>> noise = np.random.default_rng(0).standard_normal((2, 2000))
        >>> detector.calibrate({"calm": noise[0], "warm": noise[1] + 3})
        >>> values = [0.2, -0.4, 0.1] + [3.0] * 10
        >>> [(event.change, event.onset_index) for x in values for event in detector.update({"oven": x})]
        [('warm', 3)]
    """

    def __init__(
        self,
        regimes: Mapping[str, ScoreModel | TrainedRegime],
        streams: Mapping[str, Stream],
        *,
        false_alarm_every: float,
        misidentification: float | None = None,
        estimator: Estimator | None = None,
        probes: int | None = None,
        seed: int = 0,
    ) -> None:
        if not streams or not 1 < false_alarm_every < np.inf or not 0 < (misidentification or 0.5) < 1:
            raise ScusumError("give at least one stream, false_alarm_every above 1, and misidentification in (0, 1).")
        _require_choice("estimator", estimator or "exact", get_args(Estimator))
        self._requests: dict[str, Request] = {}
        self._regimes: dict[str, ScoreModel | TrainedRegime] = {}
        for name, stream in streams.items():
            changes = (stream.changes,) if isinstance(stream.changes, str) else tuple(stream.changes) or (UNKNOWN,)
            self._requests[name] = Request(stream.normal, changes, false_alarm_every)
            for regime in (stream.normal, *(change for change in changes if change != UNKNOWN)):
                _require_choice("regime", regime, regimes)
                model = self._regimes[regime] = regimes[regime]
                if not isinstance(model, ScoreModel | TrainedRegime):
                    raise ScusumError(f"regime '{regime}' is no model. Wrap a function in LogDensity or ScoreFunction.")
                if estimator == "one_pass" and not isinstance(model, TrainedRegime):
                    raise ScusumError(f"regime '{regime}' has no noise level, which one_pass needs. Use 'hutchinson'.")
                if _coordinates(model) != _coordinates(regimes[stream.normal]):
                    raise ScusumError(
                        f"stream '{name}': the preprocessing of '{stream.normal}' and '{regime}' differs, so their "
                        "scores cannot be compared. Train them together, and do not mix trained and given models."
                    )
        self._misidentification, self._estimator, self._probes, self._seed = misidentification, estimator, probes, seed
        self._calibration: Calibration | None = None
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._scorers: dict[str, Scorer] = {}
        self._rules: dict[str, StreamRule] = {}
        self._counts: dict[str, int] = {}
        self._pasts: dict[str, FramePast | RowPast] = {}
        self._tick = 0

    def _checked(self, what: str, values: ArrayLike, regime: str) -> np.ndarray:
        """A batch in the form that the regime's model takes."""
        array, model = np.asarray(values), self._regimes[regime]
        array = array[:, None] if array.ndim == 1 else array
        trained = isinstance(model, TrainedRegime)
        shape = self._shapes.setdefault(regime, model.card.architecture.shape if trained else array.shape[1:])  # type: ignore[union-attr]
        frames = trained and len(shape) == 3
        if array.shape[1:] != shape or (array.dtype != np.uint8 if frames else array.dtype.kind not in "biuf"):
            expected = f"{'uint8' if frames else 'numbers'} of shape {shape}"
            raise ScusumError(f"{what}: an observation is {array.dtype} of shape {array.shape[1:]}. Give {expected}.")
        if not np.isfinite(array).all():
            raise ScusumError(f"{what}: holds NaN or infinity. Leave such observations out.")
        return array if frames else array.astype(np.float64)

    def _build_scorers(self) -> dict[str, Scorer]:
        groups: dict[tuple[bool, tuple[int, ...]], dict[str, ScoreModel]] = {}
        for name, model in self._regimes.items():
            network = model.network if isinstance(model, TrainedRegime) else model
            groups.setdefault((network is not model, self._shapes[name]), {})[name] = network
        scorers: dict[str, Scorer] = {}
        for (trained, shape), models in groups.items():
            usual: Estimator = (
                "one_pass" if trained else "exact" if np.prod(shape) <= EXACT_DIMENSIONS else "hutchinson"
            )
            estimator, device = self._estimator or usual, choose_device() if trained else torch.device("cpu")
            scoring = Scoring(
                estimator, self._probes, choose_arithmetic("auto", device, estimator == "one_pass"), self._seed
            )
            motion = {name: own for name in models if trained and (own := self._regimes[name].motion)}  # type: ignore[union-attr]
            scorers |= dict.fromkeys(models, Scorer(models, scoring, device, motion))
        return scorers

    def calibrate(
        self, samples: Mapping[str, ArrayLike], *, method: Method = "robust", threshold: ThresholdRule = "bound"
    ) -> None:
        """Fit λ and the threshold on each regime's observations, in time order, that no model was trained on.

        Args:
            samples: An array of observations for every regime that a stream names.
            method: `"robust"` allows for dependent data; `"paper"` is the paper's λ as it stands.
            threshold: `"bound"` is the paper's; `"simulated"` is lower and needs many samples.
        """
        _require_choice("method", method, get_args(Method))
        _require_choice("threshold rule", threshold, get_args(ThresholdRule))
        if missing := [name for name in self._regimes if name not in samples]:
            raise ScusumError(f"regime '{missing[0]}' has no samples. Give some of every regime that a stream names.")
        self._calibration, self._shapes = None, {}
        splits = {name: Split([], [self._checked(f"regime '{name}'", samples[name], name)]) for name in self._regimes}
        for request in self._requests.values():
            if len({self._shapes[name] for name in (request.normal, *request.changes) if name != UNKNOWN}) > 1:
                raise ScusumError(f"the samples of '{request.normal}' and of its changes differ in shape. Match them.")
        self._scorers = self._build_scorers()
        reader = HeldOutReader(self._scorers, {name: self._facts(name) for name in self._regimes}, splits.__getitem__)
        self._calibration = calibrate(self._requests, reader, method, threshold, self._misidentification, self._seed)
        for warning in (each for own in self._calibration.hypothesis_sets for each in own.warnings):
            warnings.warn(warning, stacklevel=2)
        self.reset()

    def _facts(self, regime: str) -> RegimeFacts:
        if isinstance(model := self._regimes[regime], TrainedRegime):
            return facts_of(model)
        shape = self._shapes[regime]
        return RegimeFacts([0.0], sensors=numbered_sensors(shape[0]) if len(shape) == 1 else ())

    def _calibrated(self) -> Calibration:
        if self._calibration is None:
            raise ScusumError("the detector is not calibrated. Call calibrate() first.")
        return self._calibration

    @property
    def threshold(self) -> float:
        return self._calibrated().threshold

    @property
    def statistics(self) -> dict[tuple[str, str], float]:
        """The current statistic of each (stream, change)."""
        return {
            (name, change): statistic.value
            for name, rule in self._rules.items()
            for change, statistic in zip(rule.changes, rule.state.statistics, strict=True)
        }

    def reset(self) -> None:
        """Start again from tick 0, with the same calibration."""
        calibration = self._calibrated()
        self._rules = {name: StreamRule.calibrated(name, calibration) for name in self._requests}
        self._counts, self._tick = dict.fromkeys(self._requests, 0), 0
        self._pasts = {
            name: RowPast() if len(self._shapes[request.normal]) == 1 else FramePast()
            for name, request in self._requests.items()
        }

    def _assess(
        self,
        hypotheses: HypothesisSet,
        observations: Mapping[str, np.ndarray],
        pasts: Mapping[str, FramePast | RowPast],
    ) -> dict[str, Assessment]:
        """Streams that share their models are scored as one batch."""
        keys = np.concatenate([noise_keys(name, np.array([self._counts[name]])) for name in observations])
        batch = np.concatenate(list(observations.values()))
        past = None
        if hypotheses.needs_past(batch):
            past = np.stack([pasts[name].advance(values[0]) for name, values in observations.items()])
        scored = Scored.of(self._scorers[hypotheses.normal].read(batch, keys, hypotheses.passes, past), batch, past)
        assessments = {}
        for name, assessment in zip(observations, hypotheses.assess(scored), strict=True):
            if assessment is None:
                raise ScusumError(
                    f"stream '{name}': the score is not finite here. Check the model and the observation."
                )
            assessments[name] = assessment
        return assessments

    def update(self, observations: Mapping[str, ArrayLike]) -> list[Event]:
        """Take one tick: an observation from each stream that has one. After an error nothing has changed.

        Alarms come largest statistic first, so the first one is the paper's diagnosis. An event's time is its tick.

        Args:
            observations: By the stream's name, each shaped like one of the samples that were calibrated on.
        """
        calibration = self._calibrated()
        assessments: dict[str, Assessment] = {}
        batches: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
        for name, observation in observations.items():
            _require_choice("stream", name, self._requests)
            batch = self._checked(f"stream '{name}'", np.asarray(observation)[None], self._requests[name].normal)
            batches[calibration.streams[name]][name] = batch
        # Copies, so that an error leaves the pasts as they were.
        pasts = {name: copy.copy(self._pasts[name]) for name in observations}
        for place, own in batches.items():
            assessments |= self._assess(calibration.hypothesis_sets[place], own, pasts)
        self._pasts |= pasts
        tick = float(self._tick)
        events = [self._rules[name].update(self._counts[name], tick, assessments[name]) for name in observations]
        for name in assessments:
            self._counts[name] += 1
        self._tick += 1
        return sorted(filter(None, events), key=lambda event: -(event.statistic or 0))
