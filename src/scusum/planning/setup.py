"""From a site file to all that detection needs: current models, resolved streams and a current calibration."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import torch

from scusum.detection.calibration.fitting import Calibration, combine, fit_stream, run_length
from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.machine import core_count
from scusum.planning.earlier_order import in_saved_order
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.saved_calibration import Fits, load_fits, save_fits
from scusum.planning.stream_plans import StreamPlan, at_saved_rates, plan_streams, watched_regimes
from scusum.planning.stream_setup import StreamSetup, fingerprint_of, memory_path, reads_on
from scusum.planning.trials import Trials
from scusum.runs.state import GUARD, Fingerprint, StreamState
from scusum.scores.device import choose_arithmetic, choose_device
from scusum.scores.scorer import Scorer, Scoring
from scusum.scores.worker_pool import worker_pool
from scusum.site.schema import Site
from scusum.sources.live.address import is_live
from scusum.storage import exclusive, fingerprint
from scusum.training.checkpoints import load_current
from scusum.training.footage import RegimeFootage
from scusum.training.memory import renewed, save_memory
from scusum.training.saved_model import TrainedRegime

_ONLY_REPORTING = "wandb", "notify", "webhook", "keep"


def runs_live(site: Site, follow: bool) -> bool:
    return follow or any(is_live(each.source[0].path) for each in (*site.streams.values(), *site.newcomers.values()))


@dataclass(frozen=True)
class Setup:
    site: Site
    models: dict[str, TrainedRegime]
    streams: dict[str, StreamPlan]
    scoring: Scoring
    follow: bool = False
    guard: bool = False
    """Whether the models are untrained, and only stand in for the site's."""

    @classmethod
    def load(
        cls, site: Site, note: Callable[[str], None], follow: bool = False, names: Collection[str] | None = None
    ) -> "Setup":
        """Of the streams with these `names`, or of all."""
        own = cls.without_streams(site, note, names)
        preprocessings = {name: model.card.preprocessing for name, model in own.models.items()}
        return replace(own, streams=plan_streams(site.only(names), preprocessings, follow), follow=follow)

    @classmethod
    def of_sound_streams(cls, site: Site, note: Callable[[str], None], follow: bool) -> "Setup":
        """Leaves out the streams that cannot be loaded. Halving finds a few among thousands quickly."""

        def loaded(names: list[str]) -> "Setup":
            try:
                return cls.load(site, note, follow, names)
            except ScusumError:
                if len(names) < 2:
                    return cls.load(site, note, follow, ())
            first, second = loaded(names[: len(names) // 2]), loaded(names[len(names) // 2 :])
            return replace(first, models=first.models | second.models, streams=first.streams | second.streams)

        return loaded(list(site.streams))

    @classmethod
    def without_streams(cls, site: Site, note: Callable[[str], None], names: Collection[str] | None = None) -> "Setup":
        """It needs neither the recordings nor the cameras' passwords."""
        models = {name: load_current(site, name, note) for name in watched_regimes(site.only(names))}
        settings = site.scoring
        device = choose_device(settings.device)
        arithmetic = choose_arithmetic(settings.precision, device, settings.estimator == "one_pass")
        scoring = Scoring(settings.estimator, settings.probes, arithmetic, site.training.seed, settings.batch_size)
        return cls(site, models, {}, scoring)

    def resuming(self, saved: Mapping[str, StreamState]) -> "Setup":
        """The order and a rate that was measured stay what they were, for as long as the footage is the same."""
        plans = {name: in_saved_order(self.site, name, plan, saved.get(name)) for name, plan in self.streams.items()}
        rates = {
            name: state.rate
            for name, plan in plans.items()
            if (state := saved.get(name))
            and state.changes
            and (state.fingerprint is None or reads_on(plan.source, state.fingerprint))
        }
        return replace(self, streams=at_saved_rates(self.site, plans, rates))

    @property
    def live(self) -> bool:
        return runs_live(self.site, self.follow)

    @property
    def detection_flags(self) -> list[str]:
        """The command line's settings that may make it detect otherwise than the site file does."""
        return sorted(each.flag for each in self.site.overrides if not each.key.startswith(_ONLY_REPORTING))

    @property
    def calibration_path(self) -> Path:
        """Named after the site file and its flags, as several may share one checkpoints/."""
        flags = self.detection_flags
        return self._calibration_path(f".{fingerprint(flags)[:12]}" if flags else "")

    def _calibration_path(self, trial: str) -> Path:
        return self.site.checkpoints / f"{self.site.path.stem}{trial}.calibration.json"

    def models_of(self, name: str) -> dict[str, TrainedRegime]:
        request = self.streams[name].request
        return {each: self.models[each] for each in (request.normal, *request.changes) if each != UNKNOWN}

    def _weights(self, names: Collection[str]) -> dict[str, str]:
        return {regime: own.card.weights_sha256 for name in names for regime, own in self.models_of(name).items()}

    def fit_key(self, name: str) -> str:
        """Of all that this stream's increments depend on."""
        settings = self.site.calibration.model_dump(exclude_defaults=True, exclude={"misidentification"})
        scoring = asdict(self.scoring) | {"batch_size": None}
        return fingerprint(self._weights([name]), asdict(self.streams[name].request.rounded), scoring, settings)

    def fingerprint(self, name: str) -> Fingerprint:
        own = fingerprint_of(self.site, self.streams[name], self.models_of(name), self.scoring)
        return replace(own, model=GUARD) if self.guard else own

    def whole_fingerprint(self, names: Collection[str]) -> str:
        """What formats up to version 2 have for a site of these streams."""
        requests = [(name, asdict(self.streams[name].request)) for name in names]
        scoring, settings = asdict(self.scoring) | {"batch_size": None}, self.site.calibration
        return fingerprint(self._weights(names), requests, scoring, settings.model_dump(exclude_defaults=True))

    def saved_fits(self) -> Fits:
        def recognise(saved: str, names: list[str]) -> tuple[dict[str, str], float] | None:
            if self.streams.keys() >= set(names) and saved == self.whole_fingerprint(names):
                return {name: self.fit_key(name) for name in names}, run_length(self.streams[n].request for n in names)
            return None

        # Flags that change no fit need no calibration of their own.
        paths = dict.fromkeys((self._calibration_path(""), self.calibration_path))
        return {key: own for path in paths for key, own in load_fits(path, recognise).items()}

    def calibration_from(self, fits: Fits) -> Calibration:
        """Of the streams that have a fit."""
        keys, settings = {name: self.fit_key(name) for name in self.streams}, self.site.calibration
        streams = {name: (self.streams[name].request, fits[key]) for name, key in keys.items() if key in fits}
        return combine(streams, settings.method, settings.misidentification, settings.threshold)

    def saved_calibration(self) -> Calibration | None:
        """None unless every stream is calibrated."""
        calibration = self.calibration_from(self.saved_fits())
        return calibration if len(calibration.streams) == len(self.streams) else None

    def ready(self, calibration: Calibration) -> dict[str, StreamSetup]:
        """The streams that this calibration covers."""
        return {
            name: StreamSetup(
                name,
                self.site,
                self.streams[name],
                self.models_of(name),
                self.scoring,
                calibration.hypotheses(name),
                self.fit_key(name),
                self.fingerprint(name),
            )
            for name in calibration.streams
        }

    def fit(self, known: Fits, reading: type[HeldOutReader] = HeldOutReader) -> Fits:
        """Those that the streams need beside the `known` ones."""
        settings, requests = self.site.calibration, {self.fit_key(n): own.request for n, own in self.streams.items()}
        scorers = build_scorers(self.models, self.scoring, choose_device(self.site.scoring.device))
        facts = {name: facts_of(model, settings.sigma) for name, model in self.models.items()}
        kept = {name: own.card.preprocessing for name, own in self.models.items()}
        footage = cache(lambda regime: RegimeFootage.find(self.site, regime, kept[regime]).decode()[0])
        fits: Fits = {}
        with worker_pool(core_count()) as pool:
            reader = reading(scorers, facts, footage, pool)
            for key, request in ((key, each) for key, each in requests.items() if key not in known):
                reader.enough = run_length([request.rounded])
                fits[key] = fit_stream(
                    request, reader, settings.method, settings.threshold, self.scoring.seed, settings.multiplier
                )
            threshold = self.calibration_from(known | fits).threshold
            for key, own in fits.items():
                split, preprocessing = footage(own.normal), self.models[own.normal].card.preprocessing
                if not self.guard:
                    memory = renewed([], [*split.training, *split.holdout])
                    # Trials that differ only in their calibration may be writing the same one.
                    with exclusive(self.site.checkpoints, "", waiting=lambda: None):
                        save_memory(memory_path(self.site, own.normal, self.models[own.normal]), memory)
                fits[key] = own = replace(own, warnings=[*split.warnings, *own.warnings])
                if UNKNOWN in own.changes:
                    trials = Trials(own, threshold, scorers[own.normal], split, preprocessing).run(pool)
                    fits[key] = replace(own, trials=trials, normal_length=split.length)
        return fits

    def save_fits(self, new: Fits) -> Fits:
        """Beside the saved ones, but for those that no stream will ask for again. Gives them all."""
        asked = {(own.normal, tuple(own.changes)) for own in self.site.streams.values()}
        unloaded = {(own.normal, tuple(own.changes)) for n, own in self.site.streams.items() if n not in self.streams}
        keys, fits = {self.fit_key(name) for name in self.streams}, {}
        for key, own in (self.saved_fits() | new).items():
            # One that no stream asks for now may be asked for again, when an edit is taken back.
            idle = (pair := (own.normal, tuple(own.changes))) not in asked and own.normal in self.site.regimes
            if key in keys or pair in unloaded or idle:
                fits[key] = own
        save_fits(self.calibration_path, fits)
        return fits

    def calibrate(self, reading: type[HeldOutReader] = HeldOutReader, afresh: bool = True) -> Calibration:
        return self.calibration_from(self.save_fits(self.fit({} if afresh else self.saved_fits(), reading)))


def build_scorers(models: Mapping[str, TrainedRegime], scoring: Scoring, device: torch.device) -> dict[str, Scorer]:
    """Each regime's scorer. Regimes with observations of one shape share one, and with it their noise."""
    scorers: dict[str, Scorer] = {}
    for shape in {model.card.architecture.shape for model in models.values()}:
        alike = {name: model for name, model in models.items() if model.card.architecture.shape == shape}
        motion = {name: model.motion for name, model in alike.items() if model.motion}
        networks = {name: model.network for name, model in alike.items()}
        scorers |= dict.fromkeys(alike, Scorer(networks, scoring, device, motion))
    return scorers
