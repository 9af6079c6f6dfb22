"""Trying `unknown` on held-out footage with standard changes, so that a blind one is known before it is trusted."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from scusum.detection.cusum import cusum
from scusum.detection.evidence.hypotheses import HypothesisSet, Trial
from scusum.detection.evidence.interface import UNKNOWN
from scusum.planning.tamperings import FRAME_TAMPERINGS, MOTION_TAMPERINGS, SENSOR_FAULTS, Tampering
from scusum.readings import Scored
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scorer
from scusum.sources.past import EARLIER_FRAMES, past_of_frames, past_of_rows
from scusum.sources.preprocessing import Preprocessing, visible_pixels
from scusum.training.split import Split, count, span, spread_sample

MOMENTS, TRIAL_FRAMES, FIRST_OBSERVATIONS = 8, 64, 12
MOST_SENSORS, LEAD_ROWS, TRIAL_ROWS = 64, 64, 200
# In ranges between the quartiles.
FAR_OUT = 5


def _usual_deviation(values: np.ndarray) -> float:
    """Without the few readings that lie far out, or a step would be far larger than its name says."""
    if not len(values):
        return 0.0
    first, median, third = np.quantile(values, [0.25, 0.5, 0.75])
    return float(values[np.abs(values - median) <= (FAR_OUT * (third - first) or np.inf)].std())


@dataclass(frozen=True)
class Trials:
    hypotheses: HypothesisSet
    threshold: float
    scorer: Scorer
    split: Split
    preprocessing: Preprocessing

    def run(self, pool: Executor, only: Sequence[str] = ()) -> list[Trial]:
        """All the trials or, for frames, `only` these."""
        columns = self.preprocessing.columns
        return list(self._on_sensors(pool, columns) if columns else self._on_frames(pool, only))

    def _clip(self, attempt: int, attempts: int, length: int) -> np.ndarray:
        """From evenly spread moments. Footage that is too short is played back and forth."""
        start = max(count(self.split.holdout) - length, 0) * attempt // max(attempts - 1, 1)
        values = np.concatenate([np.asarray(each) for each in span(self.split.holdout, start, start + length)])
        return np.pad(values, [(0, length - len(values))] + [(0, 0)] * (values.ndim - 1), "reflect")

    def _delay(self, values: np.ndarray, past: np.ndarray | None) -> int | None:
        normal, unknown = self.hypotheses.normal, self.hypotheses.candidate(UNKNOWN)
        keys, increments = noise_keys("trial", np.arange(len(values))), []
        # Most trials are caught at once, and the rest of their frames need no scoring.
        for part in (slice(FIRST_OBSERVATIONS), slice(FIRST_OBSERVATIONS, None)):
            before = None if past is None else past[part]
            readings = self.scorer.read(values[part], keys[part], unknown.passes(normal), before)
            increments.append(unknown.assess(normal, Scored.of(readings, values[part], before)).increments)
            if len(crossings := np.flatnonzero((cusum(np.vstack(increments).T) >= self.threshold).any(0))):
                return int(crossings[0]) + 1
        return None

    def _on_frames(self, pool: Executor, only: Sequence[str]) -> Iterator[Trial]:
        colour, visible = self.preprocessing.view == "frame", visible_pixels(self.preprocessing)

        def attempt(number: int, tampering: Tampering) -> int | None:
            frames = self._clip(number, MOMENTS, EARLIER_FRAMES + TRIAL_FRAMES)
            for frame in frames[EARLIER_FRAMES:]:
                np.copyto(frame, tampering(frame, number), where=True if visible is None else visible[..., None] > 0)
            return self._delay(frames[EARLIER_FRAMES:], past_of_frames(frames)[EARLIER_FRAMES:] if colour else None)

        for name, tampering in (FRAME_TAMPERINGS if colour else MOTION_TAMPERINGS).items():
            if name in (only or [name]):
                yield Trial(name, list(pool.map(attempt, range(MOMENTS), [tampering] * MOMENTS)), TRIAL_FRAMES)

    def _on_sensors(self, pool: Executor, names: Sequence[str]) -> Iterator[Trial]:
        sample = spread_sample([*self.split.training, *self.split.holdout], 2000)
        deviations = np.array([_usual_deviation(each[~np.isnan(each)]) for each in sample.T])
        # A constant sensor has no deviation to step by, and any move of it counts.
        varying = np.flatnonzero(deviations > 0)
        sensors = varying[:: -(-len(varying) // MOST_SENSORS) or 1].tolist()

        def attempt(number: int, fault: Callable[[np.ndarray, float], np.ndarray]) -> int | None:
            rows, sensor = self._clip(number, len(sensors), LEAD_ROWS + TRIAL_ROWS), sensors[number]
            rows[LEAD_ROWS:, sensor] = fault(rows[LEAD_ROWS:, sensor], (-1) ** number * deviations[sensor])
            return self._delay(rows[LEAD_ROWS:], past_of_rows(rows)[LEAD_ROWS:])

        for name, fault in SENSOR_FAULTS.items() if sensors else ():
            delays = list(pool.map(attempt, range(len(sensors)), [fault] * len(sensors)))
            missed = [names[sensor] for sensor, delay in zip(sensors, delays, strict=True) if delay is None]
            yield Trial(name, delays, TRIAL_ROWS, missed)
