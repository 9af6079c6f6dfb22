"""The video data sets as cases. docs/quality.md says where they come from."""

import csv
import itertools
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache, partial
from pathlib import Path
from typing import Any

import av
import cv2
import numpy as np

from quality.case import Case, Truth, stream
from quality.pasting import SMALL_SHARE, lit_like, small_thing
from quality.tampering import TAMPERINGS, creeping, tampered, write_clip
from scusum.detection.evidence.interface import Box

CROWD_FOLDS = (("123", "4", "56"), ("456", "1", "23"), ("235", "6", "14"))
UNTAMPERED_FRAMES = 10
THING_LEAD, THING_WITHIN = 20, 30
# In grey levels: the mean difference between a thing and what it hides.
FAINT = 25
ANYWHERE = {"anywhere": (0.06, 0.06, 0.94, 0.94)}
# Where a thing's middle may lie. The bare wall above the bed is the one large part in which nothing is ever put down.
ROOM_AREAS = {"on the wall": (0.06, 0.06, 0.26, 0.24)} | ANYWHERE
OUTDOOR_FITTED = 405
# Model-labelled, from the last frame.
CLIP_BOXES = {"bag": (0.44, 0.36, 0.5, 0.44)}
Moments = Mapping[int, Callable[[int], list[np.ndarray]]]
"""By an index of a stream, what gives so many frames from there on."""


def _seconds(path: Path) -> float:
    with av.open(str(path)) as container:
        video = container.streams.video[0]
        return float(video.frames / video.average_rate)


def _edited(base: Case, row: str, clips: Mapping[Path, tuple[int, Truth | None]], run_length: float) -> Case:
    """A stream for each clip, from an index of the base case's stream. They divide the time between false alarms."""
    streams = {path.stem: stream(str(path)) for path in clips}
    settings = base.settings | {"streams": streams, "false_alarm_every": run_length / len(streams)}
    truth, indices = [own for _, own in clips.values() if own], {path.stem: own[0] for path, own in clips.items()}
    row = f"{base.row}, {row}"
    return Case(row, base.split, base.folder, settings, truth, follows=base.name, moments=indices, apart=True)


def _tampered(base: Case, folder: Path, moments: Moments, within: int, run_length: float) -> Case:
    clips = {}
    for (number, kind), (moment, (index, frames)) in itertools.product(
        enumerate(TAMPERINGS), enumerate(moments.items())
    ):
        if not (path := folder / f"{number}-{moment:02}.mp4").exists():
            write_clip(path, tampered(frames(UNTAMPERED_FRAMES + within + 1), kind, moment, UNTAMPERED_FRAMES))
        truth = Truth(path.stem, UNTAMPERED_FRAMES, UNTAMPERED_FRAMES + within + 0.5, kind)
        clips[path] = index, None if kind == "untouched" else truth
    return _edited(base, "tampered", clips, run_length)


def _with_things(
    base: Case, folder: Path, moments: Moments, run_length: float, areas: Mapping[str, Box]
) -> Iterator[Case]:
    """At each moment a small thing is left somewhere in each area, and in another clip it is taken from there."""
    for (name, area), event in itertools.product(areas.items(), ("left", "taken")):
        clips = {}
        for moment, (index, frames) in enumerate(moments.items()):
            thing = small_thing(
                area, generator := np.random.default_rng([index, zlib.crc32(f"{base.split} {name}".encode())])
            )
            if not (path := folder / f"{event}-{name.replace(' ', '-')}-{moment:02}.mp4").exists():
                plain = frames(THING_LEAD + THING_WITHIN + 1)
                shown = lit_like(thing.pasted(plain, 1.0, generator), plain)
                before, after = (plain, shown) if event == "left" else (shown, plain)
                write_clip(path, before[:THING_LEAD] + after[THING_LEAD:])
                hidden = np.abs(shown[THING_LEAD] - plain[THING_LEAD].astype(float)).mean()
                path.with_suffix(".contrast").write_text(str(hidden / SMALL_SHARE))
            kind = "faint" if float(path.with_suffix(".contrast").read_text()) < FAINT else "clear"
            clips[path] = index, Truth(path.stem, THING_LEAD, THING_LEAD + THING_WITHIN + 0.5, kind, thing.box)
        yield _edited(base, f"a thing {event} {name}", clips, run_length)


@cache
def _room_moment(path: Path, length: int) -> list[np.ndarray]:
    """From the tenth minute of an hour, one frame a second."""
    with av.open(str(path)) as container:
        frames = itertools.islice(container.decode(video=0), 3000, 3000 + 5 * length, 5)
        return [frame.to_ndarray(format="rgb24") for frame in frames]


def room_days(data: Path, work: Path, made: Path) -> Iterator[Case]:
    for test in (1, 2, 3):
        days = {day: data / f"room/day{day:02}" for day in (1, 2, 3)}
        settings = {
            "false_alarm_every": "24h",
            "input": {"fps": 1},
            "regimes": {"normal": [str(path) for day, path in days.items() if day != test]},
            "streams": {"room": stream(str(days[test]))},
        }
        yield (case := Case("room, whole days", f"day {test:02}", work / f"room-days-{test}", settings))
        moments = {3600 * hour + 600: partial(_room_moment, days[test] / f"{hour:02}.mp4") for hour in range(24)}
        yield _tampered(case, made / f"room-{test}", moments, 30, 86_400)
        yield from _with_things(case, made / f"room-{test}", moments, 86_400, ROOM_AREAS)


def room_november(data: Path, work: Path, made: Path) -> Iterator[Case]:
    fitted, watched = ([data / f"room/day{day:02}" for day in days] for days in ((1, 2, 3), (5, 6)))
    settings = {
        "false_alarm_every": "24h",
        "input": {"fps": 1},
        "regimes": {"normal": list(map(str, fitted))},
        "streams": {"room": stream(list(map(str, watched)))},
    }
    yield (case := Case("room, seven weeks later", "days 05 and 06", work / "room-november", settings))
    hours = sorted(watched[1].glob("*.mp4"))
    moments = {3600 * (24 + place) + 600: partial(_room_moment, path) for place, path in enumerate(hours)}
    yield _tampered(case, made / "room-6", moments, 30, 86_400)
    yield from _with_things(case, made / "room-6", moments, 86_400, ROOM_AREAS)


def room_evening(data: Path, work: Path, made: Path) -> Iterator[Case]:
    def hours(days: Sequence[int], *names: int) -> list[str]:
        return [str(data / f"room/day{day:02}/{hour}.mp4") for day in days for hour in names]

    for test, fitted in ((1, (2, 3)), (2, (1, 3)), (3, (1, 2)), (6, (5,))):
        noon, evening = hours([test], 12, 20)
        for changes in (["evening"], ["evening", "unknown"], ["unknown"]):
            settings = {
                "false_alarm_every": "8h",
                "regimes": {"day": hours(fitted, 10, 12, 14), "evening": hours(fitted, 20, 22)},
                "streams": {"room": stream([noon, evening], *changes, normal="day")},
            }
            truth = [Truth("room", _seconds(Path(noon)), change="evening")]
            row = f"room, {' and '.join(changes)}"
            yield Case(row, f"day {test:02}", work / f"room-evening-{test}", settings, truth, 5)


def crowd(data: Path, work: Path, made: Path) -> Iterator[Case]:
    def clips(kind: str, episodes: str) -> list[str]:
        return [str(data / f"crowd/{kind}{each}.avi") for each in episodes]

    for train, calibrate, test in CROWD_FOLDS:
        regimes = {
            "normal": {"footage": clips("calm", train), "holdout": clips("calm", calibrate)},
            "fleeing": {"path": clips("escape", train)[0], "start": 1, "end": 2},
        }
        # A site that names the change comes first, since only there is it trained from the normal networks.
        for episode, changes in itertools.product(test, (["fleeing"], ["fleeing", "unknown"], ["unknown"])):
            source = clips("calm", episode) + clips("escape", episode)
            settings = {
                "false_alarm_every": 1000,
                # A caption in the top 32 rows gives the label away.
                "input": {"fps": "all", "crop": [0, 32 / 240, 1, 1]},
                "regimes": regimes,
                "streams": {"hall": stream(source, *changes)},
            }
            truth = [Truth("hall", _seconds(Path(source[0])), change="fleeing")]
            row = f"crowd, {' and '.join(changes)}"
            yield Case(row, f"episode {episode}", work / f"crowd-{train}", settings, truth, 30)


def walkway(data: Path, work: Path, made: Path) -> Iterator[Case]:
    events: dict[str, list[tuple[int, int]]] = {}
    with (data / "walkway/events.csv").open() as file:
        for row in csv.DictReader(file):
            events.setdefault(row["clip"], []).append((int(row["first_frame"]), int(row["end_frame"])))

    def normal_stretches(clip: str) -> Iterator[dict[str, Any]]:
        edges = [0, *(edge for first, end in events[clip] for edge in (first - 5, end + 5)), 200]
        for first, end in zip(edges[::2], edges[1::2], strict=True):
            if end - first >= 10:
                yield {"path": str(data / f"walkway/{clip}.mp4"), "start": first / 10, "end": end / 10}

    normal_frames = 200 * len(events) - sum(end - first for own in events.values() for first, end in own)
    for fold in range(3):
        test = sorted(events)[fold::3]
        settings = {
            # Two false alarms in all three folds.
            "false_alarm_every": round(normal_frames / 2 / len(test)),
            "input": {"fps": "all"},
            "regimes": {"normal": [each for clip in events if clip not in test for each in normal_stretches(clip)]},
            "streams": {clip: stream(str(data / f"walkway/{clip}.mp4")) for clip in test},
        }
        truth = [Truth(clip, first / 10, end / 10) for clip in test for first, end in events[clip]]
        yield Case(
            "walkway", f"fold {fold + 1}", work / f"walkway-{fold}", settings, truth, 10, ranked=True, apart=True
        )


def clips(data: Path, work: Path, made: Path) -> Iterator[Case]:
    """Each is learned from its beginning."""
    with (data / "clips/events.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        with av.open(path := str(data / f"clips/{row['clip']}.mp4")) as container:
            rate = float(container.streams.video[0].average_rate)
        learned, first, end = (int(row[key] or 0) / rate for key in ("learn_frames", "first_frame", "end_frame"))
        settings = {
            "false_alarm_every": "24h",
            "regimes": {"normal": {"path": path, "end": learned}},
            "streams": {"clip": stream({"path": path, "start": learned})},
        }
        truth = [Truth("clip", first - learned, end - learned, box=CLIP_BOXES.get(row["clip"]))] if end else []
        yield Case(row["clip"], "one clip", work / f"clip-{row['clip']}", settings, truth, 5)


def _picture(path: Path) -> np.ndarray:
    return cv2.imread(str(path), cv2.IMREAD_COLOR_RGB)


def camera_drift(data: Path, work: Path, made: Path) -> Iterator[Case]:
    """The outdoor camera creeps sideways for four periods between refreshes. An alarm means that it was no drift."""
    period, folder = OUTDOOR_FITTED // 3, data / "outdoor"
    pictures = sorted(folder.glob("*.jpg"))[OUTDOOR_FITTED : OUTDOOR_FITTED + 4 * period]
    for percent in (0.5, 1, 2, 4):
        if not (path := made / f"creeping/{percent}.mp4").exists():
            write_clip(path, creeping(list(map(_picture, pictures)), percent / 100 / period))
        settings = {
            "false_alarm_every": 500,
            "input": {"fps": 1},
            "regimes": {"normal": {"path": str(folder), "start": 0, "end": OUTDOOR_FITTED}},
            "streams": {"site": stream(str(path))},
            # The period that these pictures have as a folder.
            "adapt": {"every": period},
        }
        yield Case(
            f"drift, {percent}% of the width a period", "outdoor", work / "outdoor-0", settings, [Truth("site", 0)]
        )


def outdoor(data: Path, work: Path, made: Path) -> Iterator[Case]:
    pictures = sorted((data / "outdoor").glob("*.jpg"))

    def moment(first: int, length: int) -> list[np.ndarray]:
        return list(map(_picture, pictures[(first := min(first, len(pictures) - length)) : first + length]))

    for start in (0, 400):
        end, folder = start + OUTDOOR_FITTED, str(data / "outdoor")
        settings = {
            "false_alarm_every": 500,
            "input": {"fps": 1},
            "regimes": {"normal": {"path": folder, "start": start, "end": end}},
            "streams": {"site": stream({"path": folder, "start": end})},
        }
        yield (case := Case("outdoor", f"from {start}", work / f"outdoor-{start}", settings))
        firsts = np.linspace(end, len(pictures) - 25, 12).astype(int).tolist()
        moments = {first - end: partial(moment, first) for first in firsts}
        yield _tampered(case, made / f"outdoor-{start}", moments, 10, 500)
        yield from _with_things(case, made / f"outdoor-{start}", moments, 500, ANYWHERE)
