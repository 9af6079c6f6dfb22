"""Cameras per machine, beside the baseline and the limits. docs/speed.md has the method and results."""

import argparse
import sys
from pathlib import Path

from speed import batches, cameras, limits, live, rivals, training, whole
from speed.footage import CLIP_SECONDS, site, video

from scusum.machine import core_count, worker_pool
from scusum.planning.setup import Setup
from scusum.runs.summary import read_summary
from scusum.scores.device import choose_device
from scusum.site.schema import load_site

PARTS = ("recordings", "live", "many", "training", "shared", "batches")
# By the video's height, seconds of footage: for DVR-Scan as it comes and tuned, and a camera's without and with idle.
RECORDED_CAMERAS, RECORDED_SECONDS = 16, {360: (200, 1000, 400, 2000), 1080: (20, 80, 40, 800)}
# Without and with idling.
LIVE_CAMERAS = {360: (32, 100), 1080: (4, 40)}
# For small video on shared networks: the numbers of streams, and the clips that they share.
STREAMS, CLIPS, SPELL_SECONDS = (1, 128), 128, 0.25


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


def shared_networks(folder: Path, preset: str) -> None:
    clip = video(folder, "street", CLIP_SECONDS, 1)
    whole.scusum("train", site_file := site(folder, [[clip]], preset))
    setup = Setup.load(load_site(site_file), print)
    print(
        "| streams | observations | seconds | a second | cameras "
        "| baseline | × baseline | decoding | networks | × floor | MB |"
    )
    for streams in STREAMS:
        print(beside_its_parts(folder, setup, [[clip] * (CLIPS // streams)] * streams, preset))
    usage, count = whole.detect(folder, [[clip]] * CLIPS, preset, "--ray", "local")
    print(f"{CLIPS} streams on Ray: {count:,} observations, {usage.seconds:.1f} s, {usage.megabytes:.0f} MB")
    for count in (1, 128):
        latency, dropped = whole.frame_to_alarm(folder, count, preset)
        print(f"{count} live cameras: {1000 * latency:.0f} ms from frame to alarm, {dropped} frames dropped")


def recordings(folder: Path, formats: list[cameras.Format]) -> None:
    print("| video | FFmpeg | key frames | DVR-Scan | tuned | scusum | MB | idle | MB | rested | alarms |")
    for own in formats:
        clip, lengths = cameras.clip(folder, own, 1), RECORDED_SECONDS[own.height]
        cells: list[object] = [own.name, *(f"{rivals.ffmpeg(clip, keys):.1f}" for keys in (False, True))]
        cells += [f"{rivals.dvr_scan(folder, own, lengths[tuned], tuned):.1f}" for tuned in (False, True)]
        for idle, seconds in zip((False, True), lengths[2:], strict=True):
            path = cameras.site(folder, own, [cameras.recording(folder, own, seconds)] * RECORDED_CAMERAS, idle)
            usage = whole.scusum("detect", path, "--out", folder / "run", "--overwrite")
            cells += [f"{RECORDED_CAMERAS * seconds / usage.seconds:.1f}", f"{usage.megabytes:.0f}"]
        streams = read_summary(folder / "run").streams.values()
        rested = sum(each.rested for each in streams) / sum(each.observations for each in streams)
        print("|", " | ".join(map(str, [*cells, f"{rested:.1%}", sum(each.alarms for each in streams)])), "|")


def live_rows(folder: Path, runs: list[tuple[cameras.Format, int, bool, int, int]]) -> None:
    print(
        "| video | cameras | idle | seconds | cores | server's cores "
        "| MB | dropped | outages | alarms | rested | slowest |"
    )
    for own, *settings in runs:
        load = live.watch_live(folder, own, *settings)
        used = f"{load.cores:.2f}", f"{load.serving_cores:.2f}", f"{load.megabytes:.0f}"
        seen = load.dropped, load.outages, load.alarms, f"{load.rested:.1%}", f"{load.watched:.0f} s"
        print("|", " | ".join(map(str, [own.name, *settings, *used, *seen])), "|")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--formats", nargs="+", choices=[each.name for each in cameras.FORMATS])
    parser.add_argument("--preset", default="small", help="for the shared networks")
    parser.add_argument("--beside", type=Path, help="a checkout of another version, whose training is timed too")
    parser.add_argument("--many", type=int, nargs=2, default=(300, 600), metavar=("CAMERAS", "SECONDS"))
    arguments = parser.parse_args()
    folder = arguments.out.resolve()
    formats = [each for each in cameras.FORMATS if each.name in (arguments.formats or [each.name])]

    folder.mkdir(parents=True, exist_ok=True)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{core_count()} cores, {choose_device()}")
    print(f"matrix multiplication: {alone(limits.matrix_multiplication()):.0f} GFLOP/s in float32")
    if "recordings" in arguments.only:
        recordings(folder, formats)
    if "live" in arguments.only:
        live_rows(
            folder, [(own, LIVE_CAMERAS[own.height][idle], idle, 12) for own in formats for idle in (False, True)]
        )
    if "many" in arguments.only:
        live_rows(folder, [(cameras.FORMATS[0], arguments.many[0], True, arguments.many[1])])
    if "training" in arguments.only:
        print(*training.rows(folder, arguments.beside and arguments.beside.resolve()), sep="\n")
    if "shared" in arguments.only:
        shared_networks(folder, arguments.preset)
    if "batches" in arguments.only:
        print(*batches.rows(), sep="\n")


if __name__ == "__main__":
    main()
