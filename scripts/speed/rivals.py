"""How many cameras FFmpeg alone and DVR-Scan keep up with, on all cores."""

import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import av

from scusum.machine import core_count
from speed.cameras import Format, recording
from speed.limits import Part

DVR_SCAN = "dvr-scan[opencv-headless]==1.8.2.1"


def ffmpeg(clip: Path, seconds: int, key_frames_only: bool) -> float:
    """The FFmpeg that scusum uses, with one decoder a core, and nothing done with the frames."""

    def decode() -> float:
        with av.open(str(clip)) as container:
            codec = container.streams.video[0].codec_context
            codec.thread_count = 1
            for packet in container.demux(video=0):
                if packet.is_keyframe or not (key_frames_only and packet.size):
                    codec.decode(packet)
        return seconds

    with ThreadPoolExecutor(core_count()) as pool:
        return Part(decode, core_count()).warmed(pool).spell(pool, 4).rate


def dvr_scan(folder: Path, own: Format, seconds: int, tuned: bool) -> float:
    """Scanning only, in a process for each core, and in an environment of its own.

    Tuned, it looks at as little as scusum does: five frames a second, of 72 rows.
    """
    if not (command := folder / "dvr-scan/bin/dvr-scan").exists():
        subprocess.run([sys.executable, "-m", "venv", folder / "dvr-scan"], check=True)
        subprocess.run([folder / "dvr-scan/bin/pip", "install", "--quiet", DVR_SCAN], check=True)
    arguments = [command, "--input", recording(folder, own, seconds), "--scan-only", "--quiet"]
    arguments += ["--frame-skip", str(own.rate // 5 - 1), "--downscale-factor", str(own.height // 72)] * tuned
    began = time.perf_counter()
    processes = [subprocess.Popen(arguments, stdout=subprocess.DEVNULL) for _ in range(core_count())]
    if any([process.wait() for process in processes]):  # noqa: C419
        raise SystemExit("DVR-Scan failed")
    return core_count() * seconds / (time.perf_counter() - began)
