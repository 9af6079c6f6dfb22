"""Many live cameras, served as MPEG-TS over HTTP by a process on the same machine."""

import asyncio
import multiprocessing
import random
import socket
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from scusum.machine import core_count
from scusum.runs.events import read_events
from scusum.runs.summary import read_summary
from speed.cameras import KEY_FRAME_SECONDS, Format, clip, repeat, site

SETTLING_SECONDS = 8


@dataclass(frozen=True)
class Load:
    cameras: int
    cores: float
    """That scusum used, and below, that serving the cameras did."""
    serving_cores: float
    megabytes: float
    dropped: int
    outages: int
    alarms: int
    rested: float
    watched: float
    """The seconds that the slowest camera had reached. A reader that falls behind drops nothing, but shows here."""

    @property
    def capacity(self) -> float:
        return self.cameras * core_count() / self.cores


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


def watch_live(folder: Path, own: Format, cameras: int, idle: bool, seconds: float) -> Load:
    run = folder / "run"
    with socket.create_server(("127.0.0.1", 0), backlog=1024) as listener:
        arguments = listener, clip(folder, own, 1), own.rate, 20 * ((seconds + 120) // 20)
        (server := multiprocessing.get_context("spawn").Process(target=_serve, args=arguments, daemon=True)).start()
        path = site(folder, own, [f"http://127.0.0.1:{listener.getsockname()[1]}/{n}" for n in range(cameras)], idle)
        (run / "summary.json").unlink(missing_ok=True)
        command = [sys.executable, "-m", "scusum", "detect", path, "--out", run, "--overwrite"]
        process = psutil.Popen(command, stdout=subprocess.DEVNULL)
        try:
            while not (
                (run / "summary.json").exists()
                and all(each.observations for each in read_summary(run).streams.values())
            ):
                if process.poll() is not None:
                    raise SystemExit(f"scusum detect ended with status {process.returncode}")
                time.sleep(0.5)
            time.sleep(SETTLING_SECONDS)
            both, began, peak = (process, psutil.Process(server.pid)), time.monotonic(), 0
            before = list(map(_cpu_seconds, both))
            while time.monotonic() - began < seconds:
                time.sleep(1)
                peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children())))
            used = [
                (_cpu_seconds(each) - start) / (time.monotonic() - began)
                for each, start in zip(both, before, strict=True)
            ]
            process.terminate()
            process.wait(120)
        finally:
            with suppress(psutil.NoSuchProcess):
                process.kill()
            server.kill()
    streams, kinds = read_summary(run).streams.values(), [each["event"] for each in read_events(run)]
    rested = sum(each.rested for each in streams) / sum(each.observations for each in streams)
    watched = min(each.seconds for each in streams)
    dropped = sum(each.dropped for each in streams)
    return Load(cameras, *used, peak / 2**20, dropped, kinds.count("offline"), kinds.count("alarm"), rested, watched)
