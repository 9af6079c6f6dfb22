"""The benchmark's videos and site files: the demo's street, small and at 1080p."""

import json
from pathlib import Path

import av
import cv2
import numpy as np

from scusum.demo.street import RATE, street_frames

# Width, height, frames a second and encoder settings. 1080p is held to 4 Mbit/s, as a camera would be.
KINDS = {
    "small": (128, 64, 5, {"crf": "20"}),
    "1080p": (1920, 1080, 25, {"preset": "veryfast", "b": "4M", "maxrate": "4M", "bufsize": "4M", "g": "50"}),
}
# Longer than a block, so that the decoders of all streams are open at once.
CLIP_SECONDS = {"small": 120, "1080p": 8}


def video(folder: Path, kind: str, event: str, seconds: float, seed: int) -> Path:
    path = folder / f"{kind}-{event}-{seconds:g}-{seed}.mp4"
    if path.exists():
        return path
    width, height, rate, options = KINDS[kind]
    # At 25 frames a second the street runs fast, so that no frame repeats.
    stride = max(1, RATE // rate)
    with av.open(str(partial := folder / "partial.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate, options)
        stream.width, stream.height = width, height
        for number, frame in enumerate(street_frames([(event, seconds * rate * stride / RATE)], seed)):
            if number % stride == 0:
                pixels = np.asarray(cv2.resize(frame, (width, height), interpolation=cv2.INTER_AREA))
                container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        container.mux(stream.encode(None))
    return partial.rename(path)


def site(folder: Path, sources: list[list[Path]] | list[str], preset: str) -> Path:
    """Two networks a camera. The budget grows with the cameras, so that one threshold serves every size."""
    folder.mkdir(parents=True, exist_ok=True)
    settings = {
        "false_alarm_every": 2**24 / len(sources),
        "regimes": {name: video(folder, "small", name, 240, 0) for name in ("street", "parade")},
        "streams": {
            f"camera{number}": {"source": source, "normal": "street", "changes": ["parade"]}
            for number, source in enumerate(sources)
        },
        "training": {"preset": preset, "steps": 400},
    }
    (path := folder / "site.yaml").write_text(json.dumps(settings, default=str))
    return path
