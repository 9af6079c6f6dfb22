"""Training and detection through the command line, of this scusum or of another one."""

import csv
import subprocess
from collections import defaultdict
from pathlib import Path

import numpy as np

from quality.readings import Detection
from scusum import ScusumError
from scusum.runs.events import ALARM_EVENTS, as_event, read_events


def scusum(python: Path, command: str, site: Path, *flags: object) -> None:
    with site.with_name("log.txt").open("a") as log:
        arguments = [python, "-m", "scusum", command, site, *map(str, flags)]
        finished = subprocess.run(arguments, stdout=log, stderr=subprocess.PIPE, text=True)
    if finished.returncode:
        raise ScusumError(finished.stderr.strip())


def detect(python: Path, site: Path) -> Detection:
    """A run that is already there is read, and not made again."""
    run = site.parent / "runs" / site.stem
    if not (run / "report.html").exists():
        scusum(python, "train", site)
        scusum(python, "detect", site, "--out", run, "--overwrite")
    return read_run(run)


def read_run(run: Path) -> Detection:
    evidence = defaultdict(dict)
    with (run / "trace.csv").open() as file:
        for row in csv.DictReader(file):
            evidence[row["stream"].removeprefix("'")][float(row["time"])] = float(row["evidence"])
    events = [as_event(each) for each in read_events(run) if each["event"] in (*ALARM_EVENTS, "routine")]
    return Detection(events, {name: np.array(list(rows.items())) for name, rows in evidence.items()})
