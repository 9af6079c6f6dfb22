"""The methods to beat. They see the same observations, on the same splits, as the score networks."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from river.drift import ADWIN
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.neural_network import MLPClassifier
from sklearn.preprocessing import StandardScaler

from quality.readings import Detection, fresh_observations
from scusum.detection.calibration.fitting import run_length
from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN, Assessment
from scusum.detection.increments.robust import robust_increment
from scusum.detection.increments.speeds import fit_speeds
from scusum.detection.rule import StreamRule
from scusum.detection.statistic import Statistic
from scusum.planning.setup import Setup
from scusum.sources.observations import stacked_past
from scusum.training.footage import RegimeFootage
from scusum.training.split import Split, Stretch, batches, blocks, spread_sample

FITTED_OBSERVATIONS, COMPONENTS, EXPLAINED_VARIANCE = 3000, 32, 0.9
Feature = Callable[[np.ndarray], np.ndarray]
"""Of rows, or of frames with the two before them in grey as further channels."""


def _flat(batch: np.ndarray) -> np.ndarray:
    return batch[..., :3].reshape(len(batch), -1).astype(np.float32) / 255 if batch.ndim > 2 else batch


def _apply(feature: Feature, stretches: list[Stretch]) -> np.ndarray:
    return np.concatenate([feature(np.asarray(each)) for each in batches(blocks(stretches, 120_000, 4000), 2000)])


def _reduction(*samples: np.ndarray) -> Feature:
    """Principal components of frames; standardised columns of tables."""
    frames = samples[0].ndim > 2
    model = PCA(COMPONENTS, whiten=True, random_state=0) if frames else StandardScaler()
    model.fit(_flat(np.concatenate(samples) if frames else samples[0]))
    return lambda batch: model.transform(_flat(batch))


def frame_difference(normal: np.ndarray) -> Feature:
    def energy(batch: np.ndarray) -> np.ndarray:
        grey = np.round(batch[..., :3] @ np.array([0.299, 0.587, 0.114], np.float32))
        return ((grey - batch[..., -1]) ** 2).mean((1, 2))[:, None]

    return energy


def principal_components(normal: np.ndarray) -> Feature:
    """Hotelling's T² within the leading components and the squared residual Q, both as roots."""
    scaler = StandardScaler().fit(normal)
    model = PCA(EXPLAINED_VARIANCE).fit(scaler.transform(normal))

    def t_squared_and_q(batch: np.ndarray) -> np.ndarray:
        scores = model.transform(standardised := scaler.transform(batch))
        residuals = standardised - model.inverse_transform(scores)
        return np.sqrt(np.column_stack([(scores**2 / model.explained_variance_).sum(1), (residuals**2).sum(1)]))

    return t_squared_and_q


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


class Baselines:
    """Of one site. All but ADWIN use our calibration and our rule, so that only the evidence differs."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.threshold = setup, math.log(run_length(plan.request for plan in setup.streams.values()))
        self.table = next(iter(setup.models.values())).card.architecture.kind == "mlp"
        self.changes = next(iter(setup.streams.values())).request.changes

    def run(self) -> Iterator[tuple[str, Detection]]:
        if self.changes == (UNKNOWN,):
            name, fit = (
                ("PCA's T² and Q", principal_components) if self.table else ("frame difference", frame_difference)
            )
            yield from zip([name, "ADWIN"], self._without_footage(fit), strict=True)
        elif UNKNOWN not in self.changes:
            yield "Gaussian ratio", self._with_footage(gaussian_ratio)
            yield "classifier", self._with_footage(classifier_logit)

    def _split(self, regime: str) -> Split:
        split = RegimeFootage.find(self.setup.site, regime).decode()[0]
        return split if self.table else split.with_past()

    def _sample(self, regime: str) -> np.ndarray:
        return spread_sample(self._split(regime).training, FITTED_OBSERVATIONS)

    def _by_normal(self) -> dict[str, list[str]]:
        streams: dict[str, list[str]] = {}
        for name, plan in self.setup.streams.items():
            streams.setdefault(plan.request.normal, []).append(name)
        return streams

    def _measure(self, name: str, feature: Feature) -> tuple[list[tuple[int, float]], np.ndarray]:
        moments, evidence = [], []
        for chunk in fresh_observations(self.setup, name):
            values = np.stack([each.values for each in chunk])
            values = values if self.table else np.concatenate([values, np.moveaxis(stacked_past(chunk), 1, 3)], axis=3)
            moments += [(each.index, each.time) for each in chunk]
            evidence.append(feature(values))
        return moments, np.concatenate(evidence)

    def _without_footage(self, fit: Callable[[np.ndarray], Feature]) -> tuple[Detection, Detection]:
        ours, adwin, evidence = [], [], {}
        for normal, names in self._by_normal().items():
            split, feature = self._split(normal), fit(self._sample(normal))
            seen, held_out = _apply(feature, split.training), _apply(feature, split.holdout)
            increments, _ = fit_speeds(np.vstack([seen, held_out]).T.astype(float), len(seen), self.threshold)
            for name in names:
                moments, signs = self._measure(name, feature)
                strongest, rows = increments(signs)
                evidence[name] = np.column_stack([[time for _, time in moments], strongest])
                statistic, window, steps = Statistic(), ADWIN(), increments.steps
                for moment, row, sign in zip(moments, rows, strongest.tolist(), strict=True):
                    was_raised = statistic.raised
                    statistic.update_members(*moment, row, self.threshold, steps)
                    if statistic.raised != was_raised:
                        ours.append(Event("cleared" if was_raised else "alarm", name, *moment, UNKNOWN))
                    window.update(sign)
                    # It starts afresh after an alarm.
                    adwin += [
                        Event(kind, name, *moment, UNKNOWN) for kind in ("alarm", "cleared")
                    ] * window.drift_detected
        return Detection(ours, evidence), Detection(adwin, evidence)

    def _with_footage(self, fit: Callable[[np.ndarray, np.ndarray], Feature]) -> Detection:
        ((normal, names),), features, increments = self._by_normal().items(), [], []
        for change in self.changes:
            features.append(feature := fit(self._sample(normal), self._sample(change)))
            split, changed = self._split(normal), self._split(change).holdout
            before, after, seen = (
                _apply(feature, each).astype(float) for each in (split.holdout, changed, split.training)
            )
            increments.append(robust_increment(before, after, self.threshold, seen)[0])
        events, evidence = [], {}
        for name in names:
            moments, values = self._measure(name, lambda batch: np.column_stack([each(batch) for each in features]))
            steps = np.column_stack([increment(column) for increment, column in zip(increments, values.T, strict=True)])
            rule, fits = StreamRule(name, list(self.changes), self.threshold), [1.0] * len(features)
            rows = zip(moments, values.tolist(), steps.tolist(), strict=True)
            events += filter(None, (rule.update(*moment, Assessment(own, step, fits)) for moment, own, step in rows))
            evidence[name] = np.column_stack([[time for _, time in moments], values[:, -1]])
        return Detection(events, evidence)
