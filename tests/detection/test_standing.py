"""One alarm for one lasting change, and another for another."""

import numpy as np
import pytest
from scipy.signal import lfilter

import scusum


def correlated(count, correlation, seed):
    noise = np.random.default_rng(seed).standard_normal((count + 500, 4))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=0)[500:]


def watch(rows, correlation, changes=("unknown",)):
    shift = np.array([3.0, 0, 0, 0])
    regimes = {
        "calm": scusum.ScoreFunction(lambda x: -x),
        "shifted": scusum.ScoreFunction(lambda x: x.new_tensor(shift) - x),
    }
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm", changes)}, false_alarm_every=30_000)
    detector.calibrate({"calm": correlated(5000, correlation, 1), "shifted": correlated(5000, correlation, 2) + shift})
    return [event for row in rows for event in detector.update({"a": row})]


@pytest.mark.long
@pytest.mark.parametrize("changes", [("unknown",), ("shifted",)])
def test_a_correlated_shift_gives_one_alarm_and_clears_when_it_ends(changes):
    rows = correlated(3900, 0.9, 3)
    rows[100:3700, 0] += 3
    alarm, cleared = watch(rows, 0.9, changes)
    assert (alarm.event, cleared.event) == ("alarm", "cleared") and alarm.index > 100 and cleared.index > 3700


@pytest.mark.parametrize(("fault", "seen"), [(lambda values: values - 6, "down"), (lambda values: 0.3, "stuck")])
def test_another_sensor_raises_its_own_alarm(fault, seen):
    rows = correlated(900, 0.5, 4)
    rows[100:, 0] += 6
    rows[400:, 2] = fault(rows[400:, 2])
    first, second = watch(rows, 0.5)
    assert (first.seen, first.sensors, second.event, second.seen, second.sensors) == (
        "up",
        ("1",),
        "alarm",
        seen,
        ("3",),
    )
    assert 400 <= second.index < 420


def test_a_change_that_grows_is_still_one():
    rows = correlated(900, 0.5, 5)
    rows[100:, 0] += 6
    rows[400:, 0] += 30
    assert len(watch(rows, 0.5)) == 1
