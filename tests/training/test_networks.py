"""A network of the user's, from training to export and detection."""

import copy
import json
import os
import pickle
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from networks import Convolutional, Dense, Energy, Score
from scenes import scene, sensor_rows, write_site, write_table, write_video
from sessions import detect, events, refusal, scusum
from torch import nn

from scusum import Detector, ScusumError, Stream, load_regime, train_regimes
from scusum.scores.network_code import NetworkCode
from scusum.site.schema import Training
from scusum.training.export import export_regime
from scusum.training.fine_tuning import fine_tune
from scusum.training.network_check import check_network
from scusum.training.presets import PRESETS, Recipe, load_recipe

SMALL = yaml.safe_load((PRESETS / "small.yaml").read_text())
TRAINING = {"preset": "own.yaml", "steps": 40}
ROWS = sensor_rows(("calm", 600))


def write_preset(folder, frames="nets.py:Convolutional", vectors="nets.py:Dense"):
    preset = {
        "frames": SMALL["frames"] | {"network": frames, "widths": [8, 8]},
        "vectors": SMALL["vectors"] | {"network": vectors},
    }
    (folder / "own.yaml").write_text(json.dumps(preset))


def write_plant(folder, **preset):
    shutil.copy(Path(__file__).with_name("networks.py"), folder / "nets.py")
    write_preset(folder, **preset)
    write_table(folder / "calm.csv", ("calm", 1500), seed=1)
    write_table(folder / "leak.csv", ("leak", 900), seed=2)
    write_table(folder / "quiet.csv", ("calm", 160), seed=4)
    write_table(folder / "changing.csv", ("calm", 100), ("leak", 60), seed=3)
    return write_site(folder, {"a": "quiet.csv", "b": "changing.csv"}, tables=True, training=TRAINING)


@pytest.fixture
def own_plant(made_once, tmp_path):
    def make(folder):
        assert scusum("train", write_plant(folder)).exit_code == 0

    return shutil.copytree(made_once("own-plant", make), tmp_path / "own-plant")


@pytest.fixture
def own_yard(made_once, tmp_path):
    def make(folder):
        shutil.copy(Path(__file__).with_name("networks.py"), folder / "nets.py")
        write_preset(folder, frames={"name": "nets.py:Convolutional", "arguments": {"width": 6}})
        write_video(folder / "calm.mkv", scene(("calm", 300), seed=1))
        write_video(folder / "van.mkv", scene(("van", 120), seed=2))
        write_video(folder / "quiet.mkv", scene(("calm", 60), seed=3))
        write_video(folder / "changing.mkv", scene(("calm", 30), ("van", 30), seed=4))
        site = write_site(folder, {"a": "quiet.mkv", "b": "changing.mkv"}, training=TRAINING)
        assert scusum("train", site).exit_code == 0

    return shutil.copytree(made_once("own-yard", make), tmp_path / "yard")


@pytest.fixture(scope="module")
def calm():
    return train_regimes({"calm": ROWS}, steps=30, network=Dense)["calm"]


def alarms(run):
    return [(each["stream"], each["change"]) for each in events(run, "alarm")]


@pytest.mark.long
@pytest.mark.parametrize(
    ("site", "network", "change"),
    [("own_yard", partial(Convolutional, width=6), "van"), ("own_plant", Dense, "leak")],
)
def test_a_class_beside_the_site_is_trained_exported_and_detected_with(site, network, change, request):
    folder = request.getfixturevalue(site)
    assert "up to date" in scusum("train", folder / "site.yaml").output
    assert alarms(detect(folder / "site.yaml")) == [("b", change)]

    assert scusum("export", folder / "site.yaml", "calm", "--out", folder / "heads").exit_code == 0
    regime = load_regime(folder / "checkpoints/calm", network)
    x = torch.rand(3, *regime.card.architecture.input_shape, generator=torch.Generator().manual_seed(0))
    sigma, probe = torch.tensor([0.1, 0.2, 0.3]), (x - 0.5).sign()
    score, laplacian = (torch.export.load(folder / f"heads/{name}.pt2").module() for name in ("score", "laplacian"))
    assert torch.allclose(score(x, sigma), regime.score(x, sigma), rtol=1e-3, atol=1e-3)
    assert torch.allclose(laplacian(x, sigma, probe), regime.laplacian(x, sigma, probe), rtol=1e-3)
    # The user's layers do take part.
    without = copy.deepcopy(regime)
    without.network.user.module.last.weight.zero_()
    assert not torch.allclose(without.score(x, sigma), regime.score(x, sigma), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("tables", "change", "scoring"),
    [
        (False, "unknown", {}),
        (False, "van", {"precision": "bf16"}),
        (False, "van", {"estimator": "hutchinson"}),
        (True, "unknown", {}),
        (True, "leak", {"estimator": "hutchinson"}),
        (True, "leak", {"estimator": "exact"}),
    ],
)
def test_each_way_of_scoring_finds_the_change(tables, change, scoring, request):
    folder, ending = request.getfixturevalue("own_plant" if tables else "own_yard"), "csv" if tables else "mkv"
    sources = {"a": f"quiet.{ending}", "b": f"changing.{ending}"}
    site = write_site(folder, sources, [change], tables, training=TRAINING, scoring=scoring)
    assert alarms(detect(site)) == [("b", change)]


def stepping_site(folder):
    """The temperature steps up and stays there."""
    rows = sensor_rows(("calm", 1000), seed=7)
    rows[200:, 2] += 8
    np.save(folder / "day.npy", rows)
    sources = {"a": {"path": "day.npy", "rate": 0.5}}
    return write_site(folder, sources, ["unknown"], tables=True, training=TRAINING, adapt={"settle_after": 300})


@pytest.mark.slow
def test_a_refresh_and_a_lesson_learn_with_it(own_plant):
    run = detect(site := stepping_site(own_plant))
    assert [each["event"] for each in events(run)] == ["alarm", "settled"]
    assert scusum("teach", run, 1, "--call", "warm").exit_code == 0
    for out in ("learning", "taught"):
        assert alarms(detect(site, out=out)) == [("a", "warm")]


def test_arguments_reach_the_class_with_their_types(tmp_path):
    write_preset(tmp_path, frames={"name": "nets.py:Dense", "arguments": "HERE"})
    arguments = "{a: 3, b: [0.5, 1e-3], c: false, d: relu, e: '3', f: None, g: {h: no}}"
    (path := tmp_path / "own.yaml").write_text(path.read_text().replace('"HERE"', arguments))
    found = load_recipe(Training(preset="own.yaml"), tmp_path, table=False).network.arguments
    expected = {"a": 3, "b": [0.5, 0.001], "c": False, "d": "relu", "e": "3", "f": None, "g": {"h": False}}
    assert repr(found) == repr(expected)


def test_a_preset_without_a_network_keeps_the_fingerprint_of_its_models():
    assert Recipe(**SMALL["frames"]).model_dump().keys() == SMALL["frames"].keys()


@pytest.mark.slow
def test_a_pickled_model_carries_its_file_to_a_process_that_lacks_it(own_plant):
    model = load_regime(own_plant / "checkpoints/calm", NetworkCode.named("nets.py:Dense", {}, [own_plant]))
    (own_plant / "nets.py").unlink()
    script = "import pickle, sys; m, x = pickle.load(sys.stdin.buffer); print(m.score(x, 0.2).tolist())"
    message = pickle.dumps((model, x := torch.ones(2, 4)))
    result = subprocess.run([sys.executable, "-c", script], input=message, capture_output=True, check=True)
    assert json.loads(result.stdout) == model.score(x, 0.2).tolist()


@pytest.mark.slow
def test_a_doctored_model_imports_nothing(own_plant, plant, monkeypatch):
    for folder, name in ((own_plant, "planted.py:Net"), (plant, "planted:Net")):
        card = json.loads((path := folder / "checkpoints/calm/model.json").read_text())
        for place in (folder, path.parent):
            (place / "planted.py").write_text(f"open({str(folder / 'ran')!r}, 'w').close()")
            monkeypatch.syspath_prepend(place)
        card["architecture"]["network"] = {"name": name, "returns": "correction"}
        path.write_text(json.dumps(card).replace("nets.py:Dense", name))
        with pytest.raises(ScusumError, match="does not choose code to import"):
            load_regime(path.parent)
    assert "does not choose code" in refusal("detect", plant / "site.yaml", "--out", plant / "run")
    assert alarms(detect(own_plant / "site.yaml")) == [("b", "leak")]
    assert not (plant / "ran").exists() and not (own_plant / "ran").exists() and "planted" not in sys.modules


@pytest.mark.slow
def test_an_edit_of_the_class_counts_only_if_it_changes_the_results(own_plant):
    site, text = own_plant / "site.yaml", (file := own_plant / "nets.py").read_text()
    file.write_text(f"{text}\n# A remark.\n")
    assert "up to date" in scusum("train", site).output
    for old, new, problem in (
        ("functional.silu", "functional.relu", "no longer computes"),
        ("=32", "=8", "do not fit"),
    ):
        file.write_text(text.replace(old, new))
        assert problem in refusal("detect", site, "--out", own_plant / "run")
    write_preset(own_plant, vectors={"name": "nets.py:Dense", "arguments": {"width": 16}})
    assert "is stale" in refusal("detect", site, "--out", own_plant / "run")


@pytest.mark.parametrize(
    ("network", "problem"),
    [
        ("Dense", "line 1: vectors.network: should be FILE.py:Class"),
        ("absent.py:Dense", "there is no absent.py"),
        ("absent.module:Dense", "No module named 'absent'"),
        ("nets.py:Dens", "Did you mean 'Dense'?"),
        ("broken.py:Dense", "ZeroDivisionError: division by zero (broken.py, line 2)"),
        ("pathlib:Path", "is no torch module"),
        ({"name": "nets:Dense", "arguments": {"depth": 2}}, "unexpected keyword argument 'depth'"),
        ({"name": "networks:Dense", "arguments": {"shape": [9]}}, "fails on x of shape (3, 4)"),
    ],
)
def test_a_preset_that_names_no_usable_class_gets_one_message(tmp_path, network, problem):
    (tmp_path / "broken.py").write_text("\n1 / 0\n")
    result = scusum("train", write_plant(tmp_path, vectors=network))
    assert result.exit_code == 2 and problem in result.stderr.splitlines()[-1]


class Faulty(nn.Module):
    def __init__(self, compute):
        super().__init__()
        self.layer, self.compute, self.unsaved = nn.Linear(4, 4), compute, torch.randn(4)
        nn.init.zeros_(self.layer.weight)

    def forward(self, x, sigma):
        return self.compute(self, self.layer(x), sigma)


@pytest.mark.parametrize(
    ("compute", "problem"),
    [
        (lambda _, x, sigma: x[:, :1], r"returns shape \(3, 1\)"),
        (lambda _, x, sigma: (x, sigma), "returns a tuple"),
        (lambda _, x, sigma: x / sigma, "fails on x .*test_networks.py, line"),
        (lambda _, x, sigma: x / 0, "NaN or infinity"),
        (lambda _, x, sigma: x.detach(), "cannot be differentiated"),
        (lambda _, x, sigma: x.sigmoid().mul_(2), "cannot be differentiated"),
        (lambda own, x, sigma: own.layer(x.detach()), "no gradient with respect to x"),
        (lambda _, x, sigma: nn.functional.dropout(x), "another result each time"),
        (lambda _, x, sigma: x - x.mean(0), "affect each other"),
        (lambda _, x, sigma: x / sigma[0], "affect each other"),
        (lambda own, x, sigma: x * own.unsaved, "register_buffer"),
    ],
)
def test_a_class_that_breaks_the_contract_is_told_how(compute, problem):
    with pytest.raises(ScusumError, match=problem):
        check_network(NetworkCode.given(partial(Faulty, compute)), (4,))


@pytest.mark.slow
def test_the_gradient_of_an_energy_is_exported(tmp_path):
    regime = train_regimes({"calm": ROWS}, steps=2, network=Energy, returns="score")["calm"]
    export_regime(regime, tmp_path, print)
    x, sigma = regime.encode(ROWS[:3]), torch.full((3,), 0.2)
    assert torch.allclose(
        torch.export.load(tmp_path / "score.pt2").module()(x, sigma), regime.score(x, sigma), atol=1e-6
    )


@pytest.mark.slow
def test_a_network_that_cannot_be_traced_gets_a_message_from_export(tmp_path):
    network = partial(Faulty, lambda _, x, sigma: x if x.abs().max() < 1e9 else -x)
    regime = train_regimes({"calm": ROWS}, steps=2, network=network)["calm"]
    with pytest.raises(ScusumError, match="cannot export the network 'Faulty'"):
        export_regime(regime, tmp_path, print)
    assert not os.listdir(tmp_path)


def test_dropout_follows_the_seed_and_batch_norm_and_frozen_weights_are_kept(calm, tmp_path):
    torch.rand(1)
    state, again = torch.get_rng_state(), train_regimes({"calm": ROWS}, steps=30, network=Dense)["calm"]
    calm.save(tmp_path)
    x = calm.encode(ROWS[:9])
    for other in (calm, again, load_regime(tmp_path, Dense((4,)))):
        assert torch.equal(other.score(x, 0.2), calm.score(x, 0.2))
    assert torch.allclose(calm.score(x[:1], 0.2), calm.score(x, 0.2)[:1], atol=1e-4)

    recipe, tuned = Recipe(**SMALL["vectors"] | {"steps": 10}), []
    for _ in range(2):
        torch.set_rng_state(state) if tuned else torch.rand(1)
        tuned.append(fine_tune(calm, [sensor_rows(("leak", 200))], [], recipe, 0, torch.device("cpu"), lambda: None))
    assert torch.equal(tuned[0].score(x, 0.2), tuned[1].score(x, 0.2))
    before, after = calm.network.user.module, tuned[0].network.user.module
    assert torch.equal(before.frequencies, after.frequencies) and not torch.equal(before.last.weight, after.last.weight)
    assert after.layers[1].num_batches_tracked == before.layers[1].num_batches_tracked + 10


@pytest.mark.slow
@pytest.mark.parametrize(("network", "returns"), [(partial(Dense, width=64), "correction"), (Score, "score")])
def test_a_network_learns_the_score_of_two_clusters(network, returns):
    generator = np.random.default_rng(0)
    rows = generator.choice([-0.9, 0.9], (6000, 1)) + generator.normal(0, np.sqrt(1 - 0.81), (6000, 1))
    regime = train_regimes({"two": rows}, steps=600, network=network, returns=returns)["two"]
    x, variance = regime.encode(rows[:1000]), 0.19 + 0.3**2
    truth = (0.9 * torch.tanh(0.9 * x / variance) - x) / variance
    error, gaussian = ((each - truth).square().mean() for each in (regime.score(x, 0.3), -x / (1 + 0.3**2)))
    assert error < gaussian / 3
    assert torch.equal(regime.score(x, 0.3), regime.network.user(x, torch.tensor([0.3]))) == (returns == "score")


@pytest.mark.slow
@pytest.mark.parametrize("network", [None, Convolutional])
def test_train_regimes_takes_frames(network):
    def frames(*parts, seed):
        return np.stack(scene(*parts, seed=seed))

    regimes = train_regimes({name: frames((name, 90), seed=1) for name in ("calm", "van")}, steps=10, network=network)
    detector = Detector(regimes, {"yard": Stream("calm", ["van"])}, false_alarm_every=10_000)
    detector.calibrate({name: frames((name, 80), seed=2) for name in regimes})
    watched = frames(("calm", 20), ("van", 20), seed=3)
    (alarm,) = [event for frame in watched for event in detector.update({"yard": frame})]
    assert alarm.change == "van" and 20 <= alarm.index < 35

    x, sigma = regimes["calm"].encode(watched[:2]), torch.tensor([0.1, 0.2])
    probe = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).sign()
    product = torch.func.jvp(lambda x: regimes["calm"].score(x, sigma), (x,), (probe,))[1]
    assert torch.allclose(regimes["calm"].laplacian(x, sigma, probe), (product * probe).sum((1, 2, 3)), rtol=1e-3)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_the_laplacian_is_the_trace_of_the_score_s_jacobian(calm, trained_tables, mode):
    for regime in (calm, load_regime(trained_tables / "checkpoints/calm")):
        x, score = regime.encode(ROWS[:3]), partial(regime.score, sigma=0.2)
        traces = [torch.autograd.functional.jacobian(score, row[None])[0, :, 0].trace().item() for row in x]
        with mode():
            assert regime.laplacian(regime.encode(ROWS[:3]), 0.2).tolist() == pytest.approx(traces, rel=1e-4)


def test_score_refuses_what_it_would_misread(calm):
    for x, sigma, problem in (
        (ROWS, 0.2, "encode"),
        (torch.ones(2, 3), 0.2, "batch, 4"),
        (torch.ones(2, 4), 0, "above"),
    ):
        with pytest.raises(ScusumError, match=problem):
            calm.score(x, sigma)


def test_a_model_of_version_3_gives_the_same_score():
    regime = load_regime(Path(__file__).parents[1] / "formats/v3/own-network", partial(Dense, width=4))
    score = regime.score(torch.tensor([[0.5, -0.5, 1.0, 0.0]]), 0.2)
    assert score[0].tolist() == pytest.approx([-8.6831, 8.70169, -0.836334, -8.75988e-05], abs=1e-3)
