"""The paper's video experiment as sites: three streams, of which one changes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import av

# For each stream: its hour by day, its change, and an hour that shows the change.
ROOM_STREAMS = {
    "stream 1": ("10", "evening", "20"),
    "stream 2": ("12", "night", "02"),
    "stream 3": ("14", "morning", "08"),
}
BEFORE, AFTER = 1000, 200
DAWNS = (("07", 1457), ("07", 2658), ("06", 3024))
# The episodes to train on, to hold out and to test.
CROWD_FOLDS = (("123", "4", "56"), ("456", "1", "23"))


@dataclass(frozen=True)
class Case:
    name: str
    folder: str
    """Cases with the same one share their models."""
    settings: dict[str, Any]
    affected: str
    change_index: int


def _room_regimes(data: Path) -> dict[str, list[object]]:
    """From days 00 to 02. The hour of the dawn is divided at the change from infrared to colour."""

    def hours(day: int, names: str) -> list[str]:
        return [str(data / f"room/day{day:02}/{hour}.mp4") for hour in names.split()]

    regimes: dict[str, list[object]] = {"day": [], "evening": [], "night": [], "morning": []}
    for day, (hour, moment) in enumerate(DAWNS):
        (dawn,), late = hours(day, hour), hour == "07"
        regimes["day"] += hours(day, "10 12 14")
        regimes["evening"] += hours(day, "20 22")
        regimes["night"] += [*hours(day, "02 04 06" if late else "02 04"), {"path": dawn, "end": moment - 2}]
        regimes["morning"] += [*hours(day, "08" if late else "07 08"), {"path": dawn, "start": moment + 2}]
    return regimes


def room(data: Path) -> Iterator[Case]:
    """Three streams by day, each changing in turn to its own event."""

    def part(hour: str, seconds: int) -> dict[str, object]:
        return {"path": str(data / f"room/day03/{hour}.mp4"), "end": seconds}

    settings = {"false_alarm_every": "8h", "input": {"fps": 1}, "regimes": _room_regimes(data)}
    for affected, (_, event, _) in ROOM_STREAMS.items():
        streams = {}
        for name, (hour, change, later) in ROOM_STREAMS.items():
            source = [part(hour, BEFORE), part(later, AFTER)] if name == affected else [part(hour, BEFORE + AFTER)]
            streams[name] = {"source": source, "normal": "day", "changes": [change]}
        yield Case(f"room, {event}", "room", settings | {"streams": streams}, affected, BEFORE)


def _length(path: str) -> tuple[int, float]:
    """In frames and in seconds."""
    with av.open(path) as container:
        video = container.streams.video[0]
        return video.frames, float(video.frames / video.average_rate)


def crowd(data: Path) -> Iterator[Case]:
    """One episode flees. The other two streams are the halves of another episode's calm."""

    def calm(episodes: str) -> list[str]:
        return [str(data / f"crowd/calm{each}.avi") for each in episodes]

    def running(episodes: str) -> list[dict[str, Any]]:
        return [{"path": str(data / f"crowd/escape{each}.avi"), "start": 0.7, "end": 2.7} for each in episodes]

    for train, held_out, test in CROWD_FOLDS:
        settings = {
            "false_alarm_every": 1000,
            # A caption in the top 32 rows gives the label away.
            "input": {"fps": "all", "crop": [0, 32 / 240, 1, 1]},
            "regimes": {
                "calm": {"footage": calm(train), "holdout": calm(held_out)},
                "fleeing": {"footage": running(train), "holdout": running(held_out)},
            },
        }
        for episode, other in (test, test[::-1]):
            own, quiet = calm(episode + other)
            middle = _length(quiet)[1] / 2
            sources = {
                "stream 1": [own, str(data / f"crowd/escape{episode}.avi")],
                "stream 2": [{"path": quiet, "end": middle}],
                "stream 3": [{"path": quiet, "start": middle}],
            }
            streams = {
                name: {"source": each, "normal": "calm", "changes": ["fleeing"]} for name, each in sources.items()
            }
            name, folder = f"crowd, episode {episode}", f"crowd-{train}"
            yield Case(name, folder, settings | {"streams": streams}, "stream 1", _length(own)[0])
