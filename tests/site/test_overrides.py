"""Settings on the command line."""

import pickle

import pytest
from sessions import scusum

from scusum.errors import ScusumError
from scusum.site.overrides import Override
from scusum.site.schema import load_site

SITE = """
false_alarm_every: 8h
calibration: paper
training: {steps: 5, seed: 3}
wandb: {project: mine}
regimes: {calm: calm.csv, leak: [a.csv, b.csv]}
streams:
  pump.1: {source: today.csv, normal: calm, changes: leak}
"""


@pytest.fixture
def file(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)
    return tmp_path / "site.yaml"


def given(file, *flags):
    return load_site(file, [Override(*each.split("=", 1)) for each in flags])


@pytest.mark.parametrize(
    ("flag", "before", "after"),
    [
        ("training.seed=1", "seed: 3", "seed: 1"),
        ("training.learning-rate=1e-05", "seed: 3", "seed: 3, learning_rate: 0.00001"),
        ("training.widths=[8, 16]", "seed: 3", "seed: 3, widths: [8, 16]"),
        ("training.steps=None", "steps: 5, ", ""),
        ("training={'seed': 1, 'steps': None}", "steps: 5, seed: 3", "seed: 1"),
        ("false-alarm-every=2 days", "8h", "2 days"),
        ("calibration.sigma=0.1", "paper", "{method: paper, sigma: 0.1}"),
        ("calibration=robust", "paper", "robust"),
        ("adapt=False", "wandb", "adapt: off\nwandb"),
        ("wandb.offline=True", "mine", "mine, offline: true"),
        ("wandb=None", "wandb: {project: mine}", ""),
        ("wandb.project=007 #1: a", "mine", "'007 #1: a'"),
        ("regimes.calm=other.csv", "calm.csv", "other.csv"),
        ("regimes.calm.footage.end=60", "calm.csv", "{path: calm.csv, end: 60}"),
        ("regimes.leak.footage.1=c.csv", "b.csv", "c.csv"),
        ("regimes.leak.footage.2=c.csv", "b.csv", "b.csv, c.csv"),
        ("streams.pump.1.changes=['leak', 'unknown']", "changes: leak", "changes: [leak, unknown]"),
        ("streams.b={source: b.csv, normal: calm}", "leak}", "leak}\n  b: {source: b.csv, normal: calm}"),
    ],
)
def test_a_flag_means_what_the_file_would(file, flag, before, after):
    overridden = given(file, flag)
    file.write_text(SITE.replace(before, after))
    assert dict(overridden) == dict(load_site(file))


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("training.seed=-1", "--training.seed: should be greater than or equal to 0"),
        ("training.learning_rate=fast", "--training.learning_rate: should be a valid number"),
        ("training.sigma_range=[1, 0.1]", "--training.sigma_range: needs two numbers"),
        ("training.sed=1", "--training.sed: 'sed' is not a key here. Did you mean 'seed'?"),
        ("learning_rate=1", "Did you mean 'training.learning_rate'?"),
        ("training.seed.x=1", "'seed' has no keys"),
        ("training=3", "--training: should be a section"),
        ("training.widths=[1,", "--training.widths: is not a list"),
        ("regimes.leak.footage.end=3", "needs the entry's number after 'footage'"),
        ("streams.pump.1.normal=clam", "--streams.pump.1.normal: there is no regime 'clam'"),
        ("streams.typo.normal=calm", "--streams.typo: 'source' is missing"),
    ],
)
def test_a_bad_setting_is_named_by_its_flag(file, flag, message):
    with pytest.raises(ScusumError) as error:
        given(file, flag)
    assert message in str(error.value)


def test_a_fault_of_the_file_keeps_its_line(file):
    file.write_text(SITE.replace("steps: 5", "steps: -5"))
    with pytest.raises(ScusumError, match=r"line 4: training\.steps"):
        given(file, "training.seed=1")


def test_settings_outlast_pickling_and_reading_the_file_again(file):
    site = pickle.loads(pickle.dumps(given(file, "training.seed=1", "notify=ntfys://secret")))
    file.write_text(SITE.replace("steps: 5", "steps: 6"))
    again = site.reloaded()
    assert (again.training.seed, again.training.steps) == (1, 6)
    assert again.command("train").endswith("site.yaml --training.seed=1`")


@pytest.mark.parametrize(
    "command", [["train"], ["calibrate"], ["detect", "--out=run"], ["export", "calm", "--out", "x"]]
)
def test_commands_take_settings_in_either_form(file, command):
    for flags in (["--training.seed=x"], ["--training.seed", "x"]):
        assert "error: --training.seed: should be" in scusum(command[0], *flags, file, *command[1:]).stderr
    assert "needs a value" in scusum(command[0], file, *command[1:], "--training.seed").stderr
    assert "No such option" in scusum(command[0], file, *command[1:], "--overwite").stderr
