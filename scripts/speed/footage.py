"""Small videos of the demo's street, and sites whose cameras share two networks."""

import json
from pathlib import Path

import av
import cv2
import numpy as np

from scusum.demo.street import RATE, street_frames

SIZE, CLIP_SECONDS = (128, 64), 120


def video(folder: Path, event: str, seconds: float, seed: int) -> Path:
    path = folder / f"small-{event}-{seconds:g}-{seed}.mp4"
    if path.exists():
        return path
    (width, height), rate = SIZE, 5
    stride = RATE // rate
    with av.open(str(partial := folder / "partial.mp4"), "w") as container:
        stream = container.add_stream("libx264", rate, {"crf": "20"})
        stream.codec_context.width, stream.codec_context.height = width, height
        for number, frame in enumerate(street_frames([(event, seconds)], seed)):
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
        "regimes": {name: video(folder, name, 240, 0) for name in ("street", "parade")},
        "streams": {
            f"camera{number}": {"source": source, "normal": "street", "changes": ["parade"]}
            for number, source in enumerate(sources)
        },
        "training": {"preset": preset, "steps": 400},
    }
    (path := folder / "site.yaml").write_text(json.dumps(settings, default=str))
    return path
