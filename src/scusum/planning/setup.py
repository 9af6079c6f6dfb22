"""From a site file to all that detection needs: current models, resolved streams and a current calibration."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import torch

from scusum.detection.calibration.fitting import Calibration, calibrate, run_length
from scusum.detection.evidence.interface import UNKNOWN
from scusum.machine import core_count, worker_pool
from scusum.planning.held_out import HeldOutReader, facts_of
from scusum.planning.saved_calibration import load_calibration, save_calibration
from scusum.planning.stream_plans import StreamPlan, plan_streams, watched_regimes
from scusum.planning.trials import Trials
from scusum.scores.device import choose_arithmetic, choose_device
from scusum.scores.scorer import Scorer, Scoring
from scusum.site.schema import Site
from scusum.storage import file_name, fingerprint
from scusum.training.checkpoints import load_current
from scusum.training.footage import RegimeFootage
from scusum.training.memory import renewed, save_memory
from scusum.training.saved_model import TrainedRegime


@dataclass(frozen=True)
class Setup:
    site: Site
    models: dict[str, TrainedRegime]
    streams: dict[str, StreamPlan]
    scoring: Scoring

    @classmethod
    def load(cls, site: Site, note: Callable[[str], None], follow: bool = False) -> "Setup":
        own = cls.without_streams(site, note)
        preprocessings = {name: model.card.preprocessing for name, model in own.models.items()}
        return replace(own, streams=plan_streams(site, preprocessings, follow))

    @classmethod
    def without_streams(cls, site: Site, note: Callable[[str], None]) -> "Setup":
        """It needs neither the recordings nor the cameras' passwords."""
        models = {name: load_current(site, name, note) for name in watched_regimes(site)}
        settings = site.scoring
        device = choose_device(settings.device)
        arithmetic = choose_arithmetic(settings.precision, device, settings.estimator == "one_pass")
        scoring = Scoring(settings.estimator, settings.probes, arithmetic, site.training.seed, settings.batch_size)
        return cls(site, models, {}, scoring)

    @property
    def live(self) -> bool:
        return any(plan.source.live for plan in self.streams.values())

    @property
    def calibration_path(self) -> Path:
        """Named after the site file, as several may share one checkpoints/."""
        return self.site.checkpoints / f"{self.site.path.stem}.calibration.json"

    def memory_path(self, regime: str) -> Path:
        """Outside the model's folder, which may be shared or uploaded: this holds frames."""
        return self.site.checkpoints / f"{file_name(regime)}.memory.npz"

    @property
    def fingerprint(self) -> str:
        """Of all that a calibration depends on."""
        weights = {name: model.card.weights_sha256 for name, model in self.models.items()}
        requests = [(name, asdict(plan.request)) for name, plan in self.streams.items()]
        scoring = asdict(self.scoring) | {"batch_size": None}
        return fingerprint(weights, requests, scoring, self.site.calibration.model_dump(exclude_defaults=True))

    def saved_calibration(self) -> Calibration | None:
        return load_calibration(self.calibration_path, self.fingerprint)

    def calibrate(self, reading: type[HeldOutReader] = HeldOutReader) -> Calibration:
        settings = self.site.calibration
        scorers = build_scorers(self.models, self.scoring, choose_device(self.site.scoring.device))
        facts = {name: facts_of(model, settings.sigma) for name, model in self.models.items()}
        requests = {name: plan.request for name, plan in self.streams.items()}
        columns = {name: model.card.preprocessing.columns for name, model in self.models.items()}
        footage = cache(lambda regime: RegimeFootage.find(self.site, regime, columns[regime]).decode()[0])
        with worker_pool(core_count()) as pool:
            reader = reading(scorers, facts, footage, pool, run_length(requests.values()))
            rules = settings.method, settings.threshold, settings.misidentification
            calibration = calibrate(requests, reader, *rules, seed=self.scoring.seed)
            for place, own in enumerate(calibration.hypothesis_sets):
                split, preprocessing = footage(own.normal), self.models[own.normal].card.preprocessing
                save_memory(self.memory_path(own.normal), renewed([], [*split.training, *split.holdout]))
                if UNKNOWN in own.changes:
                    trials = Trials(own, calibration.threshold, scorers[own.normal], split, preprocessing).run(pool)
                    calibration.hypothesis_sets[place] = replace(own, trials=trials, normal_length=split.length)
        save_calibration(self.calibration_path, calibration, self.fingerprint)
        return calibration


def build_scorers(models: Mapping[str, TrainedRegime], scoring: Scoring, device: torch.device) -> dict[str, Scorer]:
    """Each regime's scorer. Regimes with observations of one shape share one, and with it their noise."""
    scorers: dict[str, Scorer] = {}
    for shape in {model.card.architecture.shape for model in models.values()}:
        alike = {name: model for name, model in models.items() if model.card.architecture.shape == shape}
        motion = {name: model.motion for name, model in alike.items() if model.motion}
        networks = {name: model.network for name, model in alike.items()}
        scorers |= dict.fromkeys(alike, Scorer(networks, scoring, device, motion))
    return scorers
