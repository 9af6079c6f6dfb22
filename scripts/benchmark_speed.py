"""Cameras per machine, beside the baseline and the limits. docs/speed.md has the method and results."""

import argparse
import time
from pathlib import Path

from speed import limits, whole
from speed.footage import CLIP_SECONDS, site, video

from scusum.machine import core_count, worker_pool
from scusum.planning.setup import Setup
from scusum.scores.device import choose_device
from scusum.site.schema import load_site
from scusum.training.fit import Hooks, fit
from scusum.training.footage import RegimeFootage
from scusum.training.presets import load_recipe

STREAMS = (1, 16, 128)
# Clips in all, shared among the streams, so that every run of a kind does the same work.
CLIPS = {"small": 256, "1080p": 128}
SPELL_SECONDS = 0.25
TARGET_LOSS = 0.65
PARTS = ("training", "small", "1080p", "scaling", "live", "ray")


def training(site_file: Path) -> None:
    loaded, marks = load_site(site_file), []
    footage = RegimeFootage.find(loaded, "street")
    recipe = load_recipe(loaded.training.model_copy(update={"steps": None}), site_file.parent, table=False)
    hooks = Hooks(lambda step, _, loss: marks.append((time.perf_counter(), step, loss)))
    model = fit(footage.decode()[0], footage.preprocessing, recipe, loaded.training, hooks)
    began, rate = marks[0][0], (marks[-1][1] - 1) * recipe.batch_size / (marks[-1][0] - marks[0][0])
    reached = next((f"{now - began:.0f} s" for now, _, loss in marks if loss and loss <= TARGET_LOSS), "not reached")
    print(
        f"training: {rate:.0f} frames/s; held-out loss {TARGET_LOSS}: {reached}; final {model.card.held_out_loss:.3f}"
    )


def alone(part: limits.Part) -> float:
    with worker_pool(core_count()) as pool:
        return part.warmed(pool).spell(pool, 3).rate


def beside_its_parts(folder: Path, setup: Setup, sources: list[list[Path]], preset: str) -> str:
    """A shared machine's speed swings within seconds, so detection and its parts take turns throughout."""
    clip = sources[0][0]
    with worker_pool(core_count()) as pool:
        parts = limits.networks(setup, clip, True), limits.decoding(clip), limits.networks(setup, clip, False)
        baseline, decoding, networks = (part.warmed(pool) for part in parts)

        def time_parts() -> None:
            for part in parts:
                part.spell(pool, SPELL_SECONDS)

        usage, count = whole.detect(folder, sources, preset, between=time_parts)
    rate, floor = count / usage.seconds, count * (decoding.cost + networks.cost) / core_count()
    return (
        f"| {len(sources)} | {count:,} | {usage.seconds:.1f} | {rate:.0f} | {rate / 5:.0f} | {baseline.rate:.0f} | "
        f"{rate / baseline.rate:.2f} | {decoding.rate:.0f} | {networks.rate:.0f} | {usage.seconds / floor:.2f} | "
        f"{usage.megabytes:.0f} |"
    )


def recordings(folder: Path, setup: Setup, kind: str, preset: str) -> None:
    clip = video(folder, kind, "street", CLIP_SECONDS[kind], 1)
    print(f"\n{kind}: codec alone, on every frame: {alone(limits.bare_decoding(clip)):.0f} observations/s")
    print(
        "| streams | observations | seconds | a second | cameras "
        "| baseline | × baseline | decoding | networks | × floor | MB |"
    )
    for streams in STREAMS:
        print(beside_its_parts(folder, setup, [[clip] * (CLIPS[kind] // streams)] * streams, preset), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--preset", default="small")
    arguments = parser.parse_args()
    folder, preset = arguments.out.resolve(), arguments.preset

    folder.mkdir(parents=True, exist_ok=True)
    clip = video(folder, "small", "street", CLIP_SECONDS["small"], 1)
    whole.scusum("train", site_file := site(folder, [[clip]], preset))
    setup = Setup.load(load_site(site_file), print)
    print(f"{core_count()} cores, {choose_device()}, {setup.scoring.arithmetic}")
    print(f"matrix multiplication: {alone(limits.matrix_multiplication()):.0f} GFLOP/s in float32", flush=True)
    if "training" in arguments.only:
        training(site_file)
    for kind in (kind for kind in CLIPS if kind in arguments.only):
        recordings(folder, setup, kind, preset)
    runs = [(1, 12, ()), (1, 120, ()), (16, 1, ()), (64, 1, ()), (128, 1, ())] * ("scaling" in arguments.only)
    for streams, clips, flags in runs + [(128, 1, ("--ray", "local"))] * ("ray" in arguments.only):
        usage, count = whole.detect(folder, [[clip] * clips] * streams, preset, *flags)
        print(
            f"streams: {' '.join([str(streams), *flags])}; {count:,} observations, "
            f"{usage.seconds:.1f} s, {usage.megabytes:.0f} MB",
            flush=True,
        )
    for cameras in (*STREAMS, 150) * ("live" in arguments.only):
        latency, dropped = whole.frame_to_alarm(folder, cameras, preset)
        print(
            f"{cameras} live cameras: {1000 * latency:.0f} ms from frame to alarm, {dropped} frames dropped", flush=True
        )


if __name__ == "__main__":
    main()
