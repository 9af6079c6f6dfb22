"""Many live cameras, served by a process on the same machine."""

import multiprocessing
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil

from scusum.adaptation import sample
from scusum.adaptation.schedule import IDLE_SHARE, LEAST_IDLE_SECONDS
from scusum.runs.events import read_events
from scusum.runs.folder import STATE, STATE_VERSION, learned_folder
from scusum.runs.state import Learning, Sample, SavedState, StreamState
from scusum.runs.summary import read_summary
from scusum.sources.observations import Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording
from scusum.storage import write_document
from speed.cameras import CLIP_SECONDS, Format, clip, normal_footage, site
from speed.serving import serve

STARTING_SECONDS, SETTLING_SECONDS = 120, 15
# Far from any sample that the run begins itself, since a sample's file is named by its start.
SAMPLE_START = 10**6


@dataclass(frozen=True)
class Load:
    cores: float
    """That scusum used; of those, its refreshes; and beside them, serving the cameras."""
    refreshing_cores: float
    serving_cores: float
    megabytes: float
    dropped: int
    """By scusum, or by a camera whose socket was full."""
    outages: int
    alarms: int
    rested: float
    behind: float
    """The most seconds by which a camera fell back over the measurement. A rest is reported up to 6 s after it."""
    refreshes: int
    due: int


def _make_refreshes_due(folder: Path, own: Format, run: Path, names: list[str]) -> None:
    """Begin the run as if these cameras had just come to the end of a period, each with its sample."""
    items = StreamReader(seen := Preprocessing()).read(Recording("video", (normal_footage(folder, own)["holdout"][0],)))
    frames = [each.values for each in items if isinstance(each, Observation)]
    count, states = round(LEAST_IDLE_SECONDS * (seen.fps or 1) / IDLE_SHARE), {}
    for name in names:
        pending = Sample("quiet", SAMPLE_START, SAMPLE_START + len(frames))
        runs = [(SAMPLE_START + n // 16 * 48 + n % 16, np.asarray(frames[n // 16 * 48 + n % 16])) for n in range(count)]
        sample.append(learned_folder(run, name), pending, runs)
        states[name] = StreamState(learning=Learning(pending=pending))
    write_document(run / STATE, SavedState(streams=states), STATE_VERSION)


def _watching(run: Path) -> bool:
    return (run / "summary.json").exists() and all(each.observations for each in read_summary(run).streams.values())


def _reached(run: Path) -> np.ndarray:
    """How far each camera was behind the wall's clock at the last save, but for a constant of its own."""
    saved_at = (run / "summary.json").stat().st_mtime
    return saved_at - np.array([each.seconds for each in read_summary(run).streams.values()])


def _measure(command: psutil.Process, server: psutil.Process, seconds: float) -> tuple[list[float], int]:
    """The cores of the command, of its refreshes and of the server, and the peak memory. What is shared counts once."""

    def used() -> np.ndarray:
        ended, running = command.cpu_times(), dict.fromkeys((False, True), 0.0)
        for each in command.children():
            running[each.nice() > command.nice()] += sum(each.cpu_times()[:2])
        refreshing = running[True] + sum(ended[2:4])
        return np.array([sum(ended[:2]) + running[False] + refreshing, refreshing, sum(server.cpu_times()[:2])])

    began, peak, before = time.monotonic(), 0, used()
    while (left := began + seconds - time.monotonic()) > 0:
        time.sleep(min(left, 10))
        with suppress(psutil.NoSuchProcess):
            peak = max(peak, sum(each.memory_full_info().pss for each in (command, *command.children())))
    return ((used() - before) / (time.monotonic() - began)).tolist(), peak


def watch_live(folder: Path, own: Format, cameras: int, idle: bool, seconds: float, refreshing: bool = False) -> Load:
    """With `refreshing`, idle cameras come due at the highest rate that they can keep up: each once a period."""
    shutil.rmtree(run := folder / "live", ignore_errors=True)
    due = round(cameras * seconds / LEAST_IDLE_SECONDS) * refreshing
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener, ExitStack() as stack:
        address, spawning = f"http://127.0.0.1:{listener.getsockname()[1]}", multiprocessing.get_context("spawn")
        length, refused = CLIP_SECONDS * ((seconds + 240) // CLIP_SECONDS), spawning.RawArray("l", 1)
        arguments = listener, clip(folder, own, 1), own.rate, length, refused
        (server := spawning.Process(target=serve, args=arguments, daemon=True)).start()
        stack.callback(server.kill)
        path = site(folder, own, [f"{address}/{n}" for n in range(cameras)], idle)
        if due:
            _make_refreshes_due(folder, own, run, [f"camera{n}" for n in range(due)])
        started = time.monotonic()
        command = [sys.executable, "-m", "scusum", "detect", path, "--out", run, *["--resume"] * bool(due)]
        stack.callback((process := subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
        while not _watching(run):
            if process.poll() is not None or time.monotonic() > started + STARTING_SECONDS:
                raise SystemExit(f"scusum detect did not come to watch all the cameras; see {run}")
            time.sleep(2)
        time.sleep(SETTLING_SECONDS)
        first = _reached(run)
        cores, peak = _measure(psutil.Process(process.pid), psutil.Process(server.pid), seconds)
        behind, lost = float((_reached(run) - first).max()), refused[0]
        process.terminate()
        process.wait(120)
    streams, kinds = read_summary(run).streams.values(), [each["event"] for each in read_events(run)]
    rested = sum(each.rested for each in streams) / sum(each.observations for each in streams)
    counts = (
        lost + sum(each.dropped for each in streams),
        kinds.count("offline") + kinds.count("gap"),
        kinds.count("alarm"),
    )
    return Load(*cores, peak / 2**20, *counts, rested, behind, sum(each.refreshes for each in streams), due)
