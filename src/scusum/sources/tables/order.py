"""Putting a table's rows in time order, in bounded memory."""

import itertools
import math
import pickle
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing

import numpy as np

from scusum.dates import HOUR
from scusum.errors import ScusumError
from scusum.sources.tables.blocks import Block, Line

# A row may stand this many rows from its place. Further off, it is its time that is wrong.
REACH, CHUNK = 256, 2048
_NEIGHBOURS = 7
# With more of its steps going back, a table is in no order at all.
SHUFFLED_SHARE = 0.2
# A reading may be written this many seconds late without the clock having been set back.
LATE_SECONDS = 60.0


class RepeatedHours:
    """In long format, which readings came after the clocks went back. Each sensor's own times show that."""

    def __init__(self) -> None:
        # Each sensor's last time, its last step, and the end of the hour in which its time last went back.
        self.sensors: dict[int, tuple[float, float, float]] = {}
        self.previous, self.ends, self.steps, self.falls = (0.0, -math.inf), set[float](), 0, 0

    def end_for(self, line: Line) -> float | None:
        """Of the hour that this line may be repeating."""
        if (time := line.time) is None:
            time, end = self.previous
            return end if time < end else None
        sensor = -1 if isinstance(line.content, str) else line.content[0][0]
        last, step, end = self.sensors.get(sensor, (time, 0.0, -math.inf))
        # With an hour added, it is the sensor's usual step.
        usual = last >= time and -LATE_SECONDS <= time + HOUR - last <= max(1.5 * step, LATE_SECONDS)
        if usual or LATE_SECONDS < last - time < HOUR:
            end = (last // HOUR + 1) * HOUR
            self.ends |= {end} if usual else set()
        elif self.previous[0] - LATE_SECONDS <= time < self.previous[1]:
            # A slow sensor may step over the whole hour, and goes with the row above.
            end = self.previous[1]
        self.steps, self.falls = self.steps + (time != last), self.falls + (time < last)
        self.sensors[sensor], self.previous = (time, time - last if time > last else step, end), (time, end)
        return end if end - 2 * HOUR - LATE_SECONDS <= time < end else None

    def confirmed(self) -> set[float]:
        return self.ends if self.falls <= SHUFFLED_SHARE * self.steps else set()


def spooled(lines: Iterable[Line], backwards: bool, hours: RepeatedHours | None = None) -> Iterator[Line]:
    """Backwards, or else sorted by time. SQLite does that in a temporary file, which nothing can leave behind."""

    def records() -> Iterator[tuple[float, float | None, bytes]]:
        time = 0.0
        for line in lines:
            time = time if line.time is None else line.time
            yield time, hours.end_for(line) if hours else None, pickle.dumps(tuple(line))

    try:
        # A stream's blocks are read by any of several threads, one at a time.
        with closing(sqlite3.connect("", check_same_thread=False)) as spool:
            spool.execute("CREATE TABLE lines (time REAL, hour_end REAL, line BLOB)")
            spool.executemany("INSERT INTO lines VALUES (?, ?, ?)", records())
            # A repeated hour goes after the first, just before the time at which both end.
            repeats = f"hour_end IN ({', '.join(map(repr, hours.confirmed() if hours else ()))})"
            order = (
                "rowid DESC" if backwards else f"CASE WHEN {repeats} THEN hour_end - 1e-6 ELSE time END, time, rowid"
            )
            for (line,) in spool.execute(f"SELECT line FROM lines ORDER BY {order}"):
                yield Line(*pickle.loads(line))
    except sqlite3.Error as error:
        raise ScusumError(f"cannot be put in time order ({error}). Free some space in the temporary folder.") from None


def _without_strays(times: np.ndarray, step: float, sane: tuple[float, float]) -> np.ndarray:
    """A time that is absurd, or far from those on both sides of it, is replaced by one between them."""
    good = np.flatnonzero((times >= sane[0]) & (times <= sane[1]))
    if not len(good):
        return np.full_like(times, np.nan)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(times[good], _NEIGHBOURS, "edge"), 2 * _NEIGHBOURS + 1)
    own, before, after = times[good], windows[:, :_NEIGHBOURS].max(1), windows[:, _NEIGHBOURS + 1 :].min(1)
    good = good[(np.abs(own - np.median(windows, 1)) <= REACH * step) | ((before <= own) & (own <= after))]
    places = np.arange(len(times))
    return np.interp(places, good, times[good]) + step * (places - places.clip(good[0], good[-1]))


def _is_restart(times: np.ndarray, start: int, place: int, step: float) -> bool:
    """Late rows fill a hole in those before them. A clock that was set back covers their time again."""
    behind = list(itertools.takewhile(lambda each: times[place] <= each <= times[place - 1], times[place : place + 8]))
    earlier = times[start:place]
    covered = np.count_nonzero((earlier >= behind[0]) & (earlier <= max(behind)))
    return bool(times[place - 1] - times[place] > REACH * step or covered >= len(behind) / 2)


def _mended(held: Block, step: float, sane: tuple[float, float], moved: list[int]) -> Block:
    stated = held.times
    if not len(stated) or (sane[0] <= stated[0] and stated[-1] <= sane[1] and (np.diff(stated) >= 0).all()):
        return held
    times, starts = _without_strays(stated, step, sane), [0]
    wrong = set(np.flatnonzero(np.isfinite(stated) & (times != stated)).tolist())
    for place in (np.flatnonzero(np.diff(times) < 0) + 1).tolist():
        starts.append(place) if _is_restart(times, starts[-1], place, step) else wrong.add(place)
    moved += held.numbers[sorted(wrong)][: max(100 - len(moved), 0)].tolist()
    order = np.lexsort((times, np.searchsorted(starts, np.arange(len(times)), "right")))
    return held._replace(times=times).part(order)


def repaired(blocks: Iterable[Block], step: float, sane: tuple[float, float], moved: list[int]) -> Iterator[Block]:
    """With a few late or early rows in their places. `moved` gets the first few whose place or time was wrong."""
    held, size = None, CHUNK
    for block in blocks:
        while len(block.times):
            room = size - (len(held.times) if held else 0)
            more, block = block.part(slice(room)), block.part(slice(room, None))
            held = held.followed_by(more) if held else more
            if len(held.times) == size:
                held, size = _mended(held, step, sane, moved), REACH + CHUNK
                yield held.part(slice(-REACH))
                held = held.part(slice(-REACH, None))
    if held:
        yield _mended(held, step, sane, moved)
