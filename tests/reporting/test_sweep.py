"""The shipped sweep, with the commands and the environment that wandb's agent gives a trial."""

import itertools
import json

import pytest
import wandb
import yaml
from sessions import detect, events, refusal, scusum
from wandb.sdk.launch.sweeps.utils import create_sweep_command, create_sweep_command_args
from wandb.sdk.lib.config_util import save_config_file_from_dict
from wandb_records import records

from scusum import load_regime
from scusum.reporting.wandb.training import TrainingRun
from scusum.site.overrides import Override
from scusum.site.schema import load_site
from scusum.training.fit import Hooks
from scusum.training.footage import RegimeFootage
from scusum.training.presets import PRESETS
from scusum.training.regime import RegimeTraining

SWEEP = PRESETS / "sweep.yaml"
pytestmark = pytest.mark.slow


def recorded(path):
    """A run's own record, its config, and the last value of all that it logged."""
    found = list(records(path))
    run = next(each.run for each in found if each.HasField("run"))
    updates = [*run.config.update, *(item for each in found for item in each.config.update)]
    logged = (item for each in found for item in each.history.item)
    return run, *(
        {item.key or "/".join(item.nested_key): json.loads(item.value_json) for item in items}
        for items in (updates, logged)
    )


def as_the_agent(command, folder, run, values, *leading):
    sweep, arguments = yaml.safe_load(SWEEP.read_text()), {key: {"value": each} for key, each in values.items()}
    save_config_file_from_dict(str(folder / "trial.yaml"), arguments)
    variables = {"SWEEP_ID": "sweep", "RUN_ID": run, "SWEEP_PARAM_PATH": folder / "trial.yaml", "MODE": "offline"}
    with pytest.MonkeyPatch.context() as patch:
        wandb.teardown()
        patch.setenv("SITE", str(folder / "site.yaml"))
        for name, value in variables.items():
            patch.setenv(f"WANDB_{name}", str(value))
        *words, last = create_sweep_command(sweep["command"])[3:]
        flags = create_sweep_command_args({"args": arguments})[last.strip("${}")]
        result = scusum(command, *words, *leading, *flags)
        wandb.teardown()
    assert result.exit_code == 0 and "W&B failed" not in result.output, result.output
    (path,) = folder.glob(f"wandb/offline-run-*-{run}/*.wandb")
    return flags, *recorded(path)


def test_two_learning_rates_and_two_seeds_leave_four_models_that_detect(plant):
    sweep, traces = yaml.safe_load(SWEEP.read_text()), set()
    grid = itertools.product(*(each["values"] for each in sweep["parameters"].values()))
    trials = [dict(zip(sweep["parameters"], each, strict=True)) for each in grid]
    results = [as_the_agent("train", plant, f"trial{n}", values) for n, values in enumerate(trials)]
    for n, (flags, run, config, logged) in enumerate(results):
        cards = [load_regime(plant / config[f"regimes.{name}.model"]).card for name in ("calm", "leak")]
        assert (run.sweep_id, run.run_id) == ("sweep", f"trial{n}") and "leak/loss/held_out" in logged
        assert logged[sweep["metric"]["name"]] == pytest.approx(sum(each.held_out_loss for each in cards) / 2)
        assert all(config[key] == config[f"regimes.calm.{key}"] == value for key, value in trials[n].items())
        found = detect(plant / "site.yaml", *flags, out=f"run{n}")
        assert [(each["change"], 100 <= each["index"] < 120) for each in events(found)] == [("leak", True)]
        traces.add((found / "trace.csv").read_bytes())
    assert len(traces) == len(list(plant.glob("checkpoints/calm.trials/*/model.json"))) == 4
    assert "Calibrating" not in scusum("detect", plant / "site.yaml", "--out", plant / "again", *results[0][0]).output


def test_a_trial_with_nothing_to_train_still_reports(plant):
    *_, logged = as_the_agent("train", plant, "known", {"training.seed": 0})
    assert logged["calm/held_out_loss"] == load_regime(plant / "checkpoints/calm").card.held_out_loss


def test_calibration_and_detection_share_their_trials_run(plant):
    _, _, config, logged = as_the_agent("detect", plant, "one", {"calibration.sigma": 0.5}, "--out", plant / "run")
    assert config["calibration.sigma"] == 0.5 and {"separation/calm to leak", "statistic/a"} <= logged.keys()


def test_the_sweep_is_no_preset(plant):
    assert "is no preset" in refusal("calibrate", plant / "site.yaml", "--training.preset=sweep")


def test_a_resumed_training_goes_on_in_its_run_whose_config_is_the_cards(plant):
    def interrupt(step, *_):
        if step > 20:
            raise KeyboardInterrupt

    overrides = [Override("training.validate_every", "20"), Override("wandb.offline", "true")]
    training = RegimeTraining(footage := RegimeFootage.find(load_site(plant / "site.yaml", overrides), "calm"))
    with pytest.raises(KeyboardInterrupt), training.claimed(), TrainingRun(training, True, pytest.fail) as run:
        training.run(footage.decode()[0], Hooks(interrupt, run.logger, run.callbacks()))
    # An offline run's folder is named by the second in which it began.
    next(plant.glob("wandb/offline-run-*")).rename(plant / "wandb/offline-run-0")
    command = "train", plant / "site.yaml", "calm", *(each.flag for each in overrides)
    assert "Resuming from step 20" in scusum(*command).output and "Resuming" not in scusum(*command).output
    wandb.teardown()
    runs = [recorded(path) for path in sorted(plant.glob("wandb/offline-run-*/*.wandb"))]
    assert sorted(each.run_id == runs[0][0].run_id for each, *_ in runs) == [False, True, True]
    record, config = load_regime(training.folder).card.record, runs[1][1]
    assert all(config[f"{part}.{key}"] == record[part][key] for part in ("training", "input") for key in record[part])
    assert (config["footage"], config["training.learning_rate"], config["seed"]) == ([{"path": "calm.csv"}], 0.002, 0)
