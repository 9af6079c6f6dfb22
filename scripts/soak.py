"""Plays weeks of many cameras through a live run, and prints its memory and disk by the day. See docs/service.md."""

import argparse
import json
import signal
import subprocess
import sys
import time
from collections import Counter
from contextlib import suppress
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
import psutil

from scusum.runs.events import read_events
from scusum.runs.summary import read_summary

DAY, NORMAL_DAYS = 86_400, 3


def picture(camera: int, day: float, generator: np.random.Generator) -> np.ndarray:
    """A yard with a passer-by. Its light follows the day, its walls weather, and now and then it is tampered with."""
    new, worn = np.random.default_rng(0).integers(60, 200, (2, 16, 16, 3))
    wear = max(day, 0) / 200
    frame = cv2.resize((1 - wear) * new + wear * worn, (64, 64), interpolation=cv2.INTER_NEAREST)
    cv2.circle(frame, (int(generator.integers(64)), 14), 4, (40, 60, 200), -1)
    frame = frame * (0.8 + 0.2 * np.cos(2 * np.pi * day)) + generator.normal(0, 2, frame.shape)
    if camera % 4 == 0 and day > 2 + camera:
        frame = np.roll(frame, 3, 1)
    covered = day > 0 and (day + camera / 5) % 3 < 0.1
    return np.clip(frame * (0.02 if covered else 1), 0, 255).astype(np.uint8)


def record(path: Path, camera: int, day: int, every: int) -> None:
    generator, partial = np.random.default_rng([camera, day + NORMAL_DAYS]), path.with_name(".partial")
    path.parent.mkdir(parents=True, exist_ok=True)
    with av.open(str(partial), "w", "mp4") as container:
        video = container.add_stream("libx264", Fraction(1, every), {"crf": "16", "preset": "ultrafast"})
        video.codec_context.width = video.codec_context.height = 64
        for second in range(0, DAY, every):
            frame = av.VideoFrame.from_ndarray(picture(camera, day + second / DAY, generator), format="rgb24")
            container.mux(video.encode(frame))
        container.mux(video.encode(None))
    partial.rename(path)


def megabytes(folder: Path, pattern: str) -> float:
    sizes = 0
    for path in folder.glob(pattern):
        with suppress(OSError):
            sizes += path.stat().st_size if path.is_file() else 0
    return sizes / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/soak"))
    parser.add_argument("--days", type=int, default=30)
    parser.add_argument("--streams", type=int, default=16)
    parser.add_argument("--every", type=int, default=300, help="seconds between two pictures")
    parser.add_argument("--day-seconds", type=float, default=12, help="the least that a day takes, for the refreshes")
    parser.add_argument("--keep", default="7 days")
    arguments = parser.parse_args()
    out, every, cameras = arguments.out, arguments.every, range(arguments.streams)
    if out.exists():
        sys.exit(f"{out}: already exists. Remove it, or give another --out.")
    for day in range(-NORMAL_DAYS, 0):
        record(out / f"normal/{day + NORMAL_DAYS}.mp4", 1, day, every)
    for camera in cameras:
        record(out / f"cameras/{camera}/00.mp4", camera, 0, every)
    site = {
        "false_alarm_every": "7 days",
        "input": {"fps": 1 / every},
        "regimes": {"normal": "normal"},
        "streams": {f"camera{each}": {"source": f"cameras/{each}", "normal": "normal"} for each in cameras},
        "training": {"steps": 60},
        "offline_after": "1h",
        "keep": {"time": arguments.keep},
    }
    (out / "site.yaml").write_text(json.dumps(site, indent=1))
    scusum, run = [sys.executable, "-m", "scusum"], out / "run"
    with (out / "log.txt").open("w") as log:
        subprocess.run([*scusum, "train", out / "site.yaml"], stdout=log, check=True)
        process = subprocess.Popen([*scusum, "detect", out / "site.yaml", "--out", run, "--follow"], stdout=log)

    def reached() -> float:
        if process.poll() is not None:
            sys.exit(f"Detection ended by itself. See {out / 'log.txt'}.")
        return (
            min(each.seconds for each in read_summary(run).streams.values()) if (run / "summary.json").exists() else 0
        )

    print("day | memory, MB | traces and alarms, MB | learned, MB | whole run folder, MB | refreshes")
    try:
        for day in range(1, arguments.days + 1):
            end = time.monotonic() + arguments.day_seconds
            for camera in cameras if day < arguments.days else ():
                record(out / f"cameras/{camera}/{day:02}.mp4", camera, day, every)
                (out / f"cameras/{camera}/{day - 3:02}.mp4").unlink(missing_ok=True)
            while reached() < day * DAY - 2 * every or time.monotonic() < end:
                time.sleep(0.2)
            kept = sum(megabytes(run, each) for each in ("trace.csv", "traces/*", "alarms/*/*"))
            sizes = psutil.Process(process.pid).memory_info().rss / 1e6, kept, megabytes(run, "learned/**/*")
            refreshes = sum(each.refreshes for each in read_summary(run).streams.values())
            print(day, *(f"{each:.1f}" for each in (*sizes, megabytes(run, "**/*"))), refreshes, sep=" | ", flush=True)
    finally:
        began = time.monotonic()
        process.send_signal(signal.SIGTERM)
        status = process.wait()
    print(f"Stopped in {time.monotonic() - began:.1f} s with status {status}.")
    print(dict(Counter(f"{each['event']} {each.get('seen', '')}".strip() for each in read_events(run))))


if __name__ == "__main__":
    main()
