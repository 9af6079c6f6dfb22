"""The tests' footage, tables and site files."""

import json
import os
from datetime import datetime, timedelta
from fractions import Fraction

import av
import cv2
import numpy as np

from scusum.sources.discovery.recordings import discover
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage

VAN = (slice(36, 56), slice(8, 36))
EVERY_FRAME = Preprocessing(fps=None)


def scene(*parts, seed=0):
    """64×64 frames of a textured yard with a wandering ball, for each (kind, count)."""
    generator = np.random.default_rng(seed)
    tiles = np.random.default_rng(0).integers(70, 190, (16, 16, 1)) + np.array([0, 10, -10])
    backdrop = cv2.resize(tiles.astype(np.uint8), (64, 64), interpolation=cv2.INTER_NEAREST)
    frames = []
    for kind in (kind for kind, count in parts for _ in range(count)):
        frame = cv2.circle(backdrop.copy(), (int(generator.integers(6, 58)), 14), 4, (40, 60, 200), -1)
        if kind == "van":
            frame[VAN] = (210, 40, 40)
        frame = np.clip(frame + generator.normal(0, 2, frame.shape), 0, 255).astype(np.uint8)
        tampered = {"covered": np.zeros_like(frame), "blinded": np.full_like(frame, 255), "moved": np.roll(frame, 6, 1)}
        frames.append(cv2.GaussianBlur(frame, (0, 0), 1.5) if kind == "blurred" else tampered.get(kind, frame))
    return frames


def walkers(*parts, seed=0):
    """The yard with three balls that roll along its top, for each (pixels a frame, count)."""
    generator, backdrop = np.random.default_rng(seed), scene(("calm", 1))[0]
    backdrop[:24], places, frames = 150, generator.uniform(0, 64, 3), []
    for speed in (speed for speed, count in parts for _ in range(count)):
        places, frame = places + speed * np.array([0.5, -0.4, 0.3]), backdrop.copy()
        for row, place in zip((6, 11, 16), places % 64, strict=True):
            cv2.circle(frame, (round(16 * place), 16 * row), 48, (40, 60, 90), -1, cv2.LINE_AA, shift=4)
        frames.append(np.clip(frame + generator.normal(0, 2, frame.shape), 0, 255).astype(np.uint8))
    return frames


def turned(frames):
    return [np.roll(frame, 3, 1) for frame in frames]


def ramp(count, width=96, height=64):
    """Smooth, lopsided frames whose green level gives away their number."""
    x, y = np.meshgrid(np.linspace(40, 210, width), np.linspace(200, 60, height))
    return [np.dstack([x, np.full_like(x, 40 + 4 * (n % 45)), y]).round().astype(np.uint8) for n in range(count)]


def write_video(
    path, frames, rate=5, codec="libx264", pixels="yuv420p", times=None, format=None, prepare=None, **options
):
    path.parent.mkdir(parents=True, exist_ok=True)
    quality = {
        "libx264": {"crf": "10"},
        "libx265": {"x265-params": "crf=10:log-level=none"},
        "libsvtav1": {"crf": "10"},
    }
    with av.open(f"file:{path}", "w", format=format) as container:
        stream = container.add_stream(codec, rate, quality.get(codec, {"qmax": "2"}) | {"threads": "1"} | options)
        stream.codec_context.height, stream.codec_context.width = frames[0].shape[:2]
        stream.codec_context.pix_fmt = pixels
        if times is not None:
            stream.codec_context.time_base = Fraction(1, 1000)
        if prepare:
            prepare(stream)
        for number, picture in enumerate(frames):
            frame = av.VideoFrame.from_ndarray(np.ascontiguousarray(picture), format="rgb24")
            if times is not None:
                frame.pts, frame.time_base = round(times[number] * 1000), Fraction(1, 1000)
            container.mux(stream.encode(frame))
        container.mux(stream.encode(None))
    if codec == "libsvtav1" and hasattr(os, "sched_setscheduler"):
        # Run as root, this encoder gives the thread real-time priority, which would starve every other process.
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
    return path


def read(path, preprocessing=EVERY_FRAME, **entry):
    """The observations and the gaps of a source."""
    items = list(StreamReader(preprocessing).read_all(discover([Footage(str(path), **entry)])))
    return [each for each in items if isinstance(each, Observation)], [
        each for each in items if isinstance(each, Notice)
    ]


def sensor_rows(*parts, seed=0):
    """Flow, a pressure that follows it, a temperature, and a valve that never moves. A leak lowers the pressure."""
    leaking = np.array([kind == "leak" for kind, count in parts for _ in range(count)])
    flow, noise, warmth = np.random.default_rng(seed).standard_normal((3, len(leaking)))
    pressure = 1e5 + 50 * (flow + 0.2 * noise - 1.5 * leaking)
    return np.column_stack([3 + 0.01 * flow, pressure, 20 + warmth, np.ones(len(flow))])


def write_table(path, *parts, seed=0):
    start = datetime(2026, 1, 1)
    rows = [
        f"{start + timedelta(seconds=2 * n)},{','.join(map(str, row))}"
        for n, row in enumerate(sensor_rows(*parts, seed=seed))
    ]
    path.write_text("\n".join(["time,flow,pressure,temperature,valve", *rows]) + "\n")
    return path


def write_site(folder, sources, changes=None, tables=False, **settings):
    change, ending = ("leak", "csv") if tables else ("van", "mkv")
    streams = {
        name: {"source": source, "normal": "calm", "changes": changes or [change]} for name, source in sources.items()
    }
    site = {
        "false_alarm_every": "8h",
        "regimes": {name: f"{name}.{ending}" for name in ("calm", change)},
        "streams": streams,
        "training": {"steps": 60},
    }
    site |= settings
    # Many tests compare bits, which only the processor promises.
    site["training"] = {"accelerator": "cpu"} | site["training"]
    site["scoring"] = {"device": "cpu"} | site.get("scoring", {})
    (folder / "site.yaml").write_text(json.dumps(site, indent=1))
    return folder / "site.yaml"
