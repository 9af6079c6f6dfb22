"""How long a camera takes to train and to refresh, and the demo to run. An earlier checkout can be timed beside."""

import json
import os
import shutil
import statistics
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from speed import cameras, whole

# Ten minutes are what `scusum watch` learns from, and then also the time between refreshes.
SECONDS, REFRESHES = 600, 3
# Runs a command, until it has made its first refresh several times and printed the seconds.
TIMING_REFRESHES = f"""
import os, time
from scusum.adaptation.refresh import Refresh
from scusum.cli.app import main

def timed(self, *arguments, run=Refresh.run):
    for _ in range({REFRESHES}):
        began = time.perf_counter()
        run(self, *arguments)
        print("refreshed in", time.perf_counter() - began, flush=True)
    os._exit(0)

Refresh.run = timed
main()
"""


def _site(folder: Path, home: Path) -> Path:
    own = cameras.FORMATS[0]
    # In each period a few other people come again and again, which is soon drift enough for a refresh.
    watched = [cameras.recording(folder, own, SECONDS + 20, seed) for seed in range(10, 14)]
    normal = cameras.clip(folder, own, 9, SECONDS)
    streams = {"camera": {"source": watched, "normal": "normal"}}
    home.mkdir()
    settings = {"false_alarm_every": "24h", "regimes": {"normal": normal}, "streams": streams}
    (path := home / "site.yaml").write_text(json.dumps(settings, default=str))
    return path


def _refresh_seconds(site: Path, checkout: Path | None) -> float:
    command = [sys.executable, "-c", TIMING_REFRESHES, "detect", site, "--out", site.with_name("run")]
    environment = os.environ | {"PYTHONPATH": f"{checkout}/src"} if checkout else None
    lines = subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.splitlines()
    return statistics.mean(float(line.split()[-1]) for line in lines if line.startswith("refreshed in"))


def _times(folder: Path, checkout: Path | None) -> list[float]:
    shutil.rmtree(home := folder / "training", ignore_errors=True)
    site = _site(folder, home)
    # Untimed, so that the first version does not pay for reading the libraries from the disk.
    if checkout is None:
        whole.scusum("train", site, "--training.steps=2")
        shutil.rmtree(home / "checkpoints")
    commands = ("train", site), ("calibrate", site), ("demo", "--out", home / "demo")
    training, calibration, demo = (whole.scusum(*each, checkout=checkout).seconds for each in commands)
    return [training, calibration, training + calibration, _refresh_seconds(site, checkout), demo]


def rows(folder: Path, earlier: Path | None) -> Iterator[str]:
    yield "| seconds | `train` | `calibrate` | both | a refresh | `demo` |\n|---|---|---|---|---|---|"
    for checkout in (None, earlier) if earlier else (None,):
        figures = [f"{each:.1f}" for each in _times(folder, checkout)]
        yield f"| {' | '.join([checkout.name if checkout else 'this version', *figures])} |"
