"""Every branch that the hardware chooses, forced on whatever machine runs the tests."""

import json
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch.plugins import MixedPrecision
from scenes import EVERY_FRAME, scene, sensor_rows, write_site
from sessions import detect, events, refusal, scusum, summary, trace

from scusum import fallbacks, load_regime
from scusum.readings import Measures, Pass
from scusum.scores import device as devices
from scusum.scores import scorer as scorers
from scusum.scores.noise import noise_keys
from scusum.scores.quantized import int8_available
from scusum.scores.scorer import Scorer, Scoring
from scusum.site.schema import Training
from scusum.site.yaml_file import read_yaml
from scusum.training import fit as fitting
from scusum.training.fine_tuning import fine_tune
from scusum.training.learner import denoising_loss, perturbation
from scusum.training.presets import PRESETS, Recipe
from scusum.training.saved_model import Architecture, ModelCard, TrainedRegime
from scusum.training.split import Split

CPU, CUDA, MPS = map(torch.device, ("cpu", "cuda", "mps"))
TINY = Recipe(
    widths=(8, 8),
    depth=1,
    steps=20,
    batch_size=4,
    learning_rate=0.01,
    sigma_range=(0.1, 0.6),
    average_decay=0.5,
    validate_every=10,
)


def pretend(monkeypatch, *present):
    """Make the probes report this hardware and no other."""
    monkeypatch.setattr(torch.cuda, "is_available", lambda: "cuda" in present)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: int("cuda" in present))
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda **_: "bf16" in present)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: "mps" in present)
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: "bf16" in present)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: "amx" in present)
    monkeypatch.setattr(devices, "has_gpu", lambda: "cuda" in present or "driver" in present)
    monkeypatch.setattr(fallbacks, "said", [])
    monkeypatch.setattr(devices, "int8_available", lambda: "int8" in present)


class Witness(lightning.Callback):
    """Notes what the last layer computed in, and how far it has moved from its start at zero."""

    def on_train_start(self, trainer, module):
        self.dtypes = set()
        self.hook = module.main.network.head.register_forward_hook(lambda _, __, output: self.dtypes.add(output.dtype))

    def on_train_end(self, trainer, module):
        self.hook.remove()
        self.weights = module.main.network.head.weight.detach().flatten().clone()


def train(kind, precision, accelerator="cpu"):
    data = np.stack(scene(("calm", 48)))[:, 8:24, 24:40] if kind == "frames" else sensor_rows(("calm", 480))
    split, witness = Split([data[len(data) // 3 :]], [data[: len(data) // 3]]), Witness()
    training = Training(accelerator=accelerator, precision=precision)
    # Each optimizer meets each precision.
    recipe, hooks = (
        TINY.model_copy(update={"optimizer": "muon"}) if kind == "frames" else TINY,
        fitting.Hooks(callbacks=[witness]),
    )
    witness.loss = fitting.fit(split, EVERY_FRAME, recipe, training, hooks).card.held_out_loss
    return witness


@cache
def in_float32(kind):
    return train(kind, "32")


def assert_learns_as_in_float32(witness, kind):
    assert witness.loss == pytest.approx(in_float32(kind).loss, rel=0.05)
    assert torch.cosine_similarity(witness.weights, in_float32(kind).weights, 0) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "precision", "hardware", "dtype"),
    [
        ("frames", "auto", "bf16", torch.bfloat16),
        ("frames", "auto", "none", torch.float32),
        ("frames", "32", "bf16", torch.float32),
        ("frames", "bf16", "none", torch.bfloat16),
        ("frames", "16", "none", torch.bfloat16),
        ("table", "auto", "bf16", torch.float32),
        ("table", "32", "none", torch.float32),
        ("table", "bf16", "none", torch.bfloat16),
        ("table", "16", "none", torch.bfloat16),
    ],
)
def test_each_training_precision_learns(monkeypatch, kind, precision, hardware, dtype):
    pretend(monkeypatch, hardware)
    witness = train(kind, precision)
    assert witness.dtypes == {dtype}
    assert_learns_as_in_float32(witness, kind)


@pytest.mark.parametrize(
    ("hardware", "dtype", "view"),
    [("bf16", torch.bfloat16, "frame"), ("none", torch.float32, "frame"), ("none", torch.float32, "motion")],
)
@pytest.mark.parametrize("optimizer", ["adamw", "muon"])
def test_a_refresh_learns_in_each_precision(monkeypatch, hardware, dtype, view, optimizer):
    pretend(monkeypatch, hardware)
    frames = np.stack(scene(("calm", 48)))[:, 8:24, 24:40, : 3 if view == "frame" else 1]
    architecture = Architecture("unet", frames.shape[1:], TINY.widths, TINY.depth)
    card, dtypes = ModelCard(architecture, EVERY_FRAME, TINY.sigma_range, 1.0), set()
    model = TrainedRegime(card, architecture.build(), architecture.build_motion() if view == "frame" else None)
    model.network.head.register_forward_hook(
        lambda layer, _, output: dtypes.add(output.dtype) if layer.weight.requires_grad else None
    )
    recipe = TINY.model_copy(update={"optimizer": optimizer, "learning_rate": 0.016})
    tuned = fine_tune(model, [frames[:32]], [], recipe, 0, CPU, lambda: None)
    assert dtypes == {dtype}
    x = model.network.encode(torch.from_numpy(frames[32:]))
    before, after = (
        denoising_loss(each.network, x, *perturbation(x, (0.2, 0.2), 1)) / each.network.loss_weight(torch.tensor(0.2))
        for each in (model, tuned)
    )
    assert after < before / 3 and tuned.network.head.weight.any() and not model.network.head.weight.any()


@pytest.mark.parametrize("kind", ["frames", "table"])
def test_float16_with_loss_scaling_learns(monkeypatch, kind):
    """On a processor Lightning turns 16 into bf16, so this gives it the plugin that a GPU would get."""

    class Scaling(lightning.Trainer):
        def __init__(self, precision, **settings):
            scaler = torch.amp.GradScaler("cpu", init_scale=256)
            super().__init__(plugins=MixedPrecision(precision, "cpu", scaler), **settings)

    with monkeypatch.context() as patch:
        patch.setattr(lightning, "Trainer", Scaling)
        witness = train(kind, "16")
    assert witness.dtypes == {torch.float16}
    assert_learns_as_in_float32(witness, kind)


@pytest.mark.parametrize(
    ("hardware", "kind", "expected"),
    [
        ("cuda mps bf16", "frames", ("cuda", "bf16-mixed")),
        ("cuda", "frames", ("cuda", "32-true")),
        ("cuda bf16", "table", ("cuda", "32-true")),
        ("mps bf16", "frames", ("mps", "32-true")),
        ("mps", "table", ("cpu", "32-true")),
        ("amx", "frames", ("cpu", "bf16-mixed")),
    ],
)
def test_what_auto_trains_on(monkeypatch, hardware, kind, expected):
    def stop(accelerator, precision, **_):
        raise LookupError(accelerator, precision)

    pretend(monkeypatch, *hardware.split())
    monkeypatch.setattr(lightning, "Trainer", stop)
    with pytest.raises(LookupError) as asked:
        train(kind, "auto", "auto")
    assert asked.value.args == expected
    assert len(fallbacks.said) == ((hardware, kind) == ("mps", "table"))


@pytest.mark.parametrize(
    ("hardware", "one_pass", "expected"),
    [
        ("int8 bf16", True, (CPU, "int8")),
        ("int8 bf16", False, (CPU, "float32")),
        ("bf16", True, (CPU, "bf16")),
        ("none", True, (CPU, "float32")),
        ("cuda int8 bf16", True, (CUDA, "bf16")),
        ("cuda int8", True, (CUDA, "float32")),
        ("mps", True, (CPU, "float32")),
    ],
)
def test_what_auto_scores_on(monkeypatch, hardware, one_pass, expected):
    pretend(monkeypatch, *hardware.split())
    device = devices.choose_device()
    assert (device, devices.choose_arithmetic("auto", device, one_pass)) == expected


@pytest.mark.parametrize(
    ("hardware", "asked", "cause"),
    [
        ("driver", "auto", "cannot use the GPU"),
        ("mps", "auto", "Apple's GPU"),
        ("driver", "cpu", None),
        ("cuda", "auto", None),
        ("none", "auto", None),
    ],
)
def test_a_gpu_that_is_passed_over_is_named_once(monkeypatch, capsys, hardware, asked, cause):
    import scusum.cli.terminal  # noqa: F401

    pretend(monkeypatch, hardware)
    assert devices.choose_device(asked) == devices.choose_device(asked)
    lines = capsys.readouterr().out.splitlines()
    assert [line.startswith("warning: ") and cause in line for line in lines] == [True] * bool(cause)


@pytest.mark.parametrize(("key", "value"), [("precision", "int8"), ("device", "mps"), ("device", "cuda:1")])
def test_hardware_that_is_missing_is_refused(yard, monkeypatch, key, value):
    pretend(monkeypatch, "cuda")
    assert f"{key} '{value}'" in refusal("calibrate", write_site(yard, {"a": "quiet.mkv"}, scoring={key: value}))


@pytest.mark.parametrize(("hardware", "dtype"), [("int8", None), ("bf16", torch.bfloat16), ("none", torch.float32)])
def test_each_scoring_arithmetic_names_the_camera(yard, monkeypatch, hardware, dtype):
    if hardware == "int8" and not int8_available():
        pytest.skip("this processor has no 8-bit kernels")
    pretend(monkeypatch, hardware)
    dtypes, convolve = set(), torch.nn.Conv2d.forward

    def noting(*arguments):
        dtypes.add((output := convolve(*arguments)).dtype)
        return output

    monkeypatch.setattr(torch.nn.Conv2d, "forward", noting)
    cameras = {name: {"path": f"{name}.mkv", "start": 8, "end": 14} for name in ("quiet", "changing")}
    site = write_site(yard, cameras, calibration={"sigma": 0.05})
    alarms = [(each["stream"], each["change"], each["onset_time"]) for each in events(detect(site))]
    assert alarms == [("changing", "van", 2)]
    # The 8-bit network has kernels of its own.
    assert dtypes == {dtype} - {None}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["frames", "vectors"])
def test_the_full_preset_trains_calibrates_and_detects(request, kind):
    """With the preset's networks, but a batch and footage that a processor gets through in seconds."""
    tables = kind == "vectors"
    folder = request.getfixturevalue("plant" if tables else "yard")
    preset = read_yaml(PRESETS / "full.yaml")[0]
    preset["frames"]["batch_size"] = 2
    (folder / "full.yaml").write_text(json.dumps(preset))
    calm = "calm.csv" if tables else {"path": "calm.mkv", "end": 16}
    source = "changing.csv" if tables else {"path": "changing.mkv", "start": 9, "end": 14}
    site = write_site(
        folder,
        {"a": source},
        ["unknown"],
        regimes={"calm": calm},
        training={"preset": "full.yaml", "steps": 2},
        calibration={"sigma": 0.1},
    )
    for command in ("train", "calibrate"):
        assert (result := scusum(command, site)).exit_code == 0, result.output
    widths = load_regime(folder / "checkpoints/calm").card.architecture.widths
    assert list(widths) == list(map(int, preset[kind]["widths"]))
    run = detect(site)
    assert summary(run)["complete"] and np.isfinite([float(row["evidence"]) for row in trace(run)]).all()
    (alarm,) = events(run, "alarm")
    assert alarm["index"] >= (100 if tables else 5)


def test_scoring_on_an_apple_gpu_avoids_torchs_faults(trained_video, monkeypatch):
    """The processor stands in for the device, and notes each call that is known to go wrong there."""
    networks = {"calm": load_regime(trained_video / "checkpoints/calm").network}
    frames, keys = np.stack(scene(("calm", 4))), noise_keys("a", np.arange(4))

    def score(device):
        scorer, calm = Scorer(networks, Scoring(), device), Pass("calm", 0.05)
        return *scorer.read(frames, keys, {calm: Measures.FIT | Measures.CELLS}).values(), scorer.error_map(
            frames, keys, calm
        )

    expected, move, copies = score(CPU), torch.Tensor.to, []

    def to(tensor, *arguments, **keywords):
        if arguments and arguments[0] == MPS:
            copies.append({"blocking": not keywords.get("non_blocking"), "alone": scorers._MPS_LOCK.locked()})
            arguments = CPU, *arguments[1:]
        return move(tensor, *arguments, **keywords)

    pretend(monkeypatch, "mps")
    monkeypatch.setattr(torch.Tensor, "to", to)
    monkeypatch.setattr(torch.Tensor, "index_select", lambda *_: pytest.fail("this would copy every window"))
    results = [score(devices.choose_device("mps"))]
    assert copies and all(copy == {"blocking": True, "alone": True} for copy in copies)
    with ThreadPoolExecutor(2) as pool:
        results += pool.map(score, [MPS] * 2)
    assert all(np.array_equal(*pair) for result in results for pair in zip(result, expected, strict=True))
