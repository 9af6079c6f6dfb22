"""The methods to beat. They see the same observations, on the same splits, as the score networks."""

import json
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from river.drift import ADWIN
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

from scusum.detection.increments.robust import robust_increment
from scusum.detection.increments.separation import require_separation
from scusum.detection.naming import Signature
from scusum.detection.rule import Event, StreamRule
from scusum.training.split import Split, Stretch, batches, blocks, spread_sample

FITTED_OBSERVATIONS, COMPONENTS = 3000, 32
Feature = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    stream: str
    normal: Split
    changes: dict[str, Split]
    observations: list[Stretch]
    moments: list[tuple[int, float]]
    """The index and time of each observation; repeats are left out, as they are for the networks."""
    threshold: float

    def events(self, alarms: list[int]) -> list[Event]:
        """For detectors that start afresh after an alarm."""
        return [
            Event(kind, self.stream, *self.moments[each], "unknown") for each in alarms for kind in ("alarm", "cleared")
        ]


def _flat(batch: np.ndarray) -> np.ndarray:
    return batch.reshape(len(batch), -1).astype(np.float32) / 255 if batch.ndim > 2 else batch


def _apply(feature: Feature, stretches: list[Stretch]) -> np.ndarray:
    return np.concatenate([feature(np.asarray(batch)) for batch in batches(stretches, 2000)])


def _sample(split: Split) -> np.ndarray:
    return spread_sample(split.training, FITTED_OBSERVATIONS)


def _reduction(*samples: np.ndarray) -> Feature:
    """Principal components of frames; standardised columns of tables."""
    frames = samples[0].ndim > 2
    model = PCA(COMPONENTS, whiten=True, random_state=0) if frames else StandardScaler()
    model.fit(_flat(np.concatenate(samples) if frames else samples[0]))
    return lambda batch: model.transform(_flat(batch))


def energy(normal: np.ndarray) -> Feature:
    """Motion energy in the motion view, brightness in the frame view, and a table's mean squared standard score."""
    if normal.ndim == 2:
        return lambda batch: (((batch - normal.mean(0)) / normal.std(0)) ** 2).mean(1)
    if normal.shape[-1] == 1:
        return lambda batch: ((_flat(batch) - 128 / 255) ** 2).mean(1)
    return lambda batch: _flat(batch).mean(1)


def signed_energy(normal: np.ndarray, changed: np.ndarray) -> Feature:
    feature = energy(normal)
    sign = np.sign(feature(changed).mean() - feature(normal).mean())
    return lambda batch: sign * feature(batch)


def gaussian_ratio(normal: np.ndarray, changed: np.ndarray) -> Feature:
    reduce = _reduction(normal, changed)
    before, after = (LedoitWolf().fit(reduce(sample)) for sample in (normal, changed))

    def ratio(batch: np.ndarray) -> np.ndarray:
        reduced = reduce(batch)
        volumes = np.linalg.slogdet(before.covariance_)[1] - np.linalg.slogdet(after.covariance_)[1]
        return (before.mahalanobis(reduced) - after.mahalanobis(reduced) + volumes) / 2

    return ratio


def classifier_logit(normal: np.ndarray, changed: np.ndarray) -> Feature:
    reduce = _reduction(normal, changed)
    labels = np.repeat([0, 1], [len(normal), len(changed)])
    model = MLPClassifier((64,), alpha=0.1, max_iter=500, random_state=0).fit(
        reduce(np.concatenate([normal, changed])), labels
    )
    # From the weights, since probabilities round to 0 and 1.
    (first, second), (first_bias, second_bias) = model.coefs_, model.intercepts_
    return lambda batch: (np.maximum(reduce(batch) @ first + first_bias, 0) @ second + second_bias)[:, 0]


def cusum_on(fit: Callable[[np.ndarray, np.ndarray], Feature], problem: Problem) -> list[Event]:
    """With our robust calibration and decision rule."""
    columns, features = [], []
    for change in problem.changes.values():
        features.append(feature := fit(_sample(problem.normal), _sample(change)))
        before, after = (_apply(feature, split.holdout).astype(float) for split in (problem.normal, change))
        require_separation(before, after)
        seen = _apply(feature, blocks(problem.normal.training, 20_000, 1000)).astype(float)
        increment = robust_increment(before, after, problem.threshold, seen)
        evidence = _apply(feature, problem.observations)
        columns.append(np.stack([evidence, increment(evidence), np.ones(len(evidence))], axis=1))
    signatures = {
        place: Signature.fit(np.column_stack([_apply(feature, change.holdout) for feature in features]))
        for place, change in enumerate(problem.changes.values())
        if len(features) > 1
    }
    rule = StreamRule(problem.stream, list(problem.changes), problem.threshold, signatures)
    rows = np.stack(columns, 2).tolist()
    return [event for moment, row in zip(problem.moments, rows, strict=True) if (event := rule.update(*moment, row))]


def adwin(problem: Problem) -> list[Event]:
    """river's defaults, on the energy in standard deviations of normal."""
    feature, detector, alarms = energy(sample := _sample(problem.normal)), ADWIN(), []
    usual = feature(sample)
    for place, value in enumerate(((_apply(feature, problem.observations) - usual.mean()) / usual.std()).tolist()):
        detector.update(value)
        if detector.drift_detected:
            alarms.append(place)
    return problem.events(alarms)


def online_mmd(python: Path, problem: Problem) -> list[Event]:
    reduce = _reduction(_sample(problem.normal))
    reference = reduce(spread_sample(problem.normal.training, 400))
    with tempfile.TemporaryDirectory() as folder:
        # Its thresholds are quantiles of 10,000 bootstrap runs, which cannot reach a rarer alarm than this.
        run_length = min(np.exp(problem.threshold) / len(problem.changes), 5000)
        np.savez(path := Path(folder, "problem.npz"), reference, _apply(reduce, problem.observations), run_length)
        command = [python, Path(__file__).with_name("online_mmd.py"), path]
        return problem.events(json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))
