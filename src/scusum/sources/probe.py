"""A recording's length and rate without reading all of it. Both are estimates."""

import itertools
import statistics
from dataclasses import dataclass, replace

import av

from scusum.errors import ScusumError
from scusum.sources.images import image_rate
from scusum.sources.recording import Fault, Frame, Recording
from scusum.sources.tables.layout import table_layout
from scusum.sources.tables.rows import read_table
from scusum.sources.video.decoding import open_file, stated_rate
from scusum.sources.video.tracks import video_track

PROBED_RECORDINGS = 16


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
        packets = itertools.islice(container.demux(stream), 64)
        times = sorted(float(each.pts * stream.time_base) for each in packets if each.pts and stream.time_base)
        # The last few are not contiguous, as frames are stored out of order.
        stated, measured = stated_rate(stream), _rate(times[:-8]) if len(times) > 16 else None
        rate = measured if measured and abs(measured / stated - 1) > 0.05 else stated
        seconds = (container.duration or 0) / av.time_base
        return Estimate(seconds * rate / (recording.rate or rate), recording.rate or rate, stream.width * stream.height)


def _table(recording: Recording) -> Estimate:
    path = recording.paths[0]
    layout = table_layout(path)
    rows = itertools.islice(read_table(Recording("table", (path,), rate=recording.rate), None), 200)
    times = [row.time for row in rows if isinstance(row, Frame | Fault)]
    steps = [later - earlier for earlier, later in itertools.pairwise(times) if later > earlier]
    # The median ignores pauses; the mean allows for rows that share a coarse timestamp.
    rate = max(1 / statistics.median(steps), _rate(times) or 0) if steps else 1.0
    if layout.text is None:
        count = path.stat().st_size / (8 * len(layout.places))
    else:
        with path.open("rb") as file:
            head = file.read(1 << 20)
        count = head.count(b"\n") * path.stat().st_size / len(head)
    return Estimate(count / rate, rate if layout.times or recording.rate else None)


def estimate(recording: Recording, fps: float | None) -> Estimate:
    try:
        if recording.kind == "images":
            whole = Estimate(len(recording.paths) / image_rate(recording, fps), recording.rate or fps)
        else:
            whole = _table(recording) if recording.kind == "table" else _video(recording)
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
