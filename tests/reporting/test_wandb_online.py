"""The real W&B client against a stand-in server."""

import os
import shlex
from pathlib import Path

import pytest
import wandb
from scenes import write_site
from wandb_server import WandbServer

from scusum.reporting.wandb import run as tracking
from scusum.reporting.wandb.detection import DetectionRun
from scusum.reporting.wandb.training import TrainingRun
from scusum.site.schema import load_site
from scusum.training.footage import RegimeFootage
from scusum.training.regime import RegimeTraining


@pytest.fixture
def server(tmp_path, monkeypatch):
    """After `wandb login --host`, which leaves nothing in the environment."""
    wandb.teardown()
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_CONFIG_DIR", str(tmp_path))
    monkeypatch.setenv("WANDB_SILENT", "true")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.setenv("WANDB_X_DISABLE_STATS", "true")
    monkeypatch.setattr(tracking, "_offline_runs", [])
    with WandbServer() as server:
        assert wandb.login(key="k" * 40, host=server.url, verify=False)
        wandb.teardown()
        assert "WANDB_API_KEY" not in os.environ and wandb.setup().settings.base_url == server.url
        wandb.teardown()
        yield server
        wandb.teardown()
        server.shutdown()


def start(folder):
    warnings = []
    site = load_site(write_site(folder, {"door": "door.mkv"}, wandb={}))
    return DetectionRun(site, folder / "run", True, warnings.append), warnings


def test_after_a_login_runs_go_online_and_no_alert_is_held_back(server, tmp_path):
    tracker, warnings = start(tmp_path)
    for time in (1, 2):
        tracker.event({"event": "offline", "stream": "door", "index": 0, "time": time, "reason": "no pictures"})
    tracker.close()
    assert warnings == [] and not list(tmp_path.glob("wandb/offline-run-*"))
    assert tracker.logger.experiment.id in server.runs and tracker.logger.experiment.settings.x_disable_stats
    assert [(each["title"], each["waitDuration"]) for each in server.alerts] == [("offline: door", 1)] * 2


def test_an_abandoned_upload_says_how_to_finish_it(server, tmp_path, monkeypatch):
    server.takes_uploads = False
    monkeypatch.setattr(tracking, "UPLOAD_SECONDS", 0.2)
    tracker, warnings = start(tmp_path)
    tracker.record(lambda run: run.log({"statistic/door": 1}))
    tracker.close()
    (warning,) = warnings
    assert "did not upload all" in warning
    assert list(Path(*shlex.split(warning.partition("wandb sync ")[2])).glob("run-*.wandb"))


@pytest.mark.parametrize(("fault", "said"), [("refused", "did not accept"), ("bad key", "wandb login")])
def test_a_run_that_cannot_go_online_says_so_and_is_kept(server, tmp_path, monkeypatch, fault, said):
    server.takes_runs = False
    if fault == "bad key":
        monkeypatch.setenv("WANDB_API_KEY", "not a key")
    tracker, warnings = start(tmp_path)
    tracker.close()
    (warning,) = warnings
    assert said in warning and len(list(tmp_path.glob("wandb/offline-run-*/*.wandb"))) == 1


@pytest.mark.slow
def test_a_resumed_training_goes_on_in_its_run_on_the_server(server, plant):
    site = load_site(write_site(plant, {"a": "changing.csv"}, tables=True, wandb={"entity": "us", "models": False}))
    training, warnings = RegimeTraining(RegimeFootage.find(site, "calm")), []
    with pytest.raises(KeyboardInterrupt), TrainingRun(training, True, warnings.append):
        raise KeyboardInterrupt
    with TrainingRun(training, True, warnings.append) as again:
        assert again.logger.experiment.resumed
    assert warnings == [] and server.runs - {None} == {again.logger.experiment.id}
