"""Training on several nodes and devices, as real processes that meet on loopback."""

import contextlib
import os
import subprocess
import sys

import pytest
import torch
from scenes import write_site, write_table
from servers import free_port
from sessions import refusal, running, scusum, wait_until

from scusum import load_regime
from scusum.onboarding.watched_site import claim
from scusum.site.schema import Training
from scusum.training.presets import PRESETS
from scusum.training.ranks import is_first_process

ON_A_SLOW_DISK = """
import os, time
from scusum.cli.app import main

def replace(source, target, replace=os.replace):
    time.sleep(str(target).endswith("model.json"))
    replace(source, target)

os.replace = replace
main()
"""
MEETING = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500"}
LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}


@contextlib.contextmanager
def two_nodes(site):
    meeting = os.environ | LOOPBACK | MEETING | {"MASTER_PORT": str(free_port())}
    command = [sys.executable, "-c", ON_A_SLOW_DISK, "train", site]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    with contextlib.ExitStack() as stack:
        nodes = [subprocess.Popen(command, env=meeting | {"NODE_RANK": rank}, **options) for rank in "01"]
        for node in nodes:
            stack.callback(stack.enter_context(node).kill)
        yield nodes


@pytest.mark.long
def test_two_nodes_train_a_change_from_the_normal_weights_on_a_slow_disk(yard):
    # A node that missed the normal model would follow another recipe, which validates at other steps.
    (yard / "brief.yaml").write_text((PRESETS / "small.yaml").read_text().replace("steps: 300", "steps: 55"))
    site = write_site(yard, {"a": "quiet.mkv"}, training={"preset": "brief.yaml", "nodes": 2})
    with two_nodes(site) as (first, second):
        said = second.communicate(timeout=200)[0]
        assert second.returncode == 0 and "Trained" not in said, said
        calm, van = (load_regime(yard / "checkpoints" / name) for name in ("calm", "van"))
        said = first.communicate(timeout=200)[0]
    assert first.returncode == 0 and "Trained calm" in said and "Trained van" in said, said
    assert calm.card.settings_fingerprint == van.card.settings_fingerprint
    assert torch.cosine_similarity(calm.network.head.weight.flatten(), van.network.head.weight.flatten(), 0) > 0.6
    assert (
        "up to date" in scusum("train", write_site(yard, {"a": "quiet.mkv"}, training={"preset": "brief.yaml"})).output
    )


@pytest.mark.long
def test_a_lost_node_is_one_message(plant):
    site = write_site(plant, {"a": "changing.csv"}, tables=True, training={"steps": 100_000, "nodes": 2})
    with two_nodes(site) as (first, second):
        wait_until(lambda: list(plant.glob("checkpoints/calm/resume-*.ckpt")), second)
        second.kill()
        said = first.communicate(timeout=200)[0]
    assert first.returncode == 2 and "has ended or cannot be reached" in said and "Traceback" not in said, said


@pytest.mark.long
def test_watch_trains_on_two_devices(tmp_path):
    table, out = write_table(tmp_path / "pump.csv", ("calm", 900)), tmp_path / "watched"
    out.mkdir()
    claim(out, [str(table)])
    (out / "site.yaml").write_text(
        "false_alarm_every: 8h\nregimes: {pump: ../pump.csv}\nstreams: {pump: {source: ../pump.csv, normal: pump}}\n"
        "training: {devices: 2, steps: 20, accelerator: cpu}\n"
    )
    with running("watch", table, "--out", out, env=os.environ | LOOPBACK) as process:
        said = process.communicate(timeout=200)[0]
    assert process.returncode == 0 and said.count("Trained pump") == 1, said


@pytest.mark.parametrize(
    ("settings", "variables", "first"),
    [
        ({}, {"NODE_RANK": "1", "RANK": "1"}, True),
        ({"devices": 2}, {}, True),
        ({"devices": 2}, {"LOCAL_RANK": "1"}, False),
        ({"nodes": 2}, MEETING | {"NODE_RANK": "0"}, True),
        ({"nodes": 2}, MEETING | {"NODE_RANK": "1"}, False),
        ({"nodes": 2, "devices": 2}, MEETING | {"NODE_RANK": "1", "LOCAL_RANK": "0"}, False),
        ({"nodes": 2}, {"TORCHELASTIC_RUN_ID": "a", "RANK": "0", "LOCAL_RANK": "0"}, True),
        ({"nodes": 2}, {"TORCHELASTIC_RUN_ID": "a", "RANK": "1", "LOCAL_RANK": "0"}, False),
        ({"nodes": 2}, {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "1", "SLURM_PROCID": "1"}, False),
    ],
)
def test_only_one_process_is_the_first(settings, variables, first, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert is_first_process(Training(**settings)) == first


@pytest.mark.parametrize(
    "variables", [MEETING, {"NODE_RANK": "0"}, MEETING | {"NODE_RANK": "2"}, MEETING | {"NODE_RANK": "one"}]
)
def test_a_node_that_could_never_meet_the_others_is_refused(plant, variables, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    site = write_site(plant, {"a": "changing.csv"}, tables=True, training={"steps": 60, "nodes": 2})
    assert "NODE_RANK from 0 to 1" in refusal("train", site)
