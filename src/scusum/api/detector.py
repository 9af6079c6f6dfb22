"""min-SCUSUM for any score model, one tick at a time."""

import copy
import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np

from scusum.api.saved_detector import Progress, Snapshot, load_detector, save_detector
from scusum.api.scoring import Form, Model, Options, build_scorers, facts
from scusum.api.stream_sensors import StreamSensors
from scusum.detection.calibration.fitting import Calibration, Request, ThresholdRule, calibrate
from scusum.detection.calibration.promise import promise_ratio
from scusum.detection.event import Event
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.evidence.interface import UNKNOWN, Assessment, Method
from scusum.detection.routine import Kind
from scusum.detection.rule import StreamRule
from scusum.errors import ScusumError, suggest
from scusum.planning.held_out import HeldOutReader, numbered_sensors
from scusum.readings import Scored
from scusum.scores.closed_form import LogDensity, ScoreFunction
from scusum.scores.noise import noise_keys
from scusum.scores.protocol import ScoreModel
from scusum.scores.scorer import Estimator, Scorer
from scusum.sources.in_memory.conversion import as_batch, as_observation, require_names
from scusum.sources.past import FramePast, RowPast
from scusum.training.outliers import warn_of_outliers
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split

# A user's model is known again by its scores on so many of its samples.
EXAMPLES = 3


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
        raise ScusumError(f"there is no {what} '{value}'. {suggest(str(value), map(str, choices))}")


def _number(name: str, value: Any, low: float, high: float = math.inf, whole: bool = False) -> Any:
    """As a plain Python number. It must lie strictly between the limits."""
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(value, Integral if whole else Real) or not low < float(value) < high:
        limits = f"from {low + 1}" if whole else f"above {low}"
        limits += f" and below {high}" * (high < math.inf)
        raise ScusumError(f"{name} is {value!r}. Give a {'whole ' * whole}number {limits}.")
    return int(value) if whole else float(value)  # type: ignore[call-overload]


def _coordinates(model: ScoreModel | TrainedRegime) -> object:
    """What must be equal for two models' scores to be comparable."""
    if not isinstance(model, TrainedRegime):
        return None
    shape = model.card.architecture.shape
    units = [model.network.get_buffer(name).tolist() for name in ("origin", "unit") if len(shape) == 1]
    return model.card.preprocessing, shape, units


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
        sigma: The noise level σ at which noise-conditional models are scored. Observations get noise of that size,
            as in training. Without it your own models are called with σ = 0, and trained ones choose their level.
        remember: Whether a repeat of something that ended by itself is `routine`, and raises no alarm.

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
        sigma: float | None = None,
        remember: bool = True,
    ) -> None:
        require_names("regimes", regimes, "{'calm': model}")
        require_names("streams", streams, "{'pump': Stream('calm')}")
        if not streams or not all(isinstance(name, str) and isinstance(own, Stream) for name, own in streams.items()):
            raise ScusumError("streams: give at least one Stream, by a name in text: {'pump': Stream('calm')}.")
        self._options = options = Options(
            _number("false_alarm_every", false_alarm_every, 1),
            None if misidentification is None else _number("misidentification", misidentification, 0, 1),
            estimator or None,
            _number("probes", probes, 0, whole=True) if probes else None,
            _number("seed", seed, -1, 2**32, whole=True),
            _number("sigma", sigma, 0) if sigma else None,
            bool(remember),
        )
        if not isinstance(remember, bool | np.bool_):
            raise ScusumError(f"remember is {remember!r}. Give True or False.")
        _require_choice("estimator", estimator or "exact", get_args(Estimator))
        self._requests: dict[str, Request] = {}
        self._regimes: dict[str, Model] = {}
        for name, stream in streams.items():
            changes = (stream.changes,) if isinstance(stream.changes, str) else tuple(stream.changes) or (UNKNOWN,)
            self._requests[name] = Request(stream.normal, changes, options.false_alarm_every)
            for regime in (stream.normal, *(change for change in changes if change != UNKNOWN)):
                _require_choice("regime", regime, regimes)
                model = self._regimes[regime] = regimes[regime]
                if not isinstance(model, ScoreModel | TrainedRegime):
                    raise ScusumError(f"regime '{regime}' is no model. Wrap a function in LogDensity or ScoreFunction.")
                if not sigma and not isinstance(model, TrainedRegime):
                    if estimator == "one_pass":
                        raise ScusumError(
                            f"regime '{regime}' has no noise level, which one_pass needs. Give sigma, or use "
                            "'hutchinson'."
                        )
                    if isinstance(model, ScoreFunction | LogDensity) and model.takes_sigma:
                        raise ScusumError(f"regime '{regime}' takes a noise level. Give the Detector its sigma.")
                if _coordinates(model) != _coordinates(regimes[stream.normal]):
                    raise ScusumError(
                        f"stream '{name}': the preprocessing of '{stream.normal}' and '{regime}' differs, so their "
                        "scores cannot be compared. Train them together, and do not mix trained and given models."
                    )
        self._calibration: Calibration | None = None
        self._forms: dict[str, Form] = {}
        self._examples: dict[str, list[float]] = {}
        self._columns: dict[str, tuple[str, ...] | None] = {}
        self._scorers: dict[str, Scorer] = {}
        self._rules: dict[str, StreamRule] = {}
        self._counts: dict[str, int] = {}
        self._pasts: dict[str, FramePast | RowPast] = {}
        self._sensors: dict[str, StreamSensors] = {}
        self._scores: dict[str, list[list[float]]] = {}
        self._confirmed: list[Event] = []
        self._routine: list[Event] = []
        self._tick = 0

    def _require_form(self, what: str, batch: np.ndarray, regime: str, shape: tuple[int, ...]) -> None:
        frames = isinstance(self._regimes[regime], TrainedRegime) and len(shape) == 3
        if batch.shape[1:] != shape:
            raise ScusumError(f"{what}: an observation has shape {batch.shape[1:]}. Give numbers of shape {shape}.")
        if frames and batch.dtype != np.uint8:
            raise ScusumError(f"{what}: the frames are not uint8. Give values from 0 to 255, as uint8.")

    def _new_sensors(self, regime: str) -> StreamSensors | None:
        """Only a regime that was trained on rows can do without some of their values."""
        model = self._regimes[regime]
        if isinstance(model, TrainedRegime) and model.card.architecture.kind == "mlp":
            return StreamSensors.of(model.card.preprocessing)
        return None

    def _convert(self, samples: Mapping[str, Any]) -> tuple[dict[str, np.ndarray], dict[str, Form]]:
        """Each regime's observations and their form. Regimes that a stream compares share that."""
        families: dict[str, tuple[str, ...]] = {name: (name,) for name in self._regimes}
        for request in self._requests.values():
            members = [name for name in (request.normal, *request.changes) if name != UNKNOWN]
            family = tuple(dict.fromkeys(each for name in members for each in families[name]))
            families |= dict.fromkeys(family, family)
        arrays: dict[str, np.ndarray] = {}
        forms: dict[str, Form] = {}
        for family in dict.fromkeys(families.values()):
            shape = columns = None
            if isinstance(model := self._regimes[family[0]], TrainedRegime):
                shape, columns = model.card.architecture.shape, model.card.preprocessing.columns
            for name in family:
                what, sensors = f"regime '{name}'", self._new_sensors(name)
                arrays[name], own = as_batch(what, samples[name], columns, shape[0] if shape else None, bool(sensors))
                shape, columns = shape or arrays[name].shape[1:], own or columns
                self._require_form(what, arrays[name], name, shape)
                if sensors:
                    arrays[name] = sensors.watched(arrays[name])
                    if any(each.normal == name for each in self._requests.values()):
                        warn_of_outliers(what, arrays[name], columns)
            forms |= dict.fromkeys(family, Form(arrays[family[0]].shape[1:], columns))
        return arrays, forms

    def calibrate(
        self,
        samples: Mapping[str, Any],
        *,
        method: Method = "robust",
        threshold: ThresholdRule | float = "bound",
        multiplier: float | Mapping[str, float] | None = None,
    ) -> None:
        """Fit λ and the threshold on each regime's observations, in time order, that no model was trained on.

        Args:
            samples: An array, tensor or table of observations for every regime that a stream names.
            method: `"robust"` allows for dependent data; `"paper"` is the paper's λ as it stands.
            threshold: `"bound"` is the paper's; `"simulated"` is lower and needs many samples. A number is b itself.
            multiplier: With `"paper"`, λ itself: one number, or numbers by the change's name. `promised_ticks` says
                what a given λ or b amounts to.
        """
        _require_choice("method", method, get_args(Method))
        if isinstance(threshold, str):
            _require_choice("threshold rule", threshold, get_args(ThresholdRule))
        elif self._options.misidentification:
            raise ScusumError("misidentification cannot raise a threshold that is given. Leave out either.")
        else:
            threshold = _number("threshold", threshold, 0)
        if multiplier is not None and method != "paper":
            raise ScusumError("multiplier is the paper's λ. Give method='paper' too, or leave it out.")
        if isinstance(multiplier, Mapping):
            for change in multiplier:
                _require_choice("regime", change, self._regimes)
            multiplier = {change: _number(f"multiplier['{change}']", each, 0) for change, each in multiplier.items()}
        elif multiplier is not None:
            multiplier = _number("multiplier", multiplier, 0)
        require_names("samples", samples, "{'calm': rows}")
        if missing := [name for name in self._regimes if name not in samples]:
            raise ScusumError(f"regime '{missing[0]}' has no samples. Give some of every regime that a stream names.")
        (arrays, forms), options = self._convert(samples), self._options
        scorers = build_scorers(self._regimes, forms, options)
        known = {name: facts(model, forms[name], options.sigma) for name, model in self._regimes.items()}
        reader = HeldOutReader(scorers, known, lambda name: Split([], [arrays[name]]))
        calibration = calibrate(
            self._requests, reader, method, threshold, options.misidentification, options.seed, multiplier
        )
        self._calibration, self._forms, self._scorers = calibration, forms, scorers
        self._examples = {
            name: arrays[name][:EXAMPLES].astype(float).ravel().tolist()
            for name, model in self._regimes.items()
            if not isinstance(model, TrainedRegime)
        }
        self.reset()
        for warning in (each for own in calibration.hypothesis_sets for each in own.warnings):
            warnings.warn(warning, stacklevel=2)
        if (promised := self.promised_ticks) is None:
            warnings.warn("This calibration makes no promise about false alarms.", stacklevel=2)
        elif promised < 0.9 * options.false_alarm_every:
            warnings.warn(
                f"The numbers that you gave promise at most one false alarm in {promised:,.1f} ticks, in place of the "
                f"{options.false_alarm_every:,.0f} of false_alarm_every.",
                stacklevel=2,
            )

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

    @property
    def promised_ticks(self) -> float | None:
        """The least mean number of ticks between false alarms that λ and b amount to. None if there is no promise."""
        fits = [(request, self._calibrated().hypotheses(name)) for name, request in self._requests.items()]
        return (ratio := promise_ratio(fits, self.threshold)) and ratio * self._options.false_alarm_every

    @property
    def increments(self) -> dict[tuple[str, str], float]:
        """What its stream's last observation added to the statistic of each (stream, change)."""
        return {
            (name, change): increment
            for name, rule in self._rules.items()
            for change, increment in zip(rule.changes, rule.increments, strict=True)
        }

    @property
    def scores(self) -> dict[tuple[str, str], dict[str, float]]:
        """For each (stream, change), the Hyvärinen scores of the stream's last observation, by regime."""
        return {
            (name, change): dict(zip((self._requests[name].normal, change), scores, strict=False))
            for name, own in self._scores.items()
            for change, scores in zip(self._requests[name].changes, own, strict=False)
        }

    @property
    def routine(self) -> list[Event]:
        """The last tick's repeats that were taken as routine. `update` leaves them out, since they are no alarms."""
        return [*self._routine]

    def confirm(self, event: Event, real: bool = True) -> None:
        """Say that an alarm or a routine event is real, so that its kind always raises an alarm on its stream.

        Args:
            event: One that this detector gave.
            real: False takes back what was said of this event.
        """
        if not isinstance(event, Event) or event.event not in ("alarm", "routine"):
            given = f"a '{event.event}' event" if isinstance(event, Event) else f"a {type(event).__name__}"
            raise ScusumError(f"confirm was given {given}. Give an alarm from update(), or an event from routine.")
        _require_choice("stream", event.stream, self._requests)
        self._confirmed = [each for each in self._confirmed if each != event] + [event] * bool(real)
        self._instruct_rules()

    def _instruct_rules(self) -> None:
        for name, rule in self._rules.items():
            rule.remembers &= self._options.remember
            rule.confirmed = [Kind.of(each) for each in self._confirmed if each.stream == name]

    def reset(self) -> None:
        """Start again from tick 0 with nothing remembered. The calibration stays, and what was confirmed."""
        calibration = self._calibrated()
        self._rules = {name: StreamRule.calibrated(name, calibration) for name in self._requests}
        self._instruct_rules()
        self._counts, self._tick, self._routine = dict.fromkeys(self._requests, 0), 0, []
        self._scores = {name: [] for name in self._requests}
        self._pasts = {name: self._past(name) for name in self._requests}
        self._sensors = {name: own for name, each in self._requests.items() if (own := self._new_sensors(each.normal))}
        self._columns = {name: self._forms[request.normal].columns for name, request in self._requests.items()}

    def _past(self, stream: str, saved: Sequence[str] = ()) -> FramePast | RowPast:
        return RowPast(saved) if len(self._forms[self._requests[stream].normal].shape) == 1 else FramePast(saved)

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

    def update(self, observations: Mapping[str, Any]) -> list[Event]:
        """Take one tick: an observation from each stream that has one. After an error nothing has changed.

        Alarms come largest statistic first, so the first one is the paper's diagnosis. An event's time is its tick.

        Args:
            observations: By the stream's name, each an array, a tensor or a row with names, like one of the samples.
        """
        calibration = self._calibrated()
        assessments: dict[str, Assessment] = {}
        batches: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
        require_names("observations", observations, "{'pump': row}")
        columns, sensors, news = {}, {}, list[str]()
        for name, observation in observations.items():
            _require_choice("stream", name, self._requests)
            what, normal, known = f"stream '{name}'", self._requests[name].normal, self._columns[name]
            shape = self._forms[normal].shape
            batch, names = as_observation(what, observation, known, shape, name in self._sensors)
            self._require_form(what, batch, normal, shape)
            if name in self._sensors:
                sensors[name] = self._sensors[name].copy()
                told = sensors[name].news(batch[0], names or known or numbered_sensors(shape[0]))
                news += [f"{what}, row {self._counts[name]}: {each}." for each in told]
                if not len(batch := sensors[name].watched(batch)):
                    continue
            # Where the samples had no names, the first row that has them gives their order.
            batches[calibration.streams[name]][name], columns[name] = batch, names or known
        # Copies, so that an error leaves the pasts as they were.
        pasts = {name: copy.copy(self._pasts[name]) for name in columns}
        for place, own in batches.items():
            assessments |= self._assess(calibration.hypothesis_sets[place], own, pasts)
        for text in news:
            warnings.warn(text, stacklevel=2)
        self._pasts |= pasts
        self._sensors |= sensors
        for name in sensors.keys() - columns.keys():
            self._counts[name] += 1
        self._columns |= columns
        tick = float(self._tick)
        events = [self._rules[name].update(self._counts[name], tick, assessments[name]) for name in columns]
        for name, assessment in assessments.items():
            self._counts[name] += 1
            self._scores[name] = [*assessment.scores]
        self._tick += 1
        ordered = sorted(filter(None, events), key=lambda event: -(event.statistic or 0))
        # A caller may well take any event that is not an alarm for a clearing, or any event at all for an alarm.
        self._routine = [each for each in ordered if each.event == "routine"]
        return [each for each in ordered if each.event != "routine"]

    def save(self, folder: Path | str) -> None:
        """Write the detector as it stands, for `Detector.load`. Trained regimes are stored, and your own code is not.

        Args:
            folder: It is made if need be, and a detector in it is replaced.
        """
        save_detector(Path(folder), self._snapshot(), self._regimes, self._scorers)

    @classmethod
    def load(cls, folder: Path | str, regimes: Mapping[str, ScoreModel | TrainedRegime] | None = None) -> Self:
        """A detector that goes on as the saved one would have. Loading runs no code from the folder.

        Args:
            folder: The one that was given to `save`.
            regimes: By name, the models that are your own code. They must be those that it was saved with.
        """
        require_names("regimes", regimes or {}, "{'calm': model}")
        detector = cls.__new__(cls)
        detector.__setstate__(load_detector(Path(folder), regimes or {}))
        return detector

    def _snapshot(self) -> Snapshot:
        streams = {name: (request.normal, request.changes) for name, request in self._requests.items()}
        progress = {
            name: Progress(
                copy.deepcopy(rule.state),
                self._counts[name],
                self._pasts[name].saved(),
                self._columns[name],
                self._scores[name],
                [*rule.increments],
                sensors=self._sensors.get(name),
            )
            for name, rule in self._rules.items()
        }
        fitted = self._calibration, self._forms, self._examples
        return Snapshot(self._options, streams, *fitted, progress, self._tick, [*self._confirmed], self.routine)

    def __getstate__(self) -> tuple[Snapshot, dict[str, Model]]:
        """Scorers hold locks and belong to one machine, so each copy builds its own."""
        return self._snapshot(), self._regimes

    def __setstate__(self, state: tuple[Snapshot, dict[str, Model]]) -> None:
        saved, regimes = state
        streams = {name: Stream(*own) for name, own in saved.streams.items()}
        Detector.__init__(self, regimes, streams, **asdict(saved.options))
        self._confirmed = saved.confirmed
        if saved.calibration is None:
            return
        self._calibration, self._forms, self._examples = saved.calibration, saved.forms, saved.examples
        self._scorers = build_scorers(self._regimes, self._forms, self._options)
        self.reset()
        self._tick, self._routine = saved.tick, saved.routine
        for name, own in saved.progress.items():
            self._rules[name].state, self._counts[name] = own.rule, own.count
            self._sensors |= {name: own.sensors} if own.sensors else {}
            self._pasts[name], self._columns[name] = self._past(name, own.past), own.columns
            self._scores[name], self._rules[name].increments = (
                own.scores,
                own.increments or self._rules[name].increments,
            )
