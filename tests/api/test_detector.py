"""A Detector inside someone's program: their tables, their network, their torch modes, and their restarts."""

import copy
import json
import pickle
import shutil
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scenes import scene, sensor_rows
from torch import nn

import scusum
from scusum import Detector, ScoreFunction, ScusumError, Stream

NAMES = ["flow", "pressure", "warmth", "valve"]
NOISE = np.random.default_rng(0).standard_normal((3, 1000, 2))
SAMPLES = {"calm": NOISE[0], "drift": NOISE[1] + 2}
TODAY = NOISE[2, :150] + 2 * (np.arange(150) // 30 == 1)[:, None]
FUNCTIONS = {"calm": ScoreFunction(torch.neg), "drift": scusum.LogDensity(lambda x: -((x - 2) ** 2).sum(1) / 2)}


def table(*parts, seed):
    frame = pd.DataFrame(sensor_rows(*parts, seed=seed), columns=NAMES)
    return frame.assign(time=pd.date_range("2026-01-01", periods=len(frame), freq="s"))


def calibrated(regimes, samples=SAMPLES, **options):
    changes = [name for name in regimes if name != "calm"]
    detector = Detector(regimes, {"a": Stream("calm", [*changes, "unknown"])}, false_alarm_every=10_000, **options)
    detector.calibrate(samples)
    return detector


def story(detector, rows):
    return [(detector.update({"a": row}), detector.statistics) for row in rows]


def events(told):
    return [event for own, _ in told for event in own]


@pytest.fixture(scope="module")
def pump():
    return scusum.train_regimes({name: table((name, 600), seed=0) for name in ("calm", "leak")}, steps=5)


@pytest.fixture(scope="module")
def held_out():
    return {name: table((name, 600), seed=1)[["time", *NAMES[::-1]]] for name in ("calm", "leak")}


@pytest.mark.slow
def test_columns_go_by_name_from_training_to_the_alarm(pump, held_out):
    today = table(("calm", 60), seed=2)
    today.loc[30:, "warmth"] += 8
    detector = calibrated(pump, held_out)
    told = story(detector, (row for _, row in today[["warmth", "time", "valve", "flow", "pressure"]].iterrows()))
    (alarm,) = events(told)
    assert alarm.sensors == ("warmth",) and 30 < alarm.index < 40
    assert told == story(
        calibrated(pump, {name: own[NAMES].values for name, own in held_out.items()}), today[NAMES].values
    )


def test_without_names_in_the_samples_the_first_row_gives_their_order():
    rows = [{"x": x, "y": y} if n % 2 == 0 else {"y": y, "x": x} for n, (x, y) in enumerate(TODAY * [1, 0.5])]
    assert story(calibrated(FUNCTIONS), rows) == story(calibrated(FUNCTIONS), TODAY * [1, 0.5])


def test_a_reused_buffer_is_not_a_stuck_sensor():
    def refilled(buffer):
        for row in TODAY:
            buffer[:] = torch.from_numpy(row)
            yield buffer

    assert story(calibrated(FUNCTIONS), refilled(torch.zeros(2).double())) == story(calibrated(FUNCTIONS), TODAY)


def test_bad_input_leaves_the_detector_as_it_was():
    detector = calibrated(FUNCTIONS)
    told = story(detector, TODAY[:32])
    for row in (np.ma.array([0, 0], mask=[0, 1]), None, TODAY[:5], [], {}, "high", {"x": 1, "y": [1, 2]}):
        with pytest.raises(ScusumError, match="stream 'a'"):
            detector.update({"a": row})
    with pytest.raises(ScusumError, match="Give a dict"):
        detector.update(TODAY[0])
    with pytest.raises(ScusumError, match="regime 'drift'"):
        detector.calibrate(SAMPLES | {"drift": NOISE[1, :, :1]})
    assert told + story(detector, TODAY[32:]) == story(calibrated(FUNCTIONS), TODAY)


@pytest.mark.parametrize(
    "options", [{"false_alarm_every": "1d"}, {"sigma": -1}, {"probes": 1.5}, {"seed": -1}, {"misidentification": 1}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ScusumError, match=f"^{next(iter(options))} is"):
        Detector(FUNCTIONS, {"a": Stream("calm")}, **{"false_alarm_every": 100} | options)


class Network(nn.Module):
    """The score of a unit Gaussian at each noise level. Its float32 layer refuses any other type."""

    def __init__(self, mean):
        super().__init__()
        self.linear, self.dropout, self.levels = nn.Linear(2, 2), nn.Dropout(), set()
        self.linear.load_state_dict({"weight": -torch.eye(2), "bias": torch.full((2,), float(mean))})

    def forward(self, x, sigma):
        self.levels |= set(sigma.tolist())
        return self.dropout(self.linear(x)) / (1 + sigma[:, None] ** 2)

    def score(self, x, sigma):
        return self(x, sigma)

    def energy(self, x, sigma):
        return -self.linear(x).square().sum(1) / (2 + 2 * sigma**2)


def closure(network):
    network.eval()
    return ScoreFunction(lambda x, sigma: network(x, sigma))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, "hutchinson", "one_pass"])
@pytest.mark.parametrize(
    "wrap",
    [lambda network: network, ScoreFunction, closure, lambda network: scusum.LogDensity(network.energy)],
    ids=["model", "module", "closure", "energy"],
)
def test_a_float32_network_is_scored_at_its_sigma(wrap, estimator):
    networks = {"calm": Network(0), "drift": Network(2)}
    detector = calibrated({name: wrap(each) for name, each in networks.items()}, sigma=0.5, estimator=estimator)
    alarm, *_ = events(story(detector, TODAY[:45]))
    assert alarm.change == "drift" and 30 < alarm.index < 40
    network = networks["calm"]
    assert network.levels <= {0.5} and network.training == (wrap is not closure)
    assert network.linear.weight.dtype == torch.float32 and network.linear.weight.grad is None


@pytest.mark.slow
def test_sigma_is_also_the_level_of_trained_regimes(pump, held_out, tmp_path):
    calibrated(pump, held_out, sigma=0.37).save(tmp_path)
    saved = json.loads((tmp_path / "detector.json").read_text())["detector"]
    assert saved["calibration"]["hypothesis_sets"][0]["candidates"][0]["sigma"] == 0.37


class Denoising:
    def score(self, x, sigma):
        return -x / sigma[:, None]


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ScoreFunction(Network(0)), "takes a noise level"),
        (Denoising(), "not finite at σ = 0"),
        (ScoreFunction(lambda x: x.sum(1)), r"is shape \(1000,\)"),
        (ScoreFunction(lambda x: -x.detach()), "cannot differentiate"),
        (ScoreFunction(nn.Linear(3, 3)), r"fails on a batch of shape \(1000, 2\)"),
    ],
)
def test_a_model_that_cannot_serve_is_named(model, message):
    with pytest.raises(ScusumError, match=f"regime 'calm'.*{message}"):
        calibrated({"calm": model})


@contextmanager
def default_dtype(dtype):
    torch.set_default_dtype(dtype)
    try:
        yield
    finally:
        assert torch.get_default_dtype() == dtype
        torch.set_default_dtype(torch.float32)


MODES = {
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
    "autocast": lambda: torch.autocast("cpu"),
    "float64": lambda: default_dtype(torch.float64),
    "bfloat16": lambda: default_dtype(torch.bfloat16),
}


@pytest.mark.slow
@pytest.mark.parametrize("mode", MODES.values(), ids=MODES)
def test_the_callers_torch_mode_changes_nothing(mode, tmp_path):
    def stories():
        for name, regime in scusum.train_regimes(SAMPLES, steps=2).items():
            regime.save(tmp_path / name)
        trained = {name: scusum.load_regime(tmp_path / name) for name in SAMPLES}
        own = {"calm": Network(0).float(), "drift": ScoreFunction(Network(2).float())}
        detectors = calibrated(FUNCTIONS), calibrated(own, sigma=0.5), calibrated(trained, estimator="exact")
        return [story(each, TODAY[25:40]) for each in detectors]

    with mode():
        inside = stories()
    assert inside == stories() and all(map(events, inside))


def reloaded(detector, folder, regimes=None):
    detector.save(folder)
    return Detector.load(folder, regimes)


@pytest.mark.slow
def test_every_kind_of_copy_goes_on_as_the_original_does(pump, held_out, tmp_path):
    today = table(("calm", 5), ("leak", 55), ("calm", 110), seed=2)
    today.loc[48:59, "warmth"] += 30
    rows, detector = today.to_dict("records"), calibrated(pump, held_out, probes=2)
    whole = story(detector, rows)
    first, *_, last = events(whole)
    assert (first.event, last.event) == ("alarm", "cleared")
    for cut in (first.index, 50):
        detector.reset()
        story(detector, rows[:cut])
        copies = copy.copy(detector), copy.deepcopy(detector), pickle.loads(pickle.dumps(detector))
        for each in (*copies, reloaded(detector, tmp_path), detector):
            assert story(each, rows[cut:]) == whole[cut:]


@pytest.mark.slow
def test_a_video_detector_is_stored_in_alarm_in_any_mode(trained_video, tmp_path):
    regimes = {"calm": scusum.load_regime(trained_video / "checkpoints/calm")}
    detector, frames = calibrated(regimes, {"calm": scene(("calm", 150), seed=20)}), scene(("van", 20), seed=21)
    assert events(story(detector, frames[:12]))
    with torch.inference_mode(), torch.autocast("cpu"), default_dtype(torch.float64):
        loaded = story(reloaded(detector, tmp_path), map(torch.from_numpy, frames[12:]))
    assert loaded == story(pickle.loads(pickle.dumps(detector)), frames[12:]) == story(detector, frames[12:])
    path = tmp_path / "detector.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"arithmetic": "float16"}))
    with pytest.warns(UserWarning, match="calibrated in float16"):
        Detector.load(tmp_path)


@pytest.mark.slow
def test_the_users_functions_are_handed_in_again_and_must_be_the_same(tmp_path):
    detector = calibrated(FUNCTIONS)
    assert events(story(detector, TODAY[:45]))
    loaded = reloaded(detector, tmp_path, FUNCTIONS)
    assert story(loaded, TODAY[45:]) == story(copy.deepcopy(detector), TODAY[45:]) == story(detector, TODAY[45:])
    assert [path.name for path in tmp_path.iterdir()] == ["detector.json"]
    with pytest.raises(ScusumError, match="regime 'drift' is your own code"):
        Detector.load(tmp_path, {"calm": FUNCTIONS["calm"]})
    with pytest.raises(ScusumError, match="regime 'drift' is not the model"):
        Detector.load(tmp_path, FUNCTIONS | {"drift": ScoreFunction(lambda x: 3 - x)})


@pytest.mark.slow
def test_a_regime_trained_with_the_users_network_is_handed_in_again(tmp_path):
    regimes = scusum.train_regimes(SAMPLES, steps=2, network=Network(0))
    detector = calibrated(regimes, probes=2)
    assert events(story(detector, TODAY[25:45]))
    copies = reloaded(detector, tmp_path, regimes), pickle.loads(pickle.dumps(detector)), copy.deepcopy(detector)
    later = story(detector, TODAY[45:50])
    assert all(story(each, TODAY[45:50]) == later for each in copies)
    with pytest.raises(ScusumError, match="does not choose code"):
        Detector.load(tmp_path)


def test_a_detector_can_be_stored_before_it_is_calibrated(tmp_path):
    detector = reloaded(Detector(FUNCTIONS, {"a": Stream("calm", "drift")}, false_alarm_every=100), tmp_path, FUNCTIONS)
    with pytest.raises(ScusumError, match="not calibrated"):
        detector.update({"a": TODAY[0]})
    detector.calibrate(SAMPLES)
    assert detector.threshold == pytest.approx(np.log(100))


@pytest.mark.slow
def test_saving_again_replaces_only_the_detectors_own_files(pump, held_out, tmp_path):
    (tmp_path / "regime-notes").mkdir()
    calibrated(pump, held_out).save(tmp_path)
    with pytest.raises(ScusumError, match="regime 'calm' is not the model"):
        Detector.load(tmp_path, {"calm": pump["leak"]})
    calibrated(FUNCTIONS).save(tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["detector.json", "regime-notes"]


STORED = Path(__file__).parents[1] / "formats/detector-v1"


def test_a_detector_of_version_1_goes_on_from_its_alarm():
    detector = Detector.load(STORED, {"plain": ScoreFunction(torch.neg)})
    rows = pd.read_csv(STORED / "later.csv").to_dict("records")
    told = [event for row in rows for event in detector.update({"pump": row, "dial": row["dial"]})]
    assert [(event.event, event.stream, event.change, event.index) for event in told] == [
        ("cleared", "pump", "leak", 74),
        ("alarm", "dial", "unknown", 84),
    ]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda fields: fields.update(format_version=2), "Upgrade scusum"),
        (lambda fields: fields.pop("detector"), "is damaged"),
        (lambda fields: fields["detector"]["progress"].pop("pump"), "is damaged"),
        (lambda fields: fields["trained"].update(calm="../elsewhere"), "is damaged"),
    ],
)
def test_a_newer_or_damaged_detector_is_refused(damage, message, tmp_path):
    path = shutil.copytree(STORED, tmp_path / "stored") / "detector.json"
    damage(fields := json.loads(path.read_text()))
    path.write_text(json.dumps(fields))
    with pytest.raises(ScusumError, match=message):
        Detector.load(path.parent, {"plain": ScoreFunction(torch.neg)})
