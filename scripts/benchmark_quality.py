"""Delay and false alarms of scusum and its baselines on real data. docs/quality.md has the method and results."""

import argparse
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from quality import command, idling, product, readings, table_cases, video_cases
from quality.case import Case
from quality.results import Result, judged, table

from scusum import ScusumError
from scusum.cli.train import run_training
from scusum.durations import parse_interval
from scusum.planning.setup import Setup
from scusum.site.schema import load_site

DATA_SETS = {
    "room-days": video_cases.room_days,
    "room-november": video_cases.room_november,
    "room-evening": video_cases.room_evening,
    "room-idle": idling.room_idle,
    "crowd": video_cases.crowd,
    "walkway": video_cases.walkway,
    "outdoor": video_cases.outdoor,
    "plant": table_cases.plant,
    "servers": table_cases.servers,
    "rig": table_cases.rig,
    "gaussian": table_cases.gaussian,
    "sensor-drift": table_cases.sensor_drift,
    "camera-drift": video_cases.camera_drift,
}


def measure(case: Case, arguments: argparse.Namespace) -> Iterator[Result]:
    # All cases share one frame cache, so it gets no bound.
    path = case.write_site({"seed": arguments.seed} | ({} if arguments.python else {"cache": "all"}))
    interval = parse_interval(case.settings["false_alarm_every"])
    run_length = interval.length * (1 if interval.in_ticks else case.rate) * len(case.settings["streams"])
    # Decoded footage is named by its content, so all cases and seeds can share it.
    if not (cache := case.folder / "checkpoints/.cache").exists():
        cache.parent.mkdir(exist_ok=True)
        (shared := arguments.out.resolve() / "cache").mkdir(exist_ok=True)
        cache.symlink_to(shared)
    try:
        if arguments.python:
            detection = command.detect(arguments.python, path)
        else:
            run_training(site := load_site(path), [])
            setup, apart = Setup.load(site, print), case.apart or arguments.jointly
            detection = (
                readings.detect(setup, apart)
                if arguments.frozen
                else product.detect(setup, apart, case.follows, case.moments)
            )
    except ScusumError as error:
        print(f"refused: {error}")
        yield Result(case.row, "scusum", case.split, len(case.truth), refused=True)
        return
    yield judged(case, "scusum", detection, run_length)
    if arguments.baselines and not arguments.python:
        from quality.baselines import Baselines

        for method, detection in Baselines(setup).run():
            yield judged(replace(case, ranked=case.ranked and method != "ADWIN"), method, detection, run_length)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder with the seven data sets")
    parser.add_argument("--out", type=Path, default=Path("results/quality"), help="models and readings are kept here")
    parser.add_argument("--only", nargs="+", choices=DATA_SETS, default=list(DATA_SETS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--baselines", action="store_true", help="run the other methods too")
    parser.add_argument("--frozen", action="store_true", help="do not adapt, and judge from readings that are kept")
    parser.add_argument("--jointly", action="store_true", help="fit every stream's increments for the site's threshold")
    parser.add_argument("--python", type=Path, help="judge the scusum that this Python has, by its command line")
    arguments = parser.parse_args()

    out, results = arguments.out.resolve(), []
    work = out / ("release" if arguments.python else "current") / f"seed{arguments.seed}"
    for name in arguments.only:
        for case in DATA_SETS[name](arguments.data.resolve(), work, out / "made"):
            began = time.monotonic()
            for result in measure(case, arguments):
                results.append(result)
                figures = f"delays {result.delays[:16]} of {result.changes}, {result.false_alarms} false alarms"
                figures += f", {result.repeats} repeats"
                print(
                    f"* {case.row}, {case.split}, {result.method}: {figures} ({time.monotonic() - began:.0f} s)",
                    flush=True,
                )
    (work / "table.md").write_text((text := table(results)) + "\n")
    print(text)
    if "room-idle" in arguments.only and not (arguments.frozen or arguments.python):
        print(idling.cost_of_idling(work))


if __name__ == "__main__":
    main()
