"""What the command line does before any command runs."""

import os
import re
import subprocess
import sys

import pytest
from sessions import scusum

from scusum.cli.app import app


@pytest.mark.parametrize("command", [[], *([each.callback.__name__] for each in app.registered_commands)], ids=str)
def test_help_shows_no_python_types(command):
    text = scusum(*command, "--help").output
    assert "Show this message" in text and not re.search(r"<[a-z]|[{}]", text)


def test_help_names_arguments_and_values_as_a_shell_would():
    assert "train [OPTIONS] SITE [REGIME]... " in scusum("train", "--help").output
    text = " ".join(scusum("watch", "--help").output.split())
    assert "watch [OPTIONS] SOURCE... " in text and "--learn LENGTH How much" in text and "--follow Keep" in text


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the report of GNU's OpenMP, which torch uses on Linux")
@pytest.mark.parametrize(
    ("chosen", "spins"), [({}, 10_000), ({"OMP_WAIT_POLICY": "PASSIVE"}, 0), ({"GOMP_SPINCOUNT": "7"}, 7)]
)
def test_waiting_threads_sleep_unless_the_user_chose(trained_tables, chosen, spins):
    # OpenMP reports its settings as it loads, so the rest of torch is not waited for.
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    environment |= chosen | {"OMP_DISPLAY_ENV": "VERBOSE"}
    command = [sys.executable, "-m", "scusum", "train", trained_tables / "site.yaml"]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        count = next(line for line in process.stderr if "GOMP_SPINCOUNT" in line).split("'")[1]
        process.kill()
    assert int(count) == spins
