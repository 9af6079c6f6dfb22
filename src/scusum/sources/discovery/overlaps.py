"""Recordings that begin before the one before them has ended, as a recorder's pre-roll and a logger's exports do.

Dates suggest an overlap, and the content must confirm it: footage is not passed over on a name's word alone.
"""

import itertools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from scusum.errors import ScusumError
from scusum.sources.discovery.probe import PROBED_RECORDINGS, estimate
from scusum.sources.discovery.series import NAME_SECONDS
from scusum.sources.preprocessing import Preprocessing, prepare
from scusum.sources.recording import Frame, FramePicker, Recording
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.rows import read_table
from scusum.sources.video.decoding import read_video

# The mean difference, in grey levels, between two encodings of one picture.
SAME_PICTURE = 3.0
CONFIRMED_PAIRS = 3


def _start(recording: Recording) -> float:
    return date.seconds if recording.dates and (date := recording.dates[0]) else math.nan


def _pictures(recording: Recording, start: float, seconds: float) -> list[tuple[float, np.ndarray]]:
    frames = read_video(replace(recording, start=max(start, 0), end=start + seconds), FramePicker(None))
    pictures = ((each.time, each.content) for each in frames if isinstance(each, Frame))
    return [
        (time, prepare(own, Preprocessing()).astype(int)) for time, own in pictures if not isinstance(own, np.ndarray)
    ]


def _shares_pictures(earlier: Recording, later: Recording) -> bool:
    around = _pictures(earlier, _start(later) - _start(earlier) - NAME_SECONDS, 2 * NAME_SECONDS)
    return any(np.abs(one - other).mean() < SAME_PICTURE for _, one in _pictures(later, 0, 0.01) for _, other in around)


def _video_overlaps(recordings: Sequence[Recording]) -> list[float]:
    starts, none = np.array(list(map(_start, recordings))), [0.0] * len(recordings)

    def crowding(place: int) -> float:
        with suppress(OSError):
            return recordings[place].paths[0].stat().st_size / max(starts[place + 1] - starts[place], 1e-3)
        return 0.0

    def overhang(place: int) -> float:
        return float(starts[place] + estimate(recordings[place], None).seconds - starts[place + 1])

    # Opening thousands would hold up the start. Those with the most bytes for their time are the likeliest.
    suspects = sorted(np.flatnonzero(np.diff(starts) >= 0).tolist(), key=crowding)[-PROBED_RECORDINGS:]
    found = list(itertools.islice((n for n in suspects if overhang(n) >= NAME_SECONDS), CONFIRMED_PAIRS))
    if not found or not all(_shares_pictures(*recordings[place : place + 2]) for place in found):
        return none
    overlaps, reached = [], -math.inf
    for recording, start, set_back in zip(recordings, starts.tolist(), [False, *(np.diff(starts) < 0)], strict=True):
        reached = -math.inf if set_back else reached
        seconds, overlap = estimate(recording, None).seconds, reached - start
        overlaps.append(
            0.0 if not (overlap >= NAME_SECONDS and seconds) else overlap if overlap < seconds - 1e-3 else math.inf
        )
        reached = start + seconds if math.isnan(reached) else max(start + seconds, reached)
    return overlaps


def _table_overlap(earlier: Recording, later: Recording) -> float:
    with suppress(ScusumError):
        one, other = table_layout(earlier), table_layout(later)
        if not (one.clock and other.clock and one.clock.dated and one.ends and other.ends):
            return 0.0
        (first, last), start = (one.clock.read(each) or 0 for each in one.ends), other.clock.read(other.ends[0]) or 0
        if first <= start <= last and any(cells == one.ends[1][: len(cells)] for _, cells in other.data()):
            rows = ((row.time, row.zero) for row in read_table(later, None) if isinstance(row, Frame))
            return next((time for time, zero in rows if zero and zero.seconds + time > last + 2e-3), math.inf)
    return 0.0


def _table_overlaps(recordings: Sequence[Recording]) -> list[float]:
    pairs = list(itertools.pairwise(recordings))
    if not any(itertools.starmap(_table_overlap, pairs[:: math.ceil(len(pairs) / PROBED_RECORDINGS)])):
        return [0.0] * len(recordings)
    overlaps, kept = [0.0], recordings[0]
    for recording in recordings[1:]:
        overlaps.append(_table_overlap(kept, recording))
        kept = kept if overlaps[-1] == math.inf else recording
    return overlaps


def overlaps_of(recordings: Sequence[Recording]) -> list[float]:
    """The seconds at the start of each that the ones before it already hold; infinite if that is all of it."""
    if len(recordings) < 2 or recordings[0].kind == "images" or recordings[0].rate:
        return [0.0] * len(recordings)
    return (_table_overlaps if recordings[0].kind == "table" else _video_overlaps)(recordings)
