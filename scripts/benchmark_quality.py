"""Delay and false alarms of scusum and its baselines on real data. docs/quality.md has the method and results."""

import argparse
import pickle
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from quality import ablation, command, idling, product, readings, table_cases, video_cases
from quality.case import Case
from quality.results import Result, judged, table

from scusum import ScusumError
from scusum.cli.train import run_training
from scusum.durations import parse_interval
from scusum.planning.setup import Setup
from scusum.site.schema import load_site
from scusum.storage import write_bytes

DATA_SETS = {
    "room-days": video_cases.room_days,
    "room-november": video_cases.room_november,
    "room-evening": video_cases.room_evening,
    "room-idle": idling.room_idle,
    "crowd": video_cases.crowd,
    "walkway": video_cases.walkway,
    "clips": video_cases.clips,
    "outdoor": video_cases.outdoor,
    "plant": table_cases.plant,
    "servers": table_cases.servers,
    "series": table_cases.series,
    "series-aside": partial(table_cases.series, set_aside=True),
    "rig": table_cases.rig,
    "water": table_cases.water,
    "gaussian": table_cases.gaussian,
    "sensor-drift": table_cases.sensor_drift,
    "camera-drift": video_cases.camera_drift,
}
ABLATED = (
    "room-days",
    "room-evening",
    "clips",
    "crowd",
    "walkway",
    "outdoor",
    "plant",
    "servers",
    "series",
    "rig",
    "water",
    "gaussian",
)


def measure(case: Case, seed: int, arguments: argparse.Namespace) -> Iterator[Result]:
    # All cases share one frame cache, so it gets no bound.
    path = case.write_site({"seed": seed} | ({} if arguments.python else {"cache": "all"}))
    interval = parse_interval(case.settings["false_alarm_every"])
    run_length = interval.length * (1 if interval.in_ticks else case.rate) * len(case.settings["streams"])
    # Decoded footage is named by its content, so all cases and seeds can share it.
    if not (cache := case.folder / "checkpoints/.cache").exists():
        cache.parent.mkdir(exist_ok=True)
        (shared := arguments.out.resolve() / "cache").mkdir(exist_ok=True)
        cache.symlink_to(shared)
    apart = case.apart or arguments.jointly
    try:
        if arguments.python:
            detections = {"scusum": command.detect(arguments.python, path)}
        else:
            run_training(site := load_site(path), [])
            setup = Setup.load(site, print)
            if arguments.ablation:
                detections = ablation.ablated(setup, apart, arguments.out.resolve() / "stand-ins")
            elif arguments.frozen:
                choice = dict.fromkeys((False, True), readings.Networks(setup))
                detections = readings.detect(setup, {"scusum": (readings.calibrate(setup, apart), choice)})
            else:
                detections = {"scusum": product.detect(setup, apart, case.follows, case.moments)}
    except ScusumError as error:
        print(f"refused: {error}")
        yield Result(case.row, "scusum", case.split, len(case.truth), refused=True)
        return
    if arguments.baselines and not arguments.python:
        from quality.baselines import Baselines

        detections |= Baselines(setup).run()
    for method, detection in detections.items():
        if detection is None:
            yield Result(case.row, method, case.split, len(case.truth), refused=True)
        else:
            yield from judged(replace(case, ranked=case.ranked and method != "ADWIN"), method, detection, run_length)


def measure_all(name: str, seed: int, work: Path, arguments: argparse.Namespace) -> Iterator[Result]:
    for case in DATA_SETS[name](arguments.data.resolve(), work, arguments.out.resolve() / "made"):
        began, changes = time.monotonic(), next(iter(case.settings["streams"].values()))["changes"]
        # The ablation takes `unknown` and named changes one at a time.
        if arguments.ablation and "unknown" in changes and len(changes) > 1:
            continue
        for result in measure(case, seed, arguments):
            figures = f"{len(result.delays)} of {result.changes}, delays {result.delays[:16]}"
            figures += f", {result.false_alarms} false alarms, {result.repeats} repeats"
            took = time.monotonic() - began
            print(f"* {case.row}, {case.split}, seed {seed}, {result.method}: {figures} ({took:.0f} s)", flush=True)
            yield result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the data sets")
    parser.add_argument("--out", type=Path, default=Path("results/quality"), help="models and readings are kept here")
    parser.add_argument("--only", nargs="+", choices=DATA_SETS)
    parser.add_argument("--seed", type=int, nargs="+", default=[0], help="the results of several are added up")
    parser.add_argument("--baselines", action="store_true", help="run the other methods too")
    parser.add_argument("--jointly", action="store_true", help="fit every stream's increments for the site's threshold")
    parser.add_argument("--reuse", action="store_true", help="take the results that earlier calls have left")
    how = parser.add_mutually_exclusive_group()
    how.add_argument("--frozen", action="store_true", help="do not adapt, and judge from readings that are kept")
    how.add_argument("--ablation", action="store_true", help="likewise, and leave out each sign and each network")
    how.add_argument("--python", type=Path, help="judge the scusum that this Python has, by its command line")
    arguments = parser.parse_args()

    results = []
    flags = [each for each in ("baselines", "jointly", "frozen", "ablation") if vars(arguments)[each]]
    usual, tabulate = (ABLATED, ablation.tables) if arguments.ablation else (DATA_SETS, table)
    for seed in arguments.seed:
        work = arguments.out.resolve() / ("release" if arguments.python else "current") / f"seed{seed}"
        for name in arguments.only or usual:
            # Kept, so that several processes can share the work and one call then gives the table.
            if not (path := work / "results" / "-".join([name, *flags])).exists() or not arguments.reuse:
                write_bytes(path, pickle.dumps([*measure_all(name, seed, work, arguments)]))
            results += pickle.loads(path.read_bytes())
            if name == "room-idle" and not (arguments.frozen or arguments.python):
                print(idling.cost_of_idling(work))
    print(tabulate(results))


if __name__ == "__main__":
    main()
