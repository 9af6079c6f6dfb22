"""Running the command line as a user would, and reading what it wrote."""

import contextlib
import csv
import json
import subprocess
import sys
import time

from typer.testing import CliRunner

from scusum.cli.app import app


def scusum(*arguments):
    """In this process, which spares importing torch again. A traceback fails the test."""
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def refusal(*arguments):
    """The one message of a command that must refuse its input."""
    result = scusum(*arguments)
    assert result.exit_code == 2, result.output
    assert len(result.stderr.splitlines()) == 1
    return result.stderr


def detect(site, *flags, out="run", status=0):
    result = scusum("detect", site, "--out", site.parent / out, *flags)
    assert result.exit_code == status, result.output
    return site.parent / out


@contextlib.contextmanager
def running(*arguments, **options):
    command = [sys.executable, "-m", "scusum", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, **options) as process:
        try:
            yield process
        finally:
            process.kill()


def wait_until(condition, process=None, seconds=120):
    """The limit only ends a hung test; it measures nothing."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert process is None or process.poll() is None, process.stdout.read()
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
    return result


def events(run, kind=None):
    lines = (run / "events.jsonl").read_text().split("\n")[:-1] if (run / "events.jsonl").exists() else []
    return [event for event in map(json.loads, lines) if kind in (None, event["event"])]


def summary(run):
    return json.loads((run / "summary.json").read_text())


def trace(run):
    with (run / "trace.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def traced_bytes(run):
    return (run / "trace.csv").stat().st_size if (run / "trace.csv").exists() else 0


def same_results(one, other):
    return all((one / name).read_bytes() == (other / name).read_bytes() for name in ("events.jsonl", "trace.csv"))
