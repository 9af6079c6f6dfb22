"""Many live cameras, served as MPEG-TS over HTTP by a process on the same machine."""

import asyncio
import multiprocessing
import random
import shutil
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from scusum.runs.events import read_events
from scusum.runs.summary import read_summary
from speed.cameras import KEY_FRAME_SECONDS, Format, clip, repeat, site

SETTLING_SECONDS = 8


@dataclass(frozen=True)
class Load:
    cores: float
    """That scusum used, and below, that serving the cameras did."""
    serving_cores: float
    megabytes: float
    dropped: int
    outages: int
    alarms: int
    rested: float
    watched: float
    """The seconds that the slowest camera had reached. One that is behind by under 30 s shows only here."""


def _serve(listener: socket.socket, source: Path, rate: int, seconds: float) -> None:
    chunks: list[bytes] = []

    class Sink:
        def write(self, content: bytes) -> None:
            # Each frame is flushed, in pieces of at most the muxer's buffer.
            joined = chunks and len(chunks[-1]) % (1 << 15) == 0
            chunks.append(chunks.pop() + content if joined else bytes(content))

    options = {"flush_packets": "1", "max_delay": "0"}
    repeat(source, Sink(), seconds, format="mpegts", container_options=options)
    assert abs(len(chunks) / rate / seconds - 1) < 0.2, "a chunk is not a frame"

    async def camera(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.0 200 OK\r\n\r\n")
        # Real cameras do not send their key frames together.
        began = time.monotonic() + random.uniform(0, KEY_FRAME_SECONDS)
        with suppress(OSError):
            for number, chunk in enumerate(chunks):
                await asyncio.sleep(began + number / rate - time.monotonic())
                writer.write(chunk)
                await writer.drain()

    async def run() -> None:
        await (await asyncio.start_server(camera, sock=listener, backlog=1024)).serve_forever()

    asyncio.run(run())


def _cpu_seconds(process: psutil.Process) -> float:
    return sum(sum(each.cpu_times()[:4]) for each in (process, *process.children(recursive=True)))


def _watching(run: Path) -> bool:
    return (run / "summary.json").exists() and all(each.observations for each in read_summary(run).streams.values())


def _measure(processes: list[psutil.Process], seconds: float) -> tuple[list[float], int]:
    """The cores that each uses, and the peak memory of all but the last. What they share counts once."""
    began, peak, before = time.monotonic(), 0, list(map(_cpu_seconds, processes))
    while time.monotonic() - began < seconds:
        time.sleep(3)
        peak = max(peak, sum(each.memory_full_info().pss for own in processes[:-1] for each in (own, *own.children())))
    spent = (_cpu_seconds(each) - start for each, start in zip(processes, before, strict=True))
    return [each / (time.monotonic() - began) for each in spent], peak


def watch_live(folder: Path, own: Format, cameras: int, idle: bool, seconds: float) -> Load:
    shutil.rmtree(run := folder / "live", ignore_errors=True)
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener, ExitStack() as stack:
        arguments = listener, clip(folder, own, 1), own.rate, 20 * ((seconds + 120) // 20)
        (server := multiprocessing.get_context("spawn").Process(target=_serve, args=arguments, daemon=True)).start()
        stack.callback(server.kill)
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        path = site(folder, own, [f"{address}/{n}" for n in range(cameras)], idle)
        command = [sys.executable, "-m", "scusum", "detect", path, "--out", run]
        stack.callback((process := subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
        while not _watching(run):
            if process.poll() is not None:
                raise SystemExit("scusum detect ended before its time")
            time.sleep(0.5)
        time.sleep(SETTLING_SECONDS)
        (used, serving), peak = _measure([psutil.Process(each.pid) for each in (process, server)], seconds)
        process.terminate()
        process.wait(120)
    streams, kinds = read_summary(run).streams.values(), [each["event"] for each in read_events(run)]
    rested = sum(each.rested for each in streams) / sum(each.observations for each in streams)
    counts = sum(each.dropped for each in streams), kinds.count("offline"), kinds.count("alarm")
    return Load(used, serving, peak / 2**20, *counts, rested, min(each.seconds for each in streams))
