"""How many cameras FFmpeg alone and DVR-Scan keep up with, on all cores."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import av

from scusum.machine import core_count
from speed.cameras import CLIP_SECONDS
from speed.limits import Part

DVR_SCAN = "dvr-scan[opencv-headless]==1.8.2.1"


def ffmpeg(clip: Path, key_frames_only: bool) -> float:
    """The FFmpeg that scusum uses, with one decoder a core, and nothing done with the frames."""

    def decode() -> float:
        with av.open(str(clip)) as container:
            codec = container.streams.video[0].codec_context
            codec.thread_count = 1
            for packet in container.demux(video=0):
                if packet.is_keyframe or not (key_frames_only and packet.size):
                    codec.decode(packet)
        return CLIP_SECONDS

    with ThreadPoolExecutor(core_count()) as pool:
        return Part(decode, core_count()).warmed(pool).spell(pool, 4).rate


def dvr_scan(folder: Path, recording: Path, seconds: float) -> float:
    """With its defaults, scanning only, in a process for each core. It has an environment of its own."""
    if not (command := folder / "dvr-scan/bin/dvr-scan").exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "dvr-scan"], check=True)
        subprocess.run([folder / "dvr-scan/bin/pip", "install", "--quiet", DVR_SCAN], check=True)
    began, arguments = time.perf_counter(), [command, "--input", recording, "--scan-only", "--quiet"]
    processes = [subprocess.Popen(arguments, stdout=subprocess.DEVNULL) for _ in range(core_count())]
    if any([process.wait() for process in processes]):  # noqa: C419
        raise SystemExit("DVR-Scan failed")
    return core_count() * seconds / (time.perf_counter() - began)
