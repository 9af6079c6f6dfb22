"""A recording's length and rate without reading all of it. Both are estimates."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import av
import numpy as np

from scusum.dates import DAY
from scusum.errors import ScusumError
from scusum.sources.images.stacks import is_stack, stack_length
from scusum.sources.images.stills import image_date, image_rate
from scusum.sources.recording import Recording
from scusum.sources.tables.delimited import SAMPLE_ROWS
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.layout import usual_step
from scusum.sources.tables.order import SHUFFLED_SHARE
from scusum.sources.video.clock import stated_rate
from scusum.sources.video.decoding import open_file
from scusum.sources.video.tracks import video_track

PROBED_RECORDINGS, PROBED_STILLS = 16, 64
# From this size on, decoding is most of the cost.
LARGE_PIXELS = 640 * 360


@dataclass(frozen=True)
class Estimate:
    seconds: float = 0.0
    rate: float | None = None
    """Frames or rows a second; None where the data has no clock or cannot be opened."""
    pixels: int | None = None
    """In a frame of video."""


def _rate(times: list[float]) -> float | None:
    return (len(times) - 1) / (times[-1] - times[0]) if times and times[-1] > times[0] else None


def _video(recording: Recording) -> Estimate:
    with open_file(recording.paths[0]) as container:
        if (stream := video_track(container)) is None:
            return Estimate()
        packets = [each for each in itertools.islice(container.demux(stream), 64) if each.size]
        times = sorted(float(each.pts * stream.time_base) for each in packets if each.pts and stream.time_base)
        # The last few are not contiguous, as frames are stored out of order.
        stated, measured = stated_rate(stream), _rate(times[:-8]) if len(times) > 16 else None
        if len(times) < len(packets) - 1:
            # Only some frames have a timestamp.
            stamped = [(n, float(each.dts * each.time_base)) for n, each in enumerate(packets) if each.dts is not None]
            span = stamped[-1][1] - stamped[0][1] if stamped else 0
            measured = (stamped[-1][0] - stamped[0][0]) / span if span > 0 else None
        rate = measured if measured and abs(measured / stated - 1) > 0.05 else stated
        seconds = (container.duration or 0) / av.time_base
        if not container.name.startswith("file:"):
            # A segment's stated length runs from the start of the first.
            seconds = (len(packets) + sum(1 for each in container.demux(stream) if each.size)) / rate
        pixels = stream.codec_context.width * stream.codec_context.height
        return Estimate(seconds * rate / (recording.rate or rate), recording.rate or rate, pixels)


def _table(recording: Recording) -> Estimate:
    layout = table_layout(recording)
    if recording.rate or not layout.clock:
        return Estimate(layout.count / (recording.rate or 1.0), recording.rate)
    if layout.held:
        rate = 1 / min((each.interval for each in layout.sensors), default=1.0)
    else:
        low, high = layout.sane_times
        times = [each for each in layout.times[:SAMPLE_ROWS] if low <= each <= high]
        times = sorted(times) if layout.falling_share > SHUFFLED_SHARE else times
        # The median ignores pauses; the mean allows for rows that share a coarse timestamp.
        mean = (len(times) - 1) / steps if (steps := np.maximum(np.diff(times), 0).sum()) else 0
        rate = float(max(1 / usual_step(times), mean))
    return Estimate(layout.count / rate, rate)


def _stack(recording: Recording, fps: float | None) -> Estimate:
    count, period = stack_length(recording, fps)
    return Estimate(count * period, 1 / period)


def dated_rate(recordings: Sequence[Recording]) -> float | None:
    """Stills a second of real time, if they have dates and no stated rate."""
    if not recordings or any(each.kind != "images" or each.rate for each in recordings):
        return None
    stills = [(each, number) for each in recordings for number in range(len(each.paths))]
    stride = 1 if all(each.dates for each in recordings) else math.ceil(len(stills) / PROBED_STILLS)
    found = {place: image_date(*stills[place]) for place in (*range(0, len(stills), stride), len(stills) - 1)}
    places = [place for place, date in found.items() if date]
    steps = np.diff([date.seconds for date in found.values() if date]) / np.diff(places)
    if 2 * len(places) < len(found) or not (steps > 0).any():
        return None
    # Nights without pictures are part of the rate. A month's outage is not.
    longest = max(DAY / stride, 10 * np.median(steps[steps > 0]))
    return float(1 / np.average(steps[steps >= 0].clip(max=longest), weights=np.diff(places)[steps >= 0]))


def estimate(recording: Recording, fps: float | None) -> Estimate:
    try:
        if recording.kind == "images":
            whole = Estimate(len(recording.paths) / image_rate(recording, fps), recording.rate or fps)
        elif recording.kind == "table":
            whole = _table(recording)
        else:
            whole = _stack(recording, fps) if is_stack(recording.paths[0]) else _video(recording)
    except (av.FFmpegError, OSError, IndexError, ScusumError):
        # Reading it for real reports the cause.
        return Estimate()
    return replace(whole, seconds=max(0.0, min(whole.seconds, recording.end or whole.seconds) - recording.start))


def estimate_all(recordings: list[Recording], fps: float | None, known: dict[Recording, Estimate]) -> Estimate:
    """From a sample of the recordings, since opening thousands would hold up the start."""
    sample = recordings[:: max(1, len(recordings) // PROBED_RECORDINGS)]
    for recording in sample:
        if recording not in known or recording.kind == "images":
            known[recording] = estimate(recording, fps)
    seconds = sum(known[recording].seconds for recording in sample) * len(recordings) / max(len(sample), 1)
    rate = max((rate for recording in sample if (rate := known[recording].rate)), default=None)
    return Estimate(seconds, rate, max((size for each in sample if (size := known[each].pixels)), default=None))
