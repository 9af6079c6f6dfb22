"""Rows that lack some sensors, in Python."""

import pickle
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import scusum
from scusum.scores.mlp import MLP

pytestmark = pytest.mark.torch
NAMES = ("a", "b", "c")
COVARIANCE = np.array([[1, 0.8, 0.3], [0.8, 1, 0], [0.3, 0, 2]])


def rows(count, seed):
    return np.random.default_rng(seed).multivariate_normal([20, 5, 9], COVARIANCE, count)


def named(values):
    return dict(zip(NAMES, values.T, strict=True))


@pytest.fixture(scope="module")
def calm():
    values = rows(900, 0)
    values[::7, 0] = np.nan
    return scusum.train_regimes({"calm": named(values)}, steps=5)["calm"]


def calibrated(regime, samples):
    detector = scusum.Detector({"calm": regime}, {"s": scusum.Stream("calm")}, false_alarm_every=10_000, probes=1)
    detector.calibrate({"calm": named(samples)})
    return detector


def story(detector, given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        alarms = [(each.index, each.sensors) for row in given for each in detector.update({"s": row})]
    return alarms, [str(each.message) for each in caught]


def test_an_absent_sensor_is_drawn_from_its_conditional_gaussian():
    x, network = torch.tensor(rows(6000, 1), dtype=torch.float32), MLP(3, 4, 1)
    x[::2, 0] = x[::3, 2] = torch.nan
    network.adapt(x)
    fitted = network.axes * network.deviations**2 @ network.axes.T
    assert fitted.numpy() == pytest.approx(COVARIANCE, abs=0.1)
    drawn = network.completed(torch.tensor([[np.nan, 7, 9]]).repeat(4000, 1))
    assert (drawn[:, 1:] == torch.tensor([7, 9])).all()
    assert [drawn[:, 0].mean(), drawn[:, 0].var()] == pytest.approx([20 + 0.8 * 2, 1 - 0.8**2 - 0.3**2 / 2], abs=0.06)


def test_the_other_sensors_stay_watched_and_each_absence_is_told_once(calm):
    values = rows(200, 2)
    values[150:, 2] += 12
    values[20:60, 0] = np.nan
    given = [named(row) for row in values]
    for row in given[100:]:
        row["B2"] = row.pop("b")
    detector = calibrated(calm, rows(600, 3))
    before, after = story(detector, given[:40]), story(pickle.loads(pickle.dumps(detector)), given[40:])
    assert before == ([], ["stream 's', row 24: 'a' has no reading; the other sensors stay watched."])
    ((index, sensors),), (back, gone) = after
    assert 150 <= index < 158 and sensors == ("c",)
    assert "row 69: readings of 'a' arrive again" in back and "row 104: 'b' has no reading" in gone
    for blind in ([np.nan] * 3, {"x": 1, "y": 2, "z": 3}):
        with pytest.raises(scusum.ScusumError, match="stream 's'"):
            detector.update({"s": blind})


def test_a_models_meters_take_their_totals(calm, tmp_path):
    metered = replace(calm, card=replace(calm.card, preprocessing=replace(calm.card.preprocessing, meters=NAMES)))
    values = rows(200, 2)
    values[150:, 0] += 12
    detector, totals = calibrated(metered, rows(600, 3).cumsum(0)), values.cumsum(0)
    assert story(detector, totals[:100]) == ([], [])
    detector.save(tmp_path)
    alarms = story(scusum.Detector.load(tmp_path), totals[100:])
    assert alarms == story(calibrated(calm, rows(600, 3)[1:]), values) and alarms[0]


@pytest.mark.filterwarnings("ignore:One stretch")
def test_a_code_in_the_samples_is_warned_of(calm):
    values = rows(600, 3)
    values[::100, 1] = -9999
    with pytest.warns(UserWarning, match="column 'b' reads -9999"):
        calibrated(calm, values)
