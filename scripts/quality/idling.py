"""The room, encoded as a camera would send it, and watched with `idle`."""

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import av

from quality.case import Case, Truth, stream
from quality.tampering import TAMPERINGS, tampered
from quality.video_cases import room_days
from scusum.runs.events import read_events

RATE, HOURS = 5, range(1, 24, 3)
# In frames. The tampering begins at another place between two key frames in each hour.
GROUP, LEAD, LENGTH = 10, 60, 220


def _encoded(path: Path, frames: Iterable[av.VideoFrame]) -> str:
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        options = {"crf": "18", "threads": "1", "preset": "superfast", "g": str(GROUP), "bf": "0", "sc_threshold": "0"}
        with av.open(str(partial := path.with_name(".partial")), "w", format="mp4") as writer:
            video = writer.add_stream("libx264", RATE, options)
            video.codec_context.width, video.codec_context.height = 128, 64
            for frame in frames:
                frame.pict_type = 0
                writer.mux(video.encode(frame))
            writer.mux(video.encode(None))
        partial.rename(path)
    return str(path)


def _frames(path: Path) -> Iterator[av.VideoFrame]:
    with av.open(str(path)) as container:
        container.streams.video[0].codec_context.thread_count = 1
        yield from container.decode(video=0)


def _tampered_frames(hour: Path, kind: str, moment: int) -> Iterator[av.VideoFrame]:
    frames = [each.to_ndarray(format="rgb24") for each in itertools.islice(_frames(hour), 600, 600 + LENGTH)]
    for pixels in tampered(frames, kind, moment, LEAD + moment):
        yield av.VideoFrame.from_ndarray(pixels, format="rgb24")


def room_idle(data: Path, work: Path, made: Path) -> Iterator[Case]:
    for day, whole in enumerate((each for each in room_days(data, work, made) if not each.follows), 1):
        hours, folder = sorted((data / f"room/day{day:02}").glob("*.mp4")), made / f"room-idle-{day}"
        source = [_encoded(folder / each.name, _frames(each)) for each in hours]
        settings = whole.settings | {"input": {"fps": 1, "idle": True}, "streams": {"room": stream(source)}}
        yield (case := replace(whole, row="room, idle", settings=settings))
        streams, truth, indices = {}, [], {}
        for (number, kind), (moment, hour) in itertools.product(enumerate(TAMPERINGS), enumerate(HOURS)):
            name, start = f"{number}-{moment}", (LEAD + moment) / RATE
            streams[name] = stream(_encoded(folder / f"{name}.mp4", _tampered_frames(hours[hour], kind, moment)))
            indices[name] = 3600 * hour + 120
            truth += [Truth(name, start, start + 30.5, kind)] * (kind != "untouched")
        for row, idle in (("room, not idle, tampered", False), ("room, idle, tampered", True)):
            own = {"input": {"fps": 1, "idle": idle}, "streams": streams, "false_alarm_every": 86_400 / len(streams)}
            yield replace(case, row=row, settings=settings | own, truth=truth, follows=case.name, moments=indices)


def cost_of_idling(work: Path) -> str:
    """The same clips' first alarms, without and with it."""
    later, lost = [], 0
    for awake in work.glob("room-days-*/runs/room-not-idle-tampered-*"):
        runs = awake, awake.with_name(awake.name.replace("not-", ""))
        one, other = (
            {each["stream"]: each["time"] for each in read_events(run)[::-1] if each["event"] == "alarm"}
            for run in runs
        )
        later += [other[name] - time for name, time in one.items() if name in other]
        lost += len(one.keys() - other.keys())
    counts = {seconds: later.count(seconds) for seconds in sorted(set(later))}
    return f"With idle, alarms came later by these seconds, so many times: {counts}; {lost} did not come."
