"""What cameras really send, and sites in which each has a model of its own."""

import itertools
import json
import shutil
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np
import torch

from scusum.cli.train import run_training
from scusum.demo.street import RATE, street_frames
from scusum.planning.setup import Setup
from scusum.planning.stream_setup import memory_path, saved_memory
from scusum.site.schema import load_site
from scusum.training.saved_model import load_regime

KEY_FRAME_SECONDS, CLIP_SECONDS = 2, 20
# For every number of cameras, so that one calibration serves them all. It is about 8 hours of 100.
RUN_LENGTH = 2**24
# Of real footage, so many seconds are watched. For each seed of the drawn street, where its part of the footage begins.
REAL_SECONDS, REAL_STARTS = 600, {3: 0, 4: 240, 2: 360, 1: 380}


@dataclass(frozen=True)
class Format:
    width: int
    height: int
    rate: int
    bit_rate: str
    codec: str
    footage: Path | None = None
    """A real video at this rate, in place of the demo's street."""

    @property
    def name(self) -> str:
        return f"{self.height}p-{self.codec}" + "-real" * bool(self.footage)

    @property
    def clip_seconds(self) -> int:
        return REAL_SECONDS if self.footage else CLIP_SECONDS


SIZES = (640, 360, 10, "512k"), (1920, 1080, 25, "4M")
FORMATS = [Format(*size, codec) for size in SIZES for codec in ("h264", "hevc")]


def _pictures(own: Format, seed: int, seconds: int) -> Iterator[np.ndarray]:
    if own.footage is None:
        yield from street_frames([("street", seconds * own.rate / RATE)], seed)
        return
    with av.open(str(own.footage)) as container:
        frames = (each for each in container.decode(video=0) if each.time >= REAL_STARTS[seed])
        yield from (each.to_ndarray(format="rgb24") for each in itertools.islice(frames, seconds * own.rate))


def clip(folder: Path, own: Format, seed: int, seconds: int | None = None) -> Path:
    """Without B-frames, and held to a bit rate. At 25 frames a second the demo's street runs fast."""
    if (path := folder / f"{own.name}-{own.rate}-{seed}.mp4").exists():
        return path
    group = KEY_FRAME_SECONDS * own.rate
    options = {"preset": "superfast", "b": own.bit_rate, "maxrate": own.bit_rate, "bufsize": own.bit_rate}
    settings = f"keyint={group}:min-keyint={group}:bframes=0:scenecut=0:open-gop=0"
    options |= {"x264-params": settings} if own.codec == "h264" else {"x265-params": f"{settings}:log-level=none"}
    with av.open(str(partial := path.with_stem(f"partial-{path.stem}")), "w") as container:
        stream = container.add_stream({"h264": "libx264", "hevc": "libx265"}[own.codec], own.rate, options)
        stream.codec_context.width, stream.codec_context.height = own.width, own.height
        for frame in _pictures(own, seed, seconds or (own.clip_seconds if seed == 1 else CLIP_SECONDS)):
            pixels = cv2.cvtColor(cv2.resize(frame, (own.width, own.height)), cv2.COLOR_RGB2YUV_I420)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="yuv420p")))
        container.mux(stream.encode(None))
    return partial.rename(path)


def repeat(source: Path, target: Any, seconds: float, clip_seconds: int = CLIP_SECONDS, **options: Any) -> None:
    """The clip again and again, with timestamps that go on."""
    with av.open(target, "w", **options) as output:
        stream = None
        for turn in range(-(-int(seconds) // clip_seconds)):
            with av.open(str(source)) as own:
                stream = stream or output.add_stream_from_template(own.streams.video[0])
                for packet in (each for each in own.demux(video=0) if each.size):
                    shift = int(turn * clip_seconds / Fraction(packet.time_base))
                    packet.pts, packet.dts, packet.stream = packet.pts + shift, packet.dts + shift, stream
                    output.mux(packet)


def recording(folder: Path, own: Format, seconds: int, seed: int = 1) -> Path:
    if not (path := folder / f"{own.name}-{seed}-for-{seconds}.mp4").exists():
        repeat(
            clip(folder, own, seed), str(partial := path.with_stem(f"partial-{path.stem}")), seconds, own.clip_seconds
        )
        partial.rename(path)
    return path


def normal_footage(folder: Path, own: Format) -> dict[str, list[Path]]:
    """Minutes of the scene in a small size, which is quick to encode, and a clip in each codec at full size."""
    small = Format(320, 180, own.rate, "1M", "h264", own.footage)
    full = [clip(folder, replace(own, codec=codec), 2) for codec in ("h264", "hevc")]
    return {"footage": [clip(folder, small, 3, 240), full[0]], "holdout": [clip(folder, small, 4, 120), full[1]]}


def _write_site(path: Path, footage: dict[str, list[Path]], sources: list[Any], **settings: Any) -> Path:
    names = [f"camera{number}" for number in range(len(sources))]
    streams = {name: {"source": source, "normal": name} for name, source in zip(names, sources, strict=True)}
    site = {"false_alarm_every": RUN_LENGTH / len(names), "regimes": dict.fromkeys(names, footage), "streams": streams}
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(site | settings, default=str))
    return path


def site(folder: Path, own: Format, sources: list[Any], idle: bool) -> Path:
    """One camera is trained and calibrated. The others get copies with slightly other weights, which nothing shares."""
    footage, home = normal_footage(folder, own), folder / ("real" if own.footage else f"{own.height}p")
    first = load_site(_write_site(home / "first.yaml", footage, [clip(folder, own, 1)]))
    if not (first.checkpoints / "camera0/model.json").exists():
        run_training(first, [])
    calibration = Setup.load(first, print).calibrate(afresh=False)
    path = _write_site(home / "site.yaml", footage, sources, input={"idle": idle})
    names = list((whole := load_site(path)).streams)
    for name in (each for each in names if not (first.checkpoints / each / "model.json").exists()):
        model = load_regime(first.checkpoints / "camera0")
        memory = saved_memory(first, "camera0", model)
        for network in (model.network, model.motion):
            network.position.add_(1e-4 * torch.randn_like(network.position))
        model.save(first.checkpoints / name)
        shutil.copy(memory, memory_path(first, name, load_regime(first.checkpoints / name)))
    setup, fit = Setup.load(whole, print), calibration.hypothesis_sets[0]
    setup.save_fits({setup.fit_key(name): replace(fit, normal=name) for name in names})
    return path
