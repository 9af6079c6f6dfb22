"""A detector on disk: JSON and its trained regimes, so that loading runs no code."""

import hashlib
import re
import shutil
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import torch

from scusum.api.scoring import Form, Model, Options, build_scorers
from scusum.api.stream_sensors import StreamSensors
from scusum.detection.calibration.fitting import Calibration
from scusum.detection.event import Event
from scusum.detection.rule import RuleState
from scusum.errors import ScusumError
from scusum.readings import Measures, Pass
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.storage import read_document, write_document, writing
from scusum.training.saved_model import TrainedRegime, load_regime

DETECTOR_VERSION = 1
DOCUMENT = "detector.json"
_MODEL_FOLDER = re.compile(r"regime-[0-9a-f]{16}")
# Of the largest Hyvärinen score: what another machine's rounding may change.
TOLERANCE = 1e-2


@dataclass
class Progress:
    """How far one stream has come."""

    rule: RuleState
    count: int
    past: list[str]
    columns: tuple[str, ...] | None
    scores: list[list[float]] = field(default_factory=list)
    increments: list[float] = field(default_factory=list)
    sensors: StreamSensors | None = None


@dataclass
class Snapshot:
    """All of a detector but its models."""

    options: Options
    streams: dict[str, tuple[str, tuple[str, ...]]]
    """Each stream's normal regime and its changes."""
    calibration: Calibration | None = None
    forms: dict[str, Form] = field(default_factory=dict)
    examples: dict[str, list[float]] = field(default_factory=dict)
    """For each model of the user's, a few of its samples, flattened. It is known again by its scores on them."""
    progress: dict[str, Progress] = field(default_factory=dict)
    tick: int = 0
    confirmed: list[Event] = field(default_factory=list)
    routine: list[Event] = field(default_factory=list)
    """Of the last tick."""


@dataclass(frozen=True)
class _File:
    detector: Snapshot
    trained: dict[str, str]
    """The folder of each trained regime."""
    scores: dict[str, list[float]]
    """Of each other model, on its examples."""
    arithmetic: str | None


def _folder_name(regime: TrainedRegime) -> str:
    digest = hashlib.sha256(repr(regime.card.preprocessing.columns).encode())
    for network in filter(None, (regime.network, regime.motion)):
        for _, tensor in sorted(network.state_dict().items()):
            digest.update(tensor.to("cpu", torch.float64).numpy().tobytes())
    return f"regime-{digest.hexdigest()[:16]}"


def _scores(snapshot: Snapshot, scorers: Mapping[str, Scorer], regime: str) -> list[float]:
    batch = np.reshape(snapshot.examples[regime], (-1, *snapshot.forms[regime].shape))
    keys, scored = noise_keys("examples", np.arange(len(batch))), Pass(regime, snapshot.options.sigma or 0.0)
    return list(scorers[regime].read(batch, keys, {scored: Measures.NONE})[scored]["hyvarinen"].tolist())


def _arithmetic(scorers: Mapping[str, Scorer]) -> str | None:
    return next((each.scoring.arithmetic for each in scorers.values() if each.frames), None)


def save_detector(
    folder: Path, snapshot: Snapshot, regimes: Mapping[str, Model], scorers: Mapping[str, Scorer]
) -> None:
    if unnamed := [name for name in regimes if not isinstance(name, str)]:
        raise ScusumError(f"regime {unnamed[0]!r}: cannot be saved, since its name is not text. Name it by a str.")
    scores, trained = {name: _scores(snapshot, scorers, name) for name in snapshot.examples}, {}
    # The models are named by their content and the document comes last, so a crash leaves the old detector whole.
    for name, regime in regimes.items():
        if isinstance(regime, TrainedRegime):
            trained[name] = _folder_name(regime)
            regime.save(folder / trained[name])
    write_document(folder / DOCUMENT, _File(snapshot, trained, scores, _arithmetic(scorers)), DETECTOR_VERSION, None)
    with writing(folder):
        for old in folder.iterdir():
            if _MODEL_FOLDER.fullmatch(old.name) and old.name not in trained.values():
                shutil.rmtree(old)


def _whole(file: _File) -> bool:
    """Whether its parts agree."""
    saved = file.detector
    if not all(map(_MODEL_FOLDER.fullmatch, file.trained.values())) or file.scores.keys() != saved.examples.keys():
        return False
    if (calibration := saved.calibration) is None:
        return not saved.examples and not saved.progress
    return (
        saved.streams.keys() == saved.progress.keys() == calibration.streams.keys()
        and saved.forms.keys() == file.trained.keys() | saved.examples.keys()
        and {normal for normal, _ in saved.streams.values()} <= saved.forms.keys()
    )


def load_detector(folder: Path, given: Mapping[str, Model]) -> tuple[Snapshot, dict[str, Model]]:
    """The models that are `given` must be those that it was saved with."""
    path, remedy = folder / DOCUMENT, "Give a folder that Detector.save wrote, or calibrate a new detector."
    file = read_document(path, _File, DETECTOR_VERSION, remedy)
    if not _whole(file):
        raise ScusumError(f"{path}: is damaged: its parts do not agree. {remedy}")
    snapshot, regimes = file.detector, dict(given)

    def changed(name: str) -> ScusumError:
        return ScusumError(
            f"{path}: regime '{name}' is not the model that this detector was saved with, so the calibration does "
            "not hold for it. Give that model, or calibrate a new detector."
        )

    for name, own in file.trained.items():
        if name not in given:
            regimes[name] = load_regime(folder / own)
        elif not isinstance(regime := given[name], TrainedRegime) or _folder_name(regime) != own:
            raise changed(name)
    for name in file.scores:
        if name not in given:
            raise ScusumError(
                f"{path}: regime '{name}' is your own code, which is not stored. Give it again, as in "
                f"Detector.load(folder, {{'{name}': model}})."
            )
        if isinstance(given[name], TrainedRegime) or not isinstance(given[name], Model):
            raise changed(name)
    scorers = build_scorers({name: regimes[name] for name in snapshot.forms}, snapshot.forms, snapshot.options)
    for name, scores in file.scores.items():
        if not np.allclose(_scores(snapshot, scorers, name), scores, 0, TOLERANCE * np.abs(scores).max()):
            raise changed(name)
    if (arithmetic := _arithmetic(scorers)) != file.arithmetic:
        warnings.warn(
            f"{path}: was calibrated in {file.arithmetic}, and this machine scores frames in {arithmetic}. "
            "Calibrate it again to keep its false-alarm rate.",
            stacklevel=3,
        )
    return snapshot, regimes
