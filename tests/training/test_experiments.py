"""Siblings, trials and single regimes: each finds its own model, and none is lost."""

import contextlib
import json
import shutil

import pytest
from scenes import write_site, write_table
from sessions import detect, events, refusal, running, scusum

from scusum import load_regime
from scusum.planning.stream_setup import saved_memory
from scusum.site.overrides import Override
from scusum.site.schema import load_site
from scusum.training.checkpoints import current_folder, load_current
from scusum.training.fit import Hooks
from scusum.training.footage import RegimeFootage
from scusum.training.memory import load_memory
from scusum.training.presets import PRESETS
from scusum.training.regime import RegimeTraining

pytestmark = pytest.mark.slow


def train(*arguments):
    result = scusum("train", *arguments)
    assert result.exit_code == 0, result.output
    return result.output


def checksum(folder):
    return load_regime(folder).card.weights_sha256


def in_use(file, regime="calm"):
    return checksum(current_folder(load_site(file), regime, lambda _: None))


def sibling(plant, **settings):
    (file := plant / "other.yaml").write_text(json.dumps(json.loads((plant / "site.yaml").read_text()) | settings))
    return file


def test_siblings_go_on_detecting_with_their_own_models(plant):
    site, other, home = (
        plant / "site.yaml",
        sibling(plant, training={"steps": 60, "seed": 1}),
        plant / "checkpoints/calm",
    )
    first, trace = checksum(home), (detect(site) / "trace.csv").read_bytes()
    assert f"is kept in {home}/.replaced/1" in train(other)
    assert in_use(site) == first != checksum(home) == in_use(other)
    assert (detect(other, out="b") / "trace.csv").read_bytes() != trace
    again = scusum("detect", site, "--out", plant / "a")
    assert "Calibrating" not in again.output and (plant / "a/trace.csv").read_bytes() == trace

    for file in (site, other, site):
        assert "Training" not in train(file) and checksum(home) == in_use(file)
    assert checksum(home) == first and len(list(home.glob(".replaced/*"))) == 2


def test_siblings_with_other_footage_are_told_apart_without_it(plant):
    write_table(plant / "winter.csv", ("calm", 600), seed=9)
    site, other = plant / "site.yaml", sibling(plant, regimes={"calm": "winter.csv", "leak": "leak.csv"})
    first = in_use(site)
    train(other, "calm")
    for name in ("calm.csv", "winter.csv"):
        (plant / name).unlink()
    assert in_use(site) == first != in_use(other)


def test_siblings_remember_their_own_normal_footage(plant):
    def remembered(file):
        site = load_site(file)
        return sum(map(len, load_memory(saved_memory(site, "calm", load_current(site, "calm")))))

    write_table(plant / "winter.csv", ("calm", 600), seed=9)
    site, other = plant / "site.yaml", sibling(plant, regimes={"calm": "winter.csv", "leak": "leak.csv"})
    train(other)
    assert [scusum("calibrate", file).exit_code for file in (site, other)] == [0, 0]
    assert remembered(site) > 600 >= remembered(other)


def test_an_edit_to_a_preset_can_be_undone_without_training(plant):
    (preset := plant / "own.yaml").write_text(text := (PRESETS / "small.yaml").read_text())
    train(site := sibling(plant, training={"preset": "own.yaml", "steps": 60}), "calm")
    first = in_use(site)
    preset.write_text(text.replace("0.002", "0.003"))
    assert "is kept in" in train(site, "calm") and in_use(site) != first
    preset.write_text(text)
    assert in_use(site) == first


def test_saving_keeps_the_model_that_was_there(plant):
    calm, leak = (load_regime(plant / "checkpoints" / name) for name in ("calm", "leak"))
    for model in (calm, calm, leak, leak):
        model.save(plant / "mine")
    assert [*map(checksum, plant.glob("mine/.replaced/*"))] == [calm.card.weights_sha256]
    assert checksum(plant / "mine") == leak.card.weights_sha256


def test_a_siblings_unfinished_training_is_left_to_it(plant):
    def interrupt(step, *_):
        if step > 5:
            raise KeyboardInterrupt

    footage = RegimeFootage.find(load_site(other := sibling(plant, training={"steps": 9, "validate_every": 4})), "calm")
    with pytest.raises(KeyboardInterrupt):
        RegimeTraining(footage).run(footage.decode()[0], Hooks(interrupt))
    train(plant / "site.yaml", "calm")
    assert "Resuming from step 4" in train(other, "calm")


def test_a_trial_trains_beside_another_and_leaves_the_sites_models(plant):
    site, first = plant / "site.yaml", checksum(plant / "checkpoints/calm")
    assert "--training.seed=2`" in refusal("calibrate", site, "--training.seed=2")
    other = RegimeTraining(RegimeFootage.find(load_site(site, [Override("training.seed", "1")]), "calm"))
    with other.claimed():
        assert "Waiting" not in train(site, "--training.seed=2")
    assert checksum(plant / "checkpoints/calm") == first and not (plant / "checkpoints/calm/.replaced").exists()
    assert "a trial that is: `--training.seed=2`" in refusal("calibrate", site, "--training.seed=3")
    assert "up to date" in train(site, "--training.seed=0", "--training.accelerator=auto")
    assert "up to date" in train(sibling(plant, training={"steps": 60, "seed": 2}))


@pytest.mark.parametrize("flag", ["learning_rate=0.01", "widths=[16]", "batch_size=8", "precision=bf16"])
def test_a_value_in_place_of_the_presets_makes_another_model(plant, flag):
    train(plant / "site.yaml", "calm", f"--training.{flag}")
    (trial,) = plant.glob("checkpoints/calm.trials/*")
    assert checksum(trial) != checksum(plant / "checkpoints/calm")


def test_a_regime_from_a_folder_serves_a_site(plant, monkeypatch):
    (work := plant / "work").mkdir()
    (work / "usual").mkdir()
    shutil.copy(plant / "calm.csv", work / "usual")
    monkeypatch.chdir(work)
    train("usual", "--training.steps=60", "--training.accelerator=cpu")
    (model,) = work.glob("checkpoints/usual.trials/*")
    assert checksum(model) == checksum(plant / "checkpoints/calm") and not list(work.glob("*.yaml"))

    # A site elsewhere and with other training settings names it; one that agrees with it finds it.
    streams = {"a": {"source": str(plant / "changing.csv"), "normal": "usual"}}
    named = {"usual": {"footage": "work/usual", "model": str(model.relative_to(plant))}}
    for site in (
        write_site(plant, {}, regimes=named, streams=streams, training={}),
        write_site(work, {}, regimes={"usual": "usual"}, streams=streams),
    ):
        assert 100 <= events(detect(site), "alarm")[0]["index"] < 130


def test_a_named_model_that_does_not_fit_is_refused(plant):
    site = plant / "site.yaml"
    train(plant / "leak.csv", "alone", "--out", plant, "--training.steps=5")
    (alone,) = plant.glob("checkpoints/alone.trials/*")
    assert "standardise the columns differently" in refusal("calibrate", site, f"--regimes.leak.model={alone}")
    assert "holds no model.json" in refusal("train", site, "--regimes.calm.model=nowhere")
    named = "--regimes.calm.model=checkpoints/calm"
    assert "was trained with input.columns" in refusal("calibrate", site, named, "--input.columns=other")
    assert "names a finished model" in refusal("train", site, "calm", named)
    assert "--out is for footage" in refusal("train", site, "--out", plant)
    assert "one name at most" in refusal("train", plant / "leak.csv", "a", "b")


def test_the_card_alone_repeats_a_training(yard):
    (yard / "own.yaml").write_text((PRESETS / "small.yaml").read_text().replace("steps: 300", "steps: 6"))
    flags = "--training.steps=None", "--training.preset=own.yaml", "--training.seed=4", "--input.crop=[0, 0, 0.5, 1]"
    train(yard / "site.yaml", *flags, "--regimes.calm.footage.end=40")
    (calm,), (van,) = (list(yard.glob(f"checkpoints/{name}.trials/*")) for name in ("calm", "van"))
    first, record = (json.loads((each / "model.json").read_text())["record"] for each in (calm, van))
    assert record["starts_from"] == {"regime": "calm", "weights_sha256": checksum(calm)}
    expected = checksum(calm), checksum(van)
    shutil.rmtree(yard / "checkpoints")
    (yard / "own.yaml").unlink()
    regimes = {each["regime"]: {"footage": each["footage"]} for each in (first, record)}
    settings = {"input": record["input"], "training": record["training"] | {"preset": "small"}}
    train(write_site(yard, {"a": "quiet.mkv"}, regimes=regimes, **settings))
    assert (checksum(yard / "checkpoints/calm"), checksum(yard / "checkpoints/van")) == expected


def test_flags_choose_a_network_and_its_arguments(plant):
    (plant / "nets.py").write_text(
        "import torch\n"
        "class Net(torch.nn.Sequential):\n"
        "    def __init__(self, shape, width, bias):\n"
        "        super().__init__(torch.nn.Linear(shape[0], width, bias), torch.nn.Linear(width, shape[0], bias))\n"
        "    def forward(self, x, sigma):\n"
        "        return super().forward(x)\n"
    )
    (plant / "own.yaml").write_text(
        (PRESETS / "small.yaml").read_text() + "  network: {name: 'nets.py:Net', arguments: {width: 2, bias: false}}\n"
    )
    site, wider = plant / "site.yaml", ("--training.preset=own.yaml", "--training.network.arguments.width=5")
    train(site, *wider)
    record = json.loads(next(plant.glob("checkpoints/calm.trials/*/model.json")).read_text())["record"]
    assert record["training"]["network"]["arguments"] == {"width": 5, "bias": False}
    assert [each["change"] for each in events(detect(site, *wider))] == ["leak"]
    assert "training.network: 'name' is missing" in refusal("train", site, wider[1])
    train(sibling(plant, training=record["training"] | {"preset": "small"}), "calm")
    assert (
        json.loads((plant / "checkpoints/calm/model.json").read_text())["record"]["training"]["network"]
        == record["training"]["network"]
    )


@pytest.mark.long
def test_a_trial_waits_for_a_regime_that_another_is_training(plant):
    footage = RegimeFootage.find(load_site(plant / "site.yaml", [Override("training.seed", "1")]), "calm")
    with contextlib.ExitStack() as held:
        held.enter_context((training := RegimeTraining(footage)).claimed())
        with running("train", plant / "site.yaml", "--training.seed=1") as process:
            assert any("Waiting for another training" in line for line in process.stdout)
            training.run(footage.decode()[0], Hooks())
            held.close()
            said = process.stdout.read()
            assert process.wait(60) == 0, said
    assert "Another process has trained calm" in said and "Training calm" not in said and "Trained leak" in said
