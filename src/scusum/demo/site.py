"""The demo's footage, site file and truth file."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import av
import numpy as np

from scusum.demo.street import HEIGHT, RATE, WIDTH, street_frames
from scusum.machine import core_count
from scusum.storage import replacing, write_bytes

CHANGED_CAMERA, CHANGE, CHANGE_TIME = "camera2", "parade", 60.0

SITE = """\
# Three cameras on one street. Each is watched for its own event, as in the paper, and for anything else.
false_alarm_every: 1h
input: {{fps: 5}}
regimes:
  street: [footage/street]
  pub_night: [footage/pub_night]
  parade: [footage/parade]
  scuffle: [footage/scuffle]
streams:
  camera1: {{source: recordings/camera1, normal: street, changes: [pub_night, unknown]}}
  camera2: {{source: recordings/camera2, normal: street, changes: [parade, unknown]}}
  camera3: {{source: recordings/camera3, normal: street, changes: [scuffle, unknown]}}
training: {{preset: small, steps: {steps}, seed: 0}}
wandb: {{project: scusum-demo, offline: true, frames: true}}
"""


def _write_video(path: Path, frames: Iterable[np.ndarray]) -> None:
    with replacing(path) as temporary, temporary.open("wb") as file, av.open(file, "w", format="mp4") as container:
        codec = "libx264" if "libx264" in av.codecs_available else "mpeg4"
        stream = container.add_stream(codec, RATE, {"preset": "veryfast", "crf": "20", "threads": "1"})
        assert isinstance(stream, av.VideoStream)
        stream.codec_context.width, stream.codec_context.height = WIDTH, HEIGHT
        for frame in frames:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(frame, format="rgb24")))
        container.mux(stream.encode(None))


def write_demo_site(folder: Path, steps: int, progress: Callable[[int, int], None]) -> Path:
    """Every video has its own seed, so no camera's footage was trained on."""
    lengths = {"street": 120.0, "pub_night": 30.0, "parade": 30.0, "scuffle": 30.0}
    videos = {f"footage/{name}/take{n}.mp4": [(name, seconds)] for name, seconds in lengths.items() for n in (1, 2, 3)}
    for camera in ("camera1", "camera2", "camera3"):
        afterwards = CHANGE if camera == CHANGED_CAMERA else "street"
        videos[f"recordings/{camera}/today.mp4"] = [("street", CHANGE_TIME), (afterwards, 30.0)]
    with ThreadPoolExecutor(core_count()) as pool:
        frames = [street_frames(events, seed) for seed, events in enumerate(videos.values())]
        for done, _ in enumerate(pool.map(_write_video, [folder / name for name in videos], frames), 1):
            progress(done, len(videos))
    write_bytes(folder / "truth.csv", f"stream,time,change\n{CHANGED_CAMERA},{CHANGE_TIME:g},{CHANGE}\n".encode())
    write_bytes(folder / "site.yaml", SITE.format(steps=steps).encode())
    return folder / "site.yaml"
