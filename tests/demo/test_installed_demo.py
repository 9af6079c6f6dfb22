"""The demo, from a built wheel outside the checkout."""

import os
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hatchling.build import build_wheel
from sessions import events

from scusum.demo.street import PARADE_BOX


@pytest.mark.long
def test_the_wheels_demo_names_the_right_camera(tmp_path, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    zipfile.ZipFile(tmp_path / build_wheel(str(tmp_path))).extractall(installed := tmp_path / "installed")
    script = f"import scusum.cli.app as app; assert app.__file__.startswith({str(installed)!r}); app.main()"
    command = [sys.executable, "-c", script, "demo", "--out", "demo", "--steps", "40"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(installed)}, check=True)

    (alarm,) = events(run := tmp_path / "demo/run")
    assert (alarm["stream"], alarm["change"]) == ("camera2", "parade") and 60 <= alarm["time"] < 63
    heat = np.load(run / "alarms/0001/heat.npy").clip(0)
    assert heat[round(64 * PARADE_BOX[1]) :].sum() > 0.85 * heat.sum()
    assert len(list((tmp_path / "demo/wandb").glob("offline-run-*"))) == 6
