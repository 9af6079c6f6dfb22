"""Cameras per machine, beside the baseline and the limits. docs/speed.md has the method and results."""

import argparse
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path

import av
from speed import batches, cameras, limits, live, loop, rivals, training, whole
from speed.footage import CLIP_SECONDS, site, video

from scusum.machine import core_count
from scusum.planning.setup import Setup
from scusum.runs.summary import read_summary
from scusum.scores.device import choose_device
from scusum.scores.worker_pool import worker_pool
from scusum.site.schema import load_site

PARTS = ("recordings", "live", "many", "loop", "training", "shared", "batches")
# By the video's height, seconds of footage: for DVR-Scan as it comes and tuned, and a camera's without and with idle.
RECORDED_CAMERAS, RECORDED_SECONDS = 16, {360: (200, 1000, 600, 6000), 1080: (20, 80, 60, 1200)}
REAL_CAMERAS = 4
# Without idling: as many as two slow cores hold with some room.
LIVE_CAMERAS = {"360p-h264": 32, "360p-hevc": 24, "1080p-h264": 6, "1080p-hevc": 3}
# The seconds of each recording that they are compared with.
COMPARED_SECONDS = {360: 100, 1080: 60}
LOAD_COLUMNS = "cores | refreshing | serving | MB | dropped | outages | alarms | rested | behind | refreshed"
# The loop is tried with so many idle cameras, and so many without idling.
LOOP_STREAMS = 10_000, 600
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


def recorded(folder: Path, own: cameras.Format, count: int, seconds: int, idle: bool) -> whole.Usage:
    path = cameras.site(folder, own, [cameras.recording(folder, own, seconds)] * count, idle)
    return whole.scusum("detect", path, "--out", folder / "run", "--overwrite")


def recordings(folder: Path, formats: list[cameras.Format], plain_dvr_scan: bool) -> None:
    """The machine's speed drifts, so each rival is timed both before and after what it is compared with."""
    print("| video | DVR-Scan | FFmpeg | tuned | scusum | × | MB | key frames | idle | × | MB | rested | alarms |")
    for own in formats:
        clip, lengths = cameras.clip(folder, own, 1), RECORDED_SECONDS[own.height]
        # Played again, real footage would jump.
        lengths = (own.clip_seconds,) * len(lengths) if own.footage else lengths
        count = REAL_CAMERAS if own.footage else RECORDED_CAMERAS
        cells: list[object] = [
            own.name,
            f"{rivals.dvr_scan(folder, own, lengths[0], False):.1f}" if plain_dvr_scan else "",
        ]
        cells.append(f"{rivals.ffmpeg(clip, own.clip_seconds, False):.1f}")
        tuned, keys = (
            partial(rivals.dvr_scan, folder, own, lengths[1], True),
            partial(rivals.ffmpeg, clip, own.clip_seconds, True),
        )
        for idle, seconds, rival in zip((False, True), lengths[2:], (tuned, keys), strict=True):
            before, usage, after = rival(), recorded(folder, own, count, seconds, idle), rival()
            rate, other = count * seconds / usage.seconds, (before + after) / 2
            cells += [f"{other:.1f}", f"{rate:.1f}", f"{rate / other:.2f}", f"{usage.megabytes:.0f}"]
        streams = read_summary(folder / "run").streams.values()
        rested = sum(each.rested for each in streams) / sum(each.observations for each in streams)
        print("|", " | ".join(map(str, [*cells, f"{rested:.1%}", sum(each.alarms for each in streams)])), "|")


def _load_cells(load: live.Load) -> list[object]:
    used = (f"{each:.2f}" for each in (load.cores, load.refreshing_cores, load.serving_cores))
    seen = load.dropped, load.outages, load.alarms, f"{load.rested:.1%}", f"{load.behind:.1f}"
    return [*used, f"{load.megabytes:.0f}", *seen, f"{load.refreshes} of {load.due}"]


def live_against_recorded(folder: Path, formats: list[cameras.Format], seconds: int) -> None:
    """In processor time. A run of one clip gives the cost of starting, which is left out of both."""
    print(f"| video | cameras | seconds | {LOAD_COLUMNS} | cores if recorded | × |")
    for own in formats:
        count, short, long = LIVE_CAMERAS[own.name], cameras.CLIP_SECONDS, COMPARED_SECONDS[own.height]
        starting, before = (recorded(folder, own, count, each, False).cpu_seconds for each in (short, long))
        load = live.watch_live(folder, own, count, False, seconds)
        after = recorded(folder, own, count, long, False).cpu_seconds
        cores = ((before + after) / 2 - starting) / (long - short)
        cells = [own.name, count, seconds, *_load_cells(load), f"{cores:.2f}", f"{load.cores / cores:.2f}"]
        print("|", " | ".join(map(str, cells)), "|")


def many(folder: Path, own: cameras.Format, count: int, seconds: int) -> None:
    print(f"| video | idle cameras | seconds | {LOAD_COLUMNS} |")
    cells = _load_cells(live.watch_live(folder, own, count, True, seconds, refreshing=True))
    print("|", " | ".join(map(str, [own.name, count, seconds, *cells])), "|")


def loop_rows(folder: Path) -> None:
    print("| streams | idle | cores | longest round | MB | outages |")
    for streams, idle in zip(LOOP_STREAMS, (True, False), strict=True):
        load = loop.loop_alone(folder, streams, idle, 60)
        figures = f"{load.cores:.2f} | {load.longest_round:.1f} | {load.megabytes:.0f} | {load.outages}"
        print(f"| {streams} | {idle} | {figures} |")


def real_format(footage: Path) -> cameras.Format:
    with av.open(str(footage)) as container:
        return replace(cameras.FORMATS[0], rate=round(container.streams.video[0].average_rate), footage=footage)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results/speed"))
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--formats", nargs="+", choices=[each.name for each in cameras.FORMATS])
    parser.add_argument("--preset", default="small", help="for the shared networks")
    parser.add_argument("--beside", type=Path, help="a checkout of another version, whose training is timed too")
    parser.add_argument("--many", type=int, default=120, help="idle cameras, of the first format given or else 1080p")
    parser.add_argument("--seconds", type=int, default=600, help="for which live cameras are measured")
    parser.add_argument("--tuned-only", action="store_true", help="leave out DVR-Scan as it comes, which is slow")
    parser.add_argument(
        "--real", type=Path, help="17 minutes of a real camera, for `recordings` in place of the street"
    )
    arguments = parser.parse_args()
    folder = arguments.out.resolve()
    formats = [each for each in cameras.FORMATS if each.name in (arguments.formats or [each.name])]

    folder.mkdir(parents=True, exist_ok=True)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"{core_count()} cores, {choose_device()}")
    print(f"matrix multiplication: {alone(limits.matrix_multiplication()):.0f} GFLOP/s in float32")
    if "recordings" in arguments.only:
        recordings(folder, [real_format(arguments.real)] if arguments.real else formats, not arguments.tuned_only)
    if "live" in arguments.only:
        live_against_recorded(folder, formats, arguments.seconds)
    if "many" in arguments.only:
        many(folder, formats[0] if arguments.formats else cameras.FORMATS[2], arguments.many, arguments.seconds)
    if "loop" in arguments.only:
        loop_rows(folder)
    if "training" in arguments.only:
        print(*training.rows(folder, arguments.beside and arguments.beside.resolve()), sep="\n")
    if "shared" in arguments.only:
        shared_networks(folder, arguments.preset)
    if "batches" in arguments.only:
        print(*batches.rows(), sep="\n")


if __name__ == "__main__":
    main()
