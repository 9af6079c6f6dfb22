"""Kills, signals, full disks and lost workers."""

import contextlib
import importlib.util
import json
import os
import random
import resource
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from scenes import write_site
from sessions import detect, events, refusal, running, same_results, summary, traced_bytes, wait_until

from scusum.storage import exclusive


@pytest.fixture
def long_site(trained_video, made_once):
    """A site with alarms and gaps all through it, and its unbroken run. tests/adaptation kills runs that learn."""

    def make(folder):
        shutil.copytree(trained_video, folder, dirs_exist_ok=True)
        (folder / "empty.mp4").touch()
        cameras = {
            "a": ["quiet.mkv", "changing.mkv", "empty.mp4"] * 12,
            "b": ["changing.mkv"] * 20,
            "c": ["calm.mkv"] * 4,
        }
        detect(write_site(folder, cameras, ["van", "unknown"], adapt="off"), out="unbroken", status=3)

    folder = made_once("long", make)
    return folder / "site.yaml", folder / "unbroken"


@pytest.mark.slow
def test_resuming_after_kills_gives_the_unbroken_run(long_site):
    site, unbroken = long_site
    run, moments = site.parent / "killed", random.Random(0)
    assert len(events(unbroken, "alarm")) == 32
    for share, kill in ((0.0, signal.SIGKILL), (0.2, signal.SIGKILL), (0.4, signal.SIGTERM), (0.6, signal.SIGKILL)):
        with running("detect", site, "--out", run, "--resume") as process:
            wait_until(lambda share=share: traced_bytes(run) > share * traced_bytes(unbroken), process)
            time.sleep(moments.uniform(0, 0.1))
            process.send_signal(kill)
            output = process.communicate(timeout=60)[0]
        if kill == signal.SIGTERM:
            assert process.returncode == 130 and "--resume" in output and not summary(run)["complete"]
            assert "The run was stopped" in (run / "report.html").read_text()
    assert traced_bytes(run) < traced_bytes(unbroken)
    for _ in range(2):
        assert same_results(detect(site, "--resume", out=run.name, status=3), unbroken)
        assert summary(run) == summary(unbroken)


@pytest.mark.long
def test_workers_live_and_die_with_their_run(long_site):
    site, unbroken = long_site
    run, spread = site.parent / "workers", site.with_name("spread.yaml")
    settings = json.loads(site.read_text())
    spread.write_text(json.dumps(settings | {"scoring": settings["scoring"] | {"workers": 2}}))
    shutil.copy(site.parent / "checkpoints/site.calibration.json", site.parent / "checkpoints/spread.calibration.json")

    @contextlib.contextmanager
    def under_way():
        before = traced_bytes(run)
        with running("detect", spread, "--out", run, "--resume") as process:
            wait_until(lambda: traced_bytes(run) > before + 1000, process)
            yield process, psutil.Process(process.pid).children()

    with under_way() as (process, workers):
        workers[0].kill()
        wait_until(lambda: len(set(psutil.Process(process.pid).children()) - set(workers)) == 1, process)
        # As a service manager stops it.
        workers[1].terminate()
        process.terminate()
        output = process.communicate(timeout=60)[0]
    assert process.returncode == 130 and output.count("was lost") == 1 and "Traceback" not in output
    # The workers share the output, which so closes only when they have ended too.
    with under_way() as (process, workers):
        process.kill()
        assert "Traceback" not in process.communicate(timeout=60)[0]
    assert same_results(detect(site, "--resume", out=run.name, status=3), unbroken)


@pytest.mark.slow
def test_detection_starts_without_importing_lightning():
    """It would triple the time that a run or a worker takes to come back."""
    code = "import sys, scusum.cli.detect; sys.exit('lightning' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.long
def test_a_full_disk_is_one_message_and_the_run_resumes(yard):
    site = write_site(yard, {"a": ["quiet.mkv", "changing.mkv"] * 8})
    unbroken = detect(site, out="unbroken")
    limit = traced_bytes(unbroken) // 2

    def restrict():
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))

    with running("detect", site, "--out", yard / "run", preexec_fn=restrict) as process:
        output = process.communicate(timeout=120)[0]
    assert process.returncode == 2 and "trace.csv: cannot be written" in output and "Traceback" not in output
    assert same_results(detect(site, "--resume"), unbroken)


@pytest.mark.long
def test_more_streams_than_the_usual_limit_on_open_files(yard):
    site = write_site(yard, {f"camera{number}": "quiet.mkv" for number in range(100)})

    def attempt(limits):
        options = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits)}
        with running("detect", site, "--out", yard / "run", "--resume", **options) as process:
            return process.communicate(timeout=200)[0], process.returncode

    output, status = attempt((40, 40))
    assert status == 2 and "need 164 open files" in output and "Traceback" not in output
    output, status = attempt((40, 200))
    assert status == 0, output
    assert {each["observations"] for each in summary(yard / "run")["streams"].values()} == {100}


def test_a_run_folder_is_neither_overwritten_unasked_nor_shared(yard):
    run = detect(site := write_site(yard, {"a": "changing.mkv"}))
    (run / "notes.txt").write_text("mine")
    assert "already exists" in refusal("detect", site, "--out", run)
    with exclusive(run, ""):
        assert "in use by another" in refusal("detect", site, "--out", run, "--overwrite")
    write_site(yard, {"a": "quiet.mkv"})
    assert len(events(run)) == 1
    assert events(detect(site, "--overwrite")) == [] and (run / "notes.txt").read_text() == "mine"


def ray_actors(process):
    """The Ray actors of the cluster that this process started."""
    workers = []
    for child in psutil.Process(process.pid).children(recursive=True):
        with contextlib.suppress(psutil.Error):
            workers += [child] * " ".join(child.cmdline()).startswith("ray::WorkerActor")
    return workers


@pytest.mark.long
@pytest.mark.skipif(importlib.util.find_spec("ray") is None, reason="the ray extra is not installed")
def test_ray_gives_the_same_run_through_a_killed_worker_and_a_sigterm(long_site):
    site, unbroken = long_site
    run = site.parent / "ray"
    with running("detect", site, "--out", run, "--ray", "local", start_new_session=True) as process:
        try:
            wait_until(lambda: traced_bytes(run) > 0.2 * traced_bytes(unbroken), process)
            ray_actors(process)[0].kill()
            wait_until(lambda: traced_bytes(run) > 0.5 * traced_bytes(unbroken), process)
            process.terminate()
            output = process.communicate(timeout=200)[0]
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == 130 and "was lost" in output, output
    assert summary(run)["ending"] == "interrupted" and (run / "report.html").exists()
    assert same_results(detect(site, "--resume", out=run.name, status=3), unbroken) and summary(run) == summary(
        unbroken
    )
