"""The sensor data sets, and simulated sensors, as cases."""

import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from quality.case import Case, Truth, stream

FAULTS, FAULT_ROW = (1, 4, 5, 11), 160
RIG_NORMAL_ROWS = 400
# The data sets' own protocols: an alarm this many rows after an event still belongs to it.
SERVER_GRACE, RIG_GRACE, WATER_GRACE = 3, 60, 6
# No default was chosen on these servers, or on every third series.
SERVERS_SET_ASIDE = ("3", "6")
LEARNED_SHARE, MOST_LEARNED = 0.15, 750


def _saved(path: Path, rows: np.ndarray) -> str:
    path.parent.mkdir(parents=True, exist_ok=True)
    np.save(path, rows)
    return str(path)


def plant(data: Path, work: Path, made: Path) -> Iterator[Case]:
    normal = {"d00": _saved(made / "d00.npy", np.loadtxt(data / "plant/d00.dat").T)}
    normal["d00_te"] = str(data / "plant/d00_te.dat")
    faults = {f"fault{fault}": str(data / f"plant/d{fault:02}.dat") for fault in FAULTS}
    for fitted, quiet in (("d00", "d00_te"), ("d00_te", "d00")):
        sources = {"quiet": normal[quiet]} | {f"fault{n}": str(data / f"plant/d{n:02}_te.dat") for n in FAULTS}
        for row, changes in (("unknown", ["unknown"]), ("named", faults), ("named and unknown", [*faults, "unknown"])):
            settings = {
                # Each file stands for the plant by itself, at one false alarm in 1,000 rows.
                "false_alarm_every": 1000 / len(sources),
                "regimes": {"normal": normal[fitted]} | faults,
                "streams": {name: stream(source, *changes) for name, source in sources.items()},
            }
            truth = [Truth(name, FAULT_ROW, change=name) for name in faults]
            yield Case(f"plant, {row}", f"fitted on {fitted}", work / f"plant-{fitted}", settings, truth, apart=True)


def servers(data: Path, work: Path, made: Path) -> Iterator[Case]:
    with (data / "servers/events.csv").open() as file:
        truth = [
            Truth(row["server"], int(row["first_row"]), int(row["end_row"]) + SERVER_GRACE)
            for row in csv.DictReader(file)
        ]
    names = sorted({each.stream for each in truth})
    settings = {
        "false_alarm_every": 500,
        "regimes": {name: str(data / f"servers/{name}-train.csv") for name in names},
        "streams": {name: stream(str(data / f"servers/{name}-test.csv"), normal=name) for name in names},
    }
    rows = {name: "servers" + ", set aside" * (name in SERVERS_SET_ASIDE) for name in names}
    yield Case("servers", "one site", work / "servers", settings, truth, rows=rows)


def series(data: Path, work: Path, made: Path, set_aside: bool = False) -> Iterator[Case]:
    with (data / "series/events.csv").open() as file:
        windows = list(csv.DictReader(file))
    names = sorted({path.stem for path in (data / "series").glob("*.csv")} - {"events"})
    (made / "series").mkdir(parents=True, exist_ok=True)
    for name in (each for number, each in enumerate(names) if (number % 3 == 2) == set_aside):
        header, *lines = (data / f"series/{name}.csv").read_text().splitlines()
        learned = min(int(LEARNED_SHARE * len(lines)), MOST_LEARNED)
        normal, watched = (made / f"series/{name}-{part}.csv" for part in ("normal", "watched"))
        normal.write_text("\n".join([header, *lines[:learned], ""]))
        watched.write_text("\n".join([header, *lines[learned:], ""]))
        dates = np.array([line.split(",")[0] for line in lines[learned:]], "datetime64[s]")
        truth = [
            Truth(
                "series",
                int((dates < np.datetime64(row["start"])).sum()),
                int((dates <= np.datetime64(row["end"])).sum()),
            )
            for row in windows
            if row["series"] == name
        ]
        settings = {"false_alarm_every": 3000, "regimes": {"normal": str(normal)}}
        settings["streams"] = {"series": stream(str(watched))}
        yield Case("series" + ", set aside" * set_aside, name, work / f"series-{name}", settings, truth, by_rows=True)


def rig(data: Path, work: Path, made: Path) -> Iterator[Case]:
    regimes, streams, truth = {}, {}, []
    for path in sorted((data / "rig").glob("*.csv")):
        table, name = np.loadtxt(path, delimiter=";", skiprows=1, usecols=range(1, 10)), path.stem
        regimes[name] = _saved(made / f"rig/{name}-normal.npy", table[:RIG_NORMAL_ROWS, :-1])
        streams[name] = stream(_saved(made / f"rig/{name}.npy", table[RIG_NORMAL_ROWS:, :-1]), normal=name)
        faulty = np.flatnonzero(table[RIG_NORMAL_ROWS:, -1])
        truth.append(Truth(name, int(faulty[0]), int(faulty[-1]) + 1 + RIG_GRACE))
    yield Case(
        "rig", "one site", work / "rig", {"false_alarm_every": 100, "regimes": regimes, "streams": streams}, truth
    )


def water(data: Path, work: Path, made: Path) -> Iterator[Case]:
    with (data / "water/events.csv").open() as file:
        truth = [
            Truth("town", int(row["first_row"]), int(row["end_row"]) + WATER_GRACE) for row in csv.DictReader(file)
        ]
    # Without the dates, so that time counts in rows.
    normal, attacks = (
        _saved(
            made / f"water/{name}.npy", np.genfromtxt(data / f"water/{name}.csv", delimiter=",", skip_header=1)[:, 1:]
        )
        for name in ("normal", "attacks")
    )
    settings = {"false_alarm_every": 2000, "regimes": {"normal": normal}, "streams": {"town": stream(attacks)}}
    yield Case("water", "one site", work / "water", settings, truth)


def sensor_drift(data: Path, work: Path, made: Path) -> Iterator[Case]:
    """One of eight sensors climbs steadily for 12 periods between refreshes. An alarm means that it was no drift."""
    generator = np.random.default_rng(0)
    normal, period = _saved(made / "gaussian/0.npy", generator.standard_normal((2000, 8))), 667
    for slope in (0.1, 0.2, 0.4, 0.8):
        streams = {}
        for sensor, rows in enumerate(generator.standard_normal((3, 12 * period, 8))):
            rows[:, sensor] += slope * np.arange(len(rows)) / period
            streams[f"sensor{sensor}"] = stream(_saved(made / f"gaussian/drift-{slope}-{sensor}.npy", rows))
        settings = {"false_alarm_every": 100_000 / 3, "regimes": {"normal": normal}, "streams": streams}
        row, truth = f"drift, {slope} deviations a period", [Truth(name, 0) for name in streams]
        yield Case(row, "2000 rows", work / "gaussian-0", settings, truth, apart=True)


def gaussian(data: Path, work: Path, made: Path) -> Iterator[Case]:
    """Eight independent sensors. Each in turn steps up or down, or sticks, from row 100."""
    for draw, length in enumerate((2000, 20_000)):
        generator = np.random.default_rng(draw)
        normal = _saved(made / f"gaussian/{draw}.npy", generator.standard_normal((length, 8)))
        for kind, step in (("3 deviations", 3), ("1 deviation", 1), ("stuck", 0)):
            streams = {}
            for sensor, rows in enumerate(generator.standard_normal((8, 400, 8))):
                rows[100:, sensor] = rows[100:, sensor] + step * (-1) ** sensor if step else rows[99, sensor]
                streams[f"sensor{sensor}"] = stream(_saved(made / f"gaussian/{draw}-{step}-{sensor}.npy", rows))
            settings = {"false_alarm_every": 100_000 / 8, "regimes": {"normal": normal}, "streams": streams}
            truth = [Truth(name, 100) for name in streams]
            yield Case(f"8 sensors, {kind}", f"{length} rows", work / f"gaussian-{draw}", settings, truth, apart=True)
