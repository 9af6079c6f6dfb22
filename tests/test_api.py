"""The Python API, and the paper's results on its RBM."""

import doctest
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from scenes import scene, sensor_rows

import scusum
from scusum.scores.closed_form import GaussBernoulliRBM

ROOT = Path(__file__).parents[1]
REGIMES = {"calm": scusum.LogDensity(lambda x: -(x**2).sum(1) / 2), "drift": scusum.ScoreFunction(lambda x: 1 - x)}


def calibrated(method="paper", threshold="bound", **options):
    detector = scusum.Detector(
        REGIMES, dict.fromkeys("ab", scusum.Stream("calm", ["drift"])), false_alarm_every=500, **options
    )
    noise = np.random.default_rng(0).standard_normal((2, 100_000))
    detector.calibrate({"calm": noise[0], "drift": noise[1] + 1}, method=method, threshold=threshold)
    return detector


def test_the_readme_example(capsys):
    (code,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    exec(code, {})
    kind, stream, change, index = capsys.readouterr().out.split()
    assert (kind, stream, change) == ("alarm", "b", "drift") and 100 <= int(index) < 115


@pytest.mark.parametrize("name", scusum.__all__)
def test_the_example_in_each_public_docstring(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"scusum": scusum, "np": np, "torch": torch}
    example = doctest.DocTestParser().get_doctest(getattr(scusum, name).__doc__, names, name, None, 0)
    result = doctest.DocTestRunner().run(example)
    assert result.attempted and not result.failed


def test_for_gaussians_the_statistic_is_pages_cusum():
    detector, expected = calibrated(), 0.0
    assert detector.threshold == pytest.approx(math.log(2 * 500))
    for x in (1.2, -0.3, 2.0, 0.9):
        detector.update({"a": x})
        expected = max(0, expected + x - 0.5)
        assert detector.statistics == pytest.approx({("a", "drift"): expected, ("b", "drift"): 0}, rel=0.03)


def test_thresholds_from_simulation_and_from_misidentification():
    # Siegmund's approximation to the mean run length of this CUSUM, for two streams.
    threshold = calibrated(threshold="simulated").threshold + 1.166
    assert (math.exp(threshold) - threshold - 1) / 0.5 / 2 == pytest.approx(500, rel=0.2)
    threshold = calibrated(misidentification=1e-4).threshold
    assert math.exp(-threshold) * (1 + threshold) * (1 + 1 / 0.5) == pytest.approx(1e-4, rel=0.05)


def test_a_simulated_threshold_stays_above_a_statistic_at_rest():
    regimes = REGIMES | {"far": scusum.ScoreFunction(lambda x: 7 - x)}
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm", ["far"])}, false_alarm_every=100)
    noise = np.random.default_rng(0).standard_normal((3, 50_000))
    detector.calibrate({"calm": noise[0], "far": noise[1] + 7}, method="paper", threshold="simulated")
    assert detector.threshold == pytest.approx(math.log(2))
    assert [event.index for x in [*noise[2, :100], 7] for event in detector.update({"a": x})] == [100]


def test_the_largest_statistic_comes_first():
    assert [event.stream for event in calibrated().update({"a": 20, "b": 30})] == ["b", "a"]


def test_streams_in_one_tick_get_what_each_would_alone():
    streams = {"a": scusum.Stream("calm", ["drift"]), "b": scusum.Stream("drift", ["calm"])}
    together, apart = (scusum.Detector(REGIMES, streams | {"c": streams["a"]}, false_alarm_every=1e6) for _ in range(2))
    noise = np.random.default_rng(0).standard_normal((2, 2000))
    for detector in (together, apart):
        detector.calibrate({"calm": noise[0], "drift": noise[1] + 1}, method="paper")
    tick = {"c": 3.0, "b": -1.0, "a": 1.0}
    together.update(tick)
    for name, x in tick.items():
        apart.update({name: x})
    assert together.statistics == pytest.approx(apart.statistics)
    assert list(together.statistics.values()) == pytest.approx([0.5, 1.5, 2.5], rel=0.2)
    with pytest.raises(scusum.ScusumError, match="stream 'c': the score is not finite"):
        together.update({"a": 1.0, "c": 1e200})
    assert together.statistics == pytest.approx(apart.statistics)


@pytest.mark.parametrize(
    ("tick", "message"), [({"b": math.nan}, "NaN"), ({"b": [1, 2]}, "shape"), ({"bb": 1}, "Did you mean 'b'")]
)
def test_a_bad_tick_changes_nothing(tick, message):
    detector = calibrated()
    with pytest.raises(scusum.ScusumError, match=message):
        detector.update({"a": 3} | tick)
    assert set(detector.statistics.values()) == {0}


@pytest.mark.slow
def test_regimes_trained_on_arrays_saved_and_loaded(tmp_path):
    def samples(seed):
        return {name: sensor_rows((name, 1000), seed=seed) for name in ("calm", "leak")}

    for name, regime in scusum.train_regimes(samples(0), steps=20).items():
        regime.save(tmp_path / name)
    regimes = {name: scusum.load_regime(tmp_path / name) for name in ("calm", "leak")}
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm", ["leak"])}, false_alarm_every=10_000)
    detector.calibrate(samples(1))
    (alarm,) = [
        event for row in sensor_rows(("calm", 50), ("leak", 20), seed=2) for event in detector.update({"a": row})
    ]
    assert alarm.change == "leak" and 50 < alarm.index < 60
    with pytest.raises(scusum.ScusumError, match="cannot be compared"):
        scusum.Detector(regimes | REGIMES, {"a": scusum.Stream("calm", ["leak"])}, false_alarm_every=100)


def test_a_sites_video_model_with_unknown(trained_video):
    regimes = {"calm": scusum.load_regime(trained_video / "checkpoints/calm")}
    detector = scusum.Detector(regimes, {"a": scusum.Stream("calm")}, false_alarm_every=10_000)
    detector.calibrate({"calm": scene(("calm", 300), seed=20)})
    (alarm,) = [event for frame in scene(("calm", 30), ("van", 10), seed=21) for event in detector.update({"a": frame})]
    assert alarm.change == "unknown" and 30 < alarm.index < 36


@pytest.mark.slow
def test_the_rbm_keeps_the_papers_bounds(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    from paper import rbm

    monkeypatch.setattr(rbm, "THRESHOLDS", [1, 3, 5])
    monkeypatch.setattr(rbm, "REQUESTS", (50,))
    generator = np.random.default_rng(0)
    weights, visible, hidden = (generator.standard_normal(shape) for shape in ((10, 5), 10, 5))
    machines = {
        name: GaussBernoulliRBM(weights + float(name), visible, hidden) for pair in rbm.STREAMS for name in pair
    }
    data = {name: machine.mixture().sample(60_000, generator) for name, machine in machines.items()}
    result = rbm.study(machines, [0.0], data, paths=2000, seed=0)
    assert np.all(np.greater(result["false_alarm_time"], result["false_alarm_bound"]))
    assert np.all(np.less(list(result["misidentification"].values()), result["misidentification_bound"]))
    assert result["delay"][0][-1] == pytest.approx(result["delay_prediction"][-1], rel=0.25)
    assert result["simulated"][0]["measured"] == pytest.approx(50, rel=0.2)


def test_help_does_not_import_torch():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "scusum", "--help"], capture_output=True, text=True
    )
    assert result.returncode == 0 and "detect" in result.stdout
    assert "typer" in result.stderr and "torch" not in result.stderr
