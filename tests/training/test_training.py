"""Splits, staleness, saved models, resuming and several processes."""

import json
import random
import shutil
import signal
import time

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scenes import scene, write_site, write_video
from sessions import detect, events, refusal, running, scusum, wait_until

from scusum import load_regime
from scusum.site.schema import Training
from scusum.sources.preprocessing import Preprocessing
from scusum.training.data import RandomBatches
from scusum.training.fit import Hooks, fit
from scusum.training.module import ScoreMatching
from scusum.training.presets import PRESETS, load_recipe
from scusum.training.split import set_aside


def checksum(folder, regime="calm"):
    return load_regime(folder / "checkpoints" / regime).card.weights_sha256


@given(st.lists(st.integers(30, 500), min_size=1, max_size=8))
def test_what_is_held_out_is_one_block_after_the_rest(lengths):
    split = set_aside(np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1]))
    training, holdout = np.concatenate(split.training), np.concatenate(split.holdout)
    assert training.max() < holdout.min() and (np.diff(holdout) == 1).all()
    assert 0.15 <= len(holdout) / sum(lengths) <= 0.55


def test_whole_recordings_are_held_out_where_there_are_several():
    assert [len(each) for each in set_aside([np.arange(100 + n) for n in range(6)]).holdout] == [104, 105]


def test_batches_from_disk_equal_batches_from_memory():
    batches = RandomBatches(np.split(np.arange(300.0).reshape(100, 3), [10, 55]), 64, seed=0, rank=0)
    expected, batches.whole = batches[7], None
    assert torch.equal(batches[7], expected)


@pytest.mark.long
def test_a_unet_learns_the_score_of_gaussian_frames():
    """Pixels that move together: the untrained network, which takes them as independent, is far off."""
    generator, sigma = np.random.default_rng(0), 0.1
    frames = np.clip(128 + 25.5 * generator.standard_normal((3000, 1, 1, 1)), 0, 255).round() + np.zeros((16, 16, 1))
    recipe = load_recipe(Training(steps=1000), PRESETS, table=False)
    network = fit(set_aside([frames.astype(np.uint8)]), Preprocessing(), recipe, Training(), Hooks()).network
    offsets = torch.tensor(
        0.1 * generator.standard_normal((200, 1, 1, 1)) + sigma * generator.standard_normal((200, 1, 16, 16))
    ).float()
    shared = 256 * 0.1**2 / (256 * 0.1**2 + sigma**2)
    truth = -(offsets - shared * offsets.mean((2, 3), keepdim=True)) / sigma**2
    learned = network.score(128 / 255 + offsets, torch.full((200,), sigma))
    assert (learned - truth).square().sum() / truth.square().sum() < 0.05


def test_a_stale_model_is_noticed_and_only_it_is_trained_again(yard):
    site, before = yard / "site.yaml", (checksum(yard), checksum(yard, "van"))
    assert "up to date" in scusum("train", site).output
    assert "settings have changed" in refusal("calibrate", write_site(yard, {"a": "quiet.mkv"}, input={"fps": 2}))
    write_video(yard / "van.mkv", scene(("van", 100), seed=11))
    assert "'van' is stale: its footage has changed" in refusal("calibrate", write_site(yard, {"a": "quiet.mkv"}))
    assert "Training calm" not in scusum("train", site).output
    assert checksum(yard) == before[0] and checksum(yard, "van") != before[1]


def test_models_and_calibration_serve_without_their_footage(yard):
    assert scusum("calibrate", site := write_site(yard, {"b": "changing.mkv"})).exit_code == 0
    shutil.rmtree(yard / "checkpoints/.cache")
    for name in ("calm.mkv", "van.mkv"):
        (yard / name).unlink()
    assert [each["onset_index"] for each in events(detect(site))] == [50]


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("*.safetensors", lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        ("model.json", lambda content: content[:50], "is damaged"),
        ("model.json", lambda content: content.replace(b'"depth": 1', b'"depth": 2'), "does not fit"),
        ("model.json", lambda content: content.replace(b'"format_version": 3', b'"format_version": 9'), "Upgrade"),
    ],
)
def test_a_damaged_model_is_named(yard, pattern, damage, message):
    (path,) = (yard / "checkpoints/calm").glob(pattern)
    path.write_bytes(damage(path.read_bytes()))
    assert message in (error := refusal("calibrate", yard / "site.yaml")) and str(path) in error


def test_a_non_finite_loss_stops_training_and_keeps_the_old_model(plant):
    before = checksum(plant)
    (plant / "wild.yaml").write_text((PRESETS / "small.yaml").read_text().replace("0.002", "1e30"))
    site = write_site(plant, {"a": "changing.csv"}, tables=True, training={"preset": "wild.yaml", "steps": 20})
    assert "loss is not finite" in refusal("train", site)
    assert checksum(plant) == before


@pytest.mark.long
def test_training_killed_at_several_moments_ends_with_the_same_weights(yard):
    (yard / "often.yaml").write_text(
        (PRESETS / "small.yaml").read_text().replace("validate_every: 100", "validate_every: 10")
    )
    site = write_site(yard, {"a": "quiet.mkv"}, training={"preset": "often.yaml", "steps": 85})
    unbroken = shutil.copytree(yard, yard.with_name("unbroken"))
    assert scusum("train", unbroken / "site.yaml", "van").exit_code == 0

    def saved():
        return [path.stat().st_mtime_ns for path in (yard / "checkpoints/van").glob("resume-*.ckpt")]

    moments = random.Random(0)
    for kill, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 130), (signal.SIGKILL, -9)):
        before = saved()
        with running("train", site, "van") as process:
            wait_until(lambda before=before: saved() != before, process)
            time.sleep(moments.uniform(0, 0.4))
            process.send_signal(kill)
            assert process.wait(60) == status
    assert "Resuming from step" in scusum("train", site, "van").output
    assert checksum(yard, "van") == checksum(unbroken, "van") and not saved()


@pytest.mark.long
def test_two_processes_train_one_model(plant):
    single = checksum(plant)
    site = write_site(plant, {"a": "changing.csv"}, tables=True, training={"steps": 60, "devices": 2}, wandb={})
    with running("train", site, "calm", "leak") as process:
        output = process.communicate(timeout=200)[0]
    assert process.returncode == 0, output
    assert (output.count("Trained calm"), output.count("Trained leak")) == (1, 1)
    # Had both ranks drawn the same batches and noise, their mean gradient would be the single process's.
    assert checksum(plant) != single
    assert len(list((plant / "checkpoints/calm").glob("[!.]*"))) == 2
    assert len(list(plant.glob("wandb/offline-run-*"))) == 2
    assert [each["change"] for each in events(detect(site))] == ["leak"]


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")
def test_training_and_detection_on_cuda(yard):
    on_cuda = {"training": {"steps": 200, "accelerator": "cuda"}, "scoring": {"device": "cuda"}}
    assert scusum("train", site := write_site(yard, {"a": "quiet.mkv", "b": "changing.mkv"}, **on_cuda)).exit_code == 0
    assert [(each["stream"], each["onset_index"]) for each in events(detect(site))] == [("b", 50)]


def test_each_rank_has_its_own_noise(trained_tables, monkeypatch):
    network = load_regime(trained_tables / "checkpoints/calm").network
    module, losses = ScoreMatching(network, load_recipe(Training(), PRESETS, True), seed=0), []
    monkeypatch.setattr(module, "log_dict", lambda *_, **__: None)
    for rank in (0, 0, 1):
        monkeypatch.setattr(ScoreMatching, "global_rank", rank)
        losses.append(float(module.training_step(network.origin.expand(8, -1))))
    assert losses[0] == losses[1] != losses[2]


def test_the_card_says_what_the_model_is(trained_video):
    card = json.loads((trained_video / "checkpoints/calm/model.json").read_text())
    assert (card["format_version"], card["architecture"]["shape"], card["preprocessing"]["fps"]) == (3, [64, 64, 3], 5)


def test_a_change_starts_from_the_normal_networks_or_says_that_it_cannot(yard):
    def likeness(name):
        calm, van = (getattr(load_regime(yard / "checkpoints" / each), name).head.weight for each in ("calm", "van"))
        return torch.cosine_similarity(calm.flatten(), van.flatten(), 0)

    site, normal = yard / "site.yaml", checksum(yard)
    assert likeness("network") > 0.6 and likeness("motion") > 0.6
    (yard / "checkpoints/calm").rename(yard / "aside")
    assert "'van' starts from nothing" in scusum("train", site, "van").output
    (yard / "aside").rename(yard / "checkpoints/calm")
    run = detect(write_site(yard, {"a": "changing.mkv"}))
    assert checksum(yard) == normal and [each["change"] for each in events(run)] == ["van"]
