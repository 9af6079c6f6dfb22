"""The scusum command timed as a whole process, on recordings and on live cameras."""

import http.server
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import av
import psutil

from scusum.planning.setup import Setup
from scusum.runs.summary import read_summary
from scusum.site.schema import load_site
from speed.footage import site, video

SAMPLE_SECONDS, RUNNING_SECONDS = 0.5, 1.9


@dataclass(frozen=True)
class Usage:
    seconds: float
    megabytes: float
    cpu_seconds: float


def scusum(*arguments: object, between: Callable[[], None] | None = None, checkout: Path | None = None) -> Usage:
    """Given `between`, the command is halted every few seconds to call it, and that time does not count.

    Memory is summed over the command and its children, so the libraries that they share count once for each.
    """
    seconds, peak, began, before = 0.0, 0, time.perf_counter(), sum(os.times()[2:4])
    command, other = [sys.executable, "-m", "scusum", *map(str, arguments)], {"PYTHONPATH": f"{checkout}/src"}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | other if checkout else None)
    parent = psutil.Process(process.pid)
    try:
        while process.poll() is None:
            with suppress(subprocess.TimeoutExpired):
                process.wait(SAMPLE_SECONDS)
            # Any of them may end at any moment.
            with suppress(psutil.NoSuchProcess):
                family = [parent, *parent.children(recursive=True)]
                peak = max(peak, sum(each.memory_info().rss for each in family))
                if between and time.perf_counter() - began > RUNNING_SECONDS:
                    with _halted(family):
                        seconds += time.perf_counter() - began
                        between()
                        began = time.perf_counter()
    finally:
        process.kill()
    if process.returncode:
        raise SystemExit(f"scusum {arguments[0]} ended with status {process.returncode}")
    return Usage(seconds + time.perf_counter() - began, peak / 2**20, sum(os.times()[2:4]) - before)


@contextmanager
def _halted(processes: list[psutil.Process]) -> Iterator[None]:
    try:
        for each in processes:
            each.suspend()
        yield
    finally:
        for each in processes:
            with suppress(psutil.NoSuchProcess):
                each.resume()


def detect(
    folder: Path, sources: list[list[Path]], preset: str, *flags: str, between: Callable[[], None] | None = None
) -> tuple[Usage, int]:
    """From the start of Python to the written report, and the number of observations. Calibration comes first."""
    setup = Setup.load(load_site(path := site(folder, sources, preset)), print)
    if setup.saved_calibration() is None:
        setup.calibrate()
    usage = scusum("detect", path, "--out", folder / "run", "--overwrite", *flags, between=between)
    return usage, sum(stream.observations for stream in read_summary(folder / "run").streams.values())


def frame_to_alarm(folder: Path, cameras: int, preset: str) -> tuple[float, int]:
    """Seconds from sending the frame that raises an alarm to receiving the webhook, and the frames dropped.

    The cameras are small MPEG-TS streams at 5 frames a second from a server on loopback, and the first changes.
    """
    sent: list[float] = []
    alarms: list[tuple[float, int]] = []
    clips = {event: video(folder, event, 120, 1) for event in ("street", "parade")}
    with av.open(str(clips["street"])) as calm, av.open(str(clips["parade"])) as changed:
        usual = [frame for frame, _ in zip(calm.decode(video=0), range(200), strict=False)]
        changing = usual[:75] + [frame for frame, _ in zip(changed.decode(video=0), range(125), strict=False)]
    chunks = {"/0": _transport_chunks(changing), "usual": _transport_chunks(usual)}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.send_response(200)
            self.end_headers()
            began = time.monotonic()
            for number, chunk in enumerate(chunks.get(self.path, chunks["usual"])):
                time.sleep(max(0.0, began + number / 5 - time.monotonic()))
                if self.path == "/0":
                    sent.append(time.monotonic())
                try:
                    self.wfile.write(chunk)
                except OSError:
                    return

        def do_POST(self) -> None:
            alarms.append((time.monotonic(), json.loads(self.rfile.read(int(self.headers["Content-Length"])))["index"]))
            self.send_response(204)
            self.end_headers()
            process.send_signal(signal.SIGTERM)

        def log_message(self, *_: object) -> None:
            pass

    class Server(http.server.ThreadingHTTPServer):
        request_queue_size = 1024

    with Server(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://127.0.0.1:{server.server_port}"
        path = site(folder, [f"{address}/{number}" for number in range(cameras)], preset)
        path.write_text(json.dumps(json.loads(path.read_text()) | {"webhook": address}))
        command = [sys.executable, "-m", "scusum", "detect", path, "--out", folder / "run", "--overwrite"]
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL)
        try:
            process.wait(120)
        finally:
            process.kill()
            server.shutdown()
    received, index = alarms[0]
    return received - sent[index], sum(stream.dropped for stream in read_summary(folder / "run").streams.values())


def _transport_chunks(frames: list[av.VideoFrame]) -> list[bytes]:
    """The bytes that a camera would send for each frame."""
    chunks: list[bytes] = []

    class Sink:
        def write(self, content: bytes) -> None:
            chunks[-1] += content

    options = {"flush_packets": "1", "omit_video_pes_length": "0", "max_delay": "0"}
    with av.open(Sink(), "w", format="mpegts", container_options=options) as container:
        stream = container.add_stream("libx264", 5, {"tune": "zerolatency", "crf": "20"})
        stream.codec_context.width, stream.codec_context.height = frames[0].width, frames[0].height
        for frame in frames:
            chunks.append(b"")
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame.to_ndarray(format="rgb24"), format="rgb24")))
    return chunks
