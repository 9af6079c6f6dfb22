"""`unknown` on sensors, through the Python API."""

import numpy as np
import pytest
from series import autoregressive

import scusum
from scusum.detection.evidence.signs.sensors import Sensors
from scusum.readings import Scored

STANDARD = {"calm": scusum.ScoreFunction(lambda x: -x)}


def calibrated(rows, false_alarm_every=100_000, streams="a", **options):
    streams = dict.fromkeys(streams, scusum.Stream("calm"))
    detector = scusum.Detector(STANDARD, streams, false_alarm_every=false_alarm_every, estimator="hutchinson", probes=1)
    detector.calibrate({"calm": rows}, **options)
    return detector


def first_alarm(detector, rows):
    detector.reset()
    return next((event for row in rows for event in detector.update({"a": row})), None)


@pytest.fixture(scope="module")
def eight():
    return calibrated(np.random.default_rng(0).standard_normal((10_000, 8)))


@pytest.mark.slow
@pytest.mark.parametrize(("step", "seen", "within"), [(3, "up", 10), (-3, "down", 10), (1, "up", 80), (0, "stuck", 30)])
def test_one_of_eight_sensors_is_caught_and_named(eight, step, seen, within):
    for sensor, rows in enumerate(np.random.default_rng(1).standard_normal((8, 120, 8))):
        rows[30:, sensor] = rows[30:, sensor] + step if step else rows[29, sensor]
        alarm = first_alarm(eight, rows)
        assert (alarm.change, alarm.seen, alarm.sensors[0]) == ("unknown", seen, str(sensor + 1))
        assert 30 < alarm.index < 30 + within


def test_two_sensors_that_part_ways_within_their_ranges_are_named():
    generator = np.random.default_rng(0)
    rows = generator.standard_normal((5100, 4))
    rows[:5030, 2] = rows[:5030, 0] + 0.1 * generator.standard_normal(5030)
    alarm = first_alarm(calibrated(rows[:5000]), rows[5000:])
    assert (alarm.seen, sorted(alarm.sensors)) == ("unusual combination", ["1", "3"]) and 30 < alarm.index < 50


@pytest.mark.parametrize("correlation", [0.9, 0.99])
def test_a_step_of_a_slow_sensor_is_not_absorbed_by_its_past(correlation):
    rows = autoregressive(correlation, (3, 3100), np.random.default_rng(0)).T
    rows[3030:, 1] += 6
    alarm = first_alarm(calibrated(rows[:3000]), rows[3000:])
    assert alarm.sensors == ("2",) and 30 <= alarm.index < 42


def test_a_sensor_that_is_sampled_less_often_or_rests_is_not_stuck():
    rows = np.random.default_rng(0).standard_normal((3400, 3))
    rows[:, 1], rows[:, 2] = rows[::10, 1].repeat(10), 0
    assert first_alarm(calibrated(rows[:3000]), rows[3000:]) is None


@pytest.mark.slow
@pytest.mark.parametrize("threshold", ["bound", "simulated"])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_all_the_signs_together_keep_the_promise(correlation, threshold):
    generator, names = np.random.default_rng(0), [f"s{number}" for number in range(30)]
    detector = calibrated(autoregressive(correlation, (4, 3000), generator).T, 20, names, threshold=threshold)
    ticks = autoregressive(correlation, (len(names) * 4, 300), generator).T.reshape(300, len(names), 4)
    events = [event for tick in ticks for event in detector.update(dict(zip(names, tick, strict=True)))]
    # A simulated threshold aims at the 15 that are allowed, so its count may lie two deviations above.
    assert sum(event.event == "alarm" for event in events) <= (15 if threshold == "bound" else 15 + 2 * 15**0.5)


def test_a_stretch_that_costs_much_speed_is_named():
    rows = np.random.default_rng(0).standard_normal((5000, 2))
    rows[3000:3100, 0] += 30
    with pytest.warns(UserWarning, match=r"One stretch of 'calm' .* from observation 2,9\d\d"):
        calibrated(rows)


def test_a_change_that_cannot_be_told_apart_is_left_to_unknown():
    regimes, rows = (
        STANDARD | {"drift": scusum.ScoreFunction(lambda x: 1 - x)},
        np.random.default_rng(0).normal(size=(2, 2000)),
    )
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm", ["drift", "unknown"])}, false_alarm_every=1000)
    with pytest.warns(UserWarning, match="'drift' cannot be told apart from 'calm'.* left to 'unknown'"):
        detector.calibrate({"calm": rows[0], "drift": rows[1]})
    assert first_alarm(detector, rows[0] + 5).change == "unknown"


def test_without_unknown_a_stream_is_refused_only_if_it_could_catch_nothing():
    regimes = STANDARD | {name: scusum.ScoreFunction(lambda x: 3 - x) for name in ("drift", "far")}
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm", ["drift", "far"])}, false_alarm_every=1000)
    calm, alike = np.random.default_rng(0).normal(size=(2, 2000))
    with pytest.warns(UserWarning, match="'drift' cannot be told apart .* not watched for at all"):
        detector.calibrate({"calm": calm, "drift": alike, "far": alike + 3})
    assert first_alarm(detector, calm + 3).change == "far"
    with pytest.raises(scusum.ScusumError, match="none of its changes could be caught"):
        detector.calibrate({"calm": calm, "drift": alike, "far": alike})


def test_the_distance_without_a_sensor_is_that_of_the_marginal():
    correlations = np.array([[1, 0.8, 0.3], [0.8, 1, 0.5], [0.3, 0.5, 1]])
    signs = Sensors([*"abc"], [0] * 3, [[0] * 3] * 2, [1] * 3, np.linalg.inv(correlations).tolist(), [0] * 3)
    distance = signs.measure("calm", Scored({}, np.array([[1, np.nan, -2]]), np.zeros((1, 3, 3)))).signs[0, -1]
    assert 3 * distance**2 == pytest.approx((1 + 4 + 2 * 0.3 * 2) / (1 - 0.3**2))
