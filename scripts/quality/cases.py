"""The benchmark's data sets as site files with known changes. docs/quality.md says where the data comes from."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

FOLDS = (("123", "4", "56"), ("456", "1", "23"), ("235", "6", "14"))
# Each fold without its test episodes: two to train, one to calibrate, and its calibration episode to try on.
DEVELOPMENT_FOLDS = (("12", "3", "4"), ("45", "6", "1"), ("23", "5", "6"))
DAWNS = {0: ("07", 1457), 1: ("07", 2658), 2: ("06", 3024), 3: ("07", 3216)}
FAULTS = (1, 4, 5, 11)
TAMPERED_FROM = 240.0
TAMPERINGS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "covered": lambda frame: cv2.blur(frame, (31, 31)) // 12,
    "shifted": lambda frame: cv2.copyMakeBorder(frame[:, :-6], 0, 0, 6, 0, cv2.BORDER_REPLICATE),
    "defocused": lambda frame: cv2.GaussianBlur(frame, (0, 0), 1.5),
}


@dataclass(frozen=True)
class Case:
    row: str
    """The part of the table that this case adds to."""
    name: str
    folder: Path
    settings: dict[str, Any]
    truth: list[tuple[str, float, str]]
    """Stream, seconds and change."""
    unknown_only: bool = False


def seconds(path: Path) -> float:
    with av.open(str(path)) as container:
        stream = container.streams.video[0]
        return float(stream.frames / stream.average_rate)


def crowd(data: Path, work: Path, development: bool) -> Iterator[Case]:
    def calm(episodes: str) -> list[str]:
        return [str(data / f"crowd/calm{each}.avi") for each in episodes]

    def running(episodes: str) -> list[dict[str, Any]]:
        return [{"path": str(data / f"crowd/escape{each}.avi"), "start": 0.7, "end": 2.7} for each in episodes]

    for train, calibrate, test in DEVELOPMENT_FOLDS if development else FOLDS:
        regimes = {"calm": {"footage": calm(train), "holdout": calm(calibrate)}}
        regimes["fleeing"] = {"footage": running(train), "holdout": running(calibrate)}
        for episode in test:
            source = [*calm(episode), str(data / f"crowd/escape{episode}.avi")]
            settings = {
                "false_alarm_every": 1000,
                # A caption in the top 32 rows gives the label away.
                "input": {"fps": "all", "view": "motion", "crop": [0, 32 / 240, 1, 1]},
                "regimes": regimes,
                "streams": {"hall": {"source": source, "normal": "calm", "changes": ["fleeing"]}},
            }
            truth = [("hall", seconds(Path(source[0])), "fleeing")]
            yield Case("crowd", f"episode {episode}", work / f"crowd-{train}", settings, truth)


def plant(data: Path, work: Path, development: bool) -> Iterator[Case]:
    folder, regimes = work / "plant", {}
    folder.mkdir(parents=True, exist_ok=True)
    tables = {fault: np.loadtxt(data / f"plant/d{fault:02}.dat") for fault in (0, *FAULTS)}
    tables[0] = tables[0].T
    for fault, table in tables.items():
        np.save(path := folder / f"d{fault:02}.npy", table[:-120] if development else table)
        regimes[f"fault{fault}" if fault else "normal"] = str(path)
    for fault, table in tables.items():
        source, onset = data / f"plant/d{fault:02}_te.dat", 120 if development else 160
        if development:
            np.save(
                source := folder / f"try{fault}.npy", np.vstack([tables[0][-120:], table[-120:]][: 1 + bool(fault)])
            )
        stream = {"source": str(source), "normal": "normal", "changes": [f"fault{each}" for each in FAULTS]}
        settings = {"false_alarm_every": 1000, "regimes": regimes, "streams": {"plant": stream}}
        yield Case("plant", f"d{fault:02}", folder, settings, [("plant", onset, f"fault{fault}")] if fault else [])


def _tamper(source: Path, target: Path, tampering: Callable[[np.ndarray], np.ndarray]) -> None:
    with av.open(str(source)) as reader, av.open(str(target), "w") as writer:
        stream = writer.add_stream("libx264", 5, {"crf": "18", "threads": "1"})
        stream.width, stream.height = 128, 64
        for _, frame in zip(range(1500), reader.decode(video=0), strict=False):
            pixels = frame.to_ndarray(format="rgb24")
            pixels = tampering(pixels) if frame.time >= TAMPERED_FROM else pixels
            writer.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, format="rgb24")))
        writer.mux(stream.encode(None))


def room(data: Path, work: Path, development: bool) -> Iterator[Case]:
    test, folder = 2 if development else 3, work / "room"
    folder.mkdir(parents=True, exist_ok=True)

    def hours(names: str, days: range = range(test, test + 1)) -> list[Any]:
        return [str(data / f"room/day{day:02}/{hour}.mp4") for day in days for hour in names.split()]

    fitted = range(test)
    regimes = {"day": hours("10 12 14", fitted), "evening": hours("20 22", fitted)}
    regimes |= {"night": hours("02 04", fitted), "morning": hours("08", fitted)}
    for day in fitted:
        (hour, moment), only = DAWNS[day], range(day, day + 1)
        regimes["night"] += hours("06" if hour == "07" else "", only)
        regimes["night"].append({"path": hours(hour, only)[0], "end": moment - 2})
        regimes["morning"] += hours("07" if hour == "06" else "", only)
        regimes["morning"].append({"path": hours(hour, only)[0], "start": moment + 2})

    def case(row: str, name: str, streams: dict[str, Any], truth: list[Any], unknown_only: bool = False) -> Case:
        settings = {"false_alarm_every": "8h", "input": {"fps": 5}, "regimes": regimes, "streams": streams}
        return Case(row, name, folder, settings, truth, unknown_only)

    def by_day(source: list[Any]) -> dict[str, Any]:
        return {"source": source, "normal": "day", "changes": ["evening"]}

    def by_night(source: list[Any]) -> dict[str, Any]:
        return {"source": source, "normal": "night", "changes": ["morning"]}

    noon = Path(hours("12")[0])
    streams = {"changing": by_day(hours("12 20")), "day": by_day(hours("10 14")), "night": by_night(hours("02 04"))}
    yield case("room, three streams", "three streams", streams, [("changing", seconds(noon), "evening")])
    # The dawn's time is known to within a second, so it is counted from the earliest that it can be.
    hour, moment = DAWNS[test]
    yield case("room, dawn", "dawn", {"camera": by_night(hours(hour))}, [("camera", moment - 1, "morning")])

    row = "room, one camera by day"
    yield case(row, "three day hours", {"camera": by_day(hours("10 12 14"))}, [], True)
    source = [{"path": str(noon), "start": 3300}, {"path": hours("20")[0], "end": 300}]
    yield case(row, "evening", {"camera": by_day(source)}, [("camera", seconds(noon) - 3300, "evening")], True)
    for name, tampering in TAMPERINGS.items():
        _tamper(noon, path := folder / f"{name}.mp4", tampering)
        yield case(row, name, {"camera": by_day([str(path)])}, [("camera", TAMPERED_FROM, name)], True)


DATA_SETS = {"crowd": crowd, "room": room, "plant": plant}
