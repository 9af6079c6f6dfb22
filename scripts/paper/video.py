"""The paper's video experiment on the room data: three streams by day, each changing in turn to its own event."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scusum.runs.events import read_events
from scusum.runs.folder import TRACE
from scusum.runs.summary import read_summary
from scusum.runs.trace import read_trace

# For each stream: its hour by day, its change, and an hour that shows the change.
STREAMS = {"stream 1": ("10", "evening", "20"), "stream 2": ("12", "night", "02"), "stream 3": ("14", "morning", "08")}
HALF_SECONDS = 200
DAWNS = (("07", 1457), ("07", 2658), ("06", 3024))


def _regimes(data: Path) -> dict[str, list[object]]:
    """From days 00 to 02. The hour of the dawn is divided at the change from infrared to colour."""

    def hours(day: int, names: str) -> list[str]:
        return [str(data / f"room/day{day:02}/{hour}.mp4") for hour in names.split()]

    regimes: dict[str, list[object]] = {"day": [], "evening": [], "night": [], "morning": []}
    for day, (hour, moment) in enumerate(DAWNS):
        (dawn,), late = hours(day, hour), hour == "07"
        regimes["day"] += hours(day, "10 12 14")
        regimes["evening"] += hours(day, "20 22")
        regimes["night"] += [*hours(day, "02 04 06" if late else "02 04"), {"path": dawn, "end": moment - 2}]
        regimes["morning"] += [*hours(day, "08" if late else "07 08"), {"path": dawn, "start": moment + 2}]
    return regimes


def run(data: Path, work: Path, picture: Path) -> list[str]:
    settings, lines = {"false_alarm_every": "8h", "regimes": _regimes(data)}, []
    work.mkdir(parents=True, exist_ok=True)
    figure = Figure((14, 6.6), layout="constrained")
    for affected, (top, bottom) in zip(STREAMS, figure.subplots(2, 3, sharex=True).T, strict=True):
        streams = {}
        for name, (hour, change, later) in STREAMS.items():
            first = {"path": str(data / f"room/day03/{hour}.mp4"), "end": HALF_SECONDS}
            second = first | {"start": HALF_SECONDS, "end": 2 * HALF_SECONDS}
            second = first | {"path": str(data / f"room/day03/{later}.mp4")} if name == affected else second
            streams[name] = {"source": [first, second], "normal": "day", "changes": [change]}
        site, folder = work / "paper-video.yaml", work / "runs" / affected.replace(" ", "-")
        site.write_text(json.dumps(settings | {"streams": streams}, indent=1))
        for arguments in (["train", site], ["detect", site, "--out", folder, "--overwrite"]):
            subprocess.run([sys.executable, "-m", "scusum", *arguments], check=True, stdout=subprocess.DEVNULL)

        rows = list(read_trace(folder / TRACE))
        for name, (_, change, _) in STREAMS.items():
            index, _, increment, statistic = np.array([row[2:] for row in rows if row[0] == name]).T
            top.plot(index, statistic, label=f"{name} ({change})")
            bottom.plot(index, increment, ".", markersize=2)
        top.axhline(read_summary(folder).calibration.threshold, color="k", linestyle="--", label="threshold")
        top.set(title=f"{affected} changes at observation 1000", ylabel="statistic", yscale="symlog", ylim=(-0.2, 3000))
        top.legend(fontsize=8)
        bottom.set(xlabel="observation", ylabel="increment (0 for a repeated frame)")
        alarms = [(event["stream"], event["index"]) for event in read_events(folder) if event["event"] == "alarm"]
        lines.append(f"{affected} changes at 1000; alarms: {alarms}")
    figure.savefig(picture, dpi=90)
    return lines
