"""What normal rows hold that is plainly not normal: a shutdown, or a wild reading.

Learned, either would make a sensor seem to vary so much that no real change stood out. What comes again and again, as
a pump's rests or a solar panel's nights do, is ordinary.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from scusum.dates import Date
from scusum.durations import describe_clock
from scusum.errors import some
from scusum.sources.tables.layout import numbered
from scusum.training.cache import Segment
from scusum.training.split import Split, Stretch, batches, count, span

LEAST_READINGS = 50
# Of longer tables, evenly spread rows are searched.
MOST_VALUES = 2_000_000
# A wild reading lies this many times the range of all the others away from them.
WILD_RANGES, WILD_SHARE, MOST_WILD_VALUES = 10, 0.05, 2
# In deviations below the median: where a shutdown lies, and where it begins and ends.
DOWN, BACK = 6, 2
LEAST_ROWS, LARGEST_SHARE, FEW_SHUTDOWNS = 10, 0.25, 3
# Of its length, for the other sensors to recover.
AFTERMATH = 0.25


@dataclass
class Outliers:
    wild: list[tuple[int, float]] = field(default_factory=list)
    """Each a column and a value."""
    shutdowns: list[range] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _runs(flags: np.ndarray) -> list[range]:
    edges = np.flatnonzero(np.diff(flags, prepend=False, append=False)).tolist()
    return list(map(range, edges[::2], edges[1::2]))


def wild_values(values: np.ndarray) -> list[float]:
    """One or two exact numbers that stand far apart from a sensor that varies, as a glitch or a logger's code does."""
    low, first, median, third, high = np.nanquantile(values, [WILD_SHARE, 0.25, 0.5, 0.75, 1 - WILD_SHARE])
    distances = np.abs(values - median)
    far, others = distances > WILD_RANGES * (high - low), values[distances <= WILD_RANGES * (high - low)]
    found = np.unique(values[far])
    if first == third or len(found) > MOST_WILD_VALUES:
        return []
    found = found[np.abs(found - median) > WILD_RANGES * np.ptp(others)]
    # A zero that lasts is a machine at rest.
    return [each for each in found.tolist() if each or max(map(len, _runs(values == 0))) == 1]


def shutdowns(values: np.ndarray) -> list[range]:
    """The few long stretches in which a sensor lies further below its other readings than those range."""
    first, median, third = np.nanquantile(values, [0.25, 0.5, 0.75])
    deviation = (third - first) / 1.35
    if not deviation or (down := values < median - DOWN * deviation).sum() < LEAST_ROWS:
        return []
    runs = [each for each in _runs(~(values >= median - BACK * deviation)) if down[each.start : each.stop].any()]
    if len(runs) > FEW_SHUTDOWNS or sum(map(len, runs)) > LARGEST_SHARE * len(values):
        return []
    others = np.delete(values, np.concatenate(runs))
    low, high = np.nanquantile(others, [0.005, 0.995])
    if np.median(values[down]) > low - (high - low):
        return []
    return [each for each in runs if down[each.start : each.stop].sum() >= LEAST_ROWS]


def find_outliers(rows: np.ndarray, names: Sequence[str], locate: Callable[[int], str]) -> Outliers:
    """`locate` puts a row's place into words."""
    found, down, repeated = Outliers(), np.zeros(len(rows), bool), list[tuple[str, list[range]]]()
    fallen: list[tuple[str, range]] = []
    for column in np.flatnonzero(np.isfinite(rows).sum(0) >= LEAST_READINGS).tolist():
        values, name = rows[:, column].copy(), f"'{names[column]}'"
        for value in wild_values(values):
            places = np.flatnonzero(values == value)
            found.wild.append((column, value))
            found.warnings.append(
                f"{name} reads {value:.10g}, far from all its other readings, first at {locate(places[0])}. That is "
                "set aside, and not learned. If it stands for no reading, list it in input.missing."
            )
            values[places] = np.nan
        if len(own := shutdowns(values)) == 1:
            down[own[0].start : own[0].stop + round(AFTERMATH * len(own[0]))] = True
            fallen.append((name, own[0]))
        elif own:
            repeated.append((name, own))

    def described(stretch: range) -> str:
        return f"from {locate(stretch.start)} to {locate(stretch[-1])}"

    # Several sensors may each fall at another time.
    found.shutdowns = _runs(down) if down.mean() <= LARGEST_SHARE * (1 + AFTERMATH) else []
    for stretch in found.shutdowns:
        found.warnings.append(
            f"What looks like a shutdown of {some([name for name, own in fallen if own.start in stretch])} is set "
            f"aside, and not learned: {described(stretch)}. If it is normal, set input.set_aside: false."
        )
    for name, own in repeated[:1]:
        found.warnings.append(
            f"{name} falls far {' and '.join(map(described, own))}. Since that recurs, it is learned as normal, and "
            "smaller changes may go unseen. If these are shutdowns, leave them out with start and end."
        )
    return found


def warn_of_outliers(what: str, rows: np.ndarray, names: Sequence[str] | None) -> None:
    """What a Python caller gives is learned as it is."""
    for name, values in zip(names or numbered(rows.shape[1]), rows.T, strict=True):
        if np.isfinite(values).sum() >= LEAST_READINGS:
            found = [f"reads {each:.10g}" for each in wild_values(values)]
            found += [f"falls far in rows {each.start} to {each[-1]}" for each in shutdowns(values)]
            if found:
                warnings.warn(
                    f"{what}: column '{name}' {found[0]}, unlike all its other readings. That can hide real changes. "
                    "If it is not normal, leave it out or make it NaN.",
                    stacklevel=4,
                )


def without_outliers(training: list[Segment], holdout: list[Segment], names: Sequence[str]) -> Split:
    whole, seen = [*training, *holdout], count(training)
    stride = -(-count(whole) * len(names) // MOST_VALUES)
    rows, start = [], 0
    for batch in batches(whole, MOST_VALUES // len(names)):
        rows.append(np.asarray(batch)[-start % stride :: stride].copy())
        start += len(batch)

    def locate(place: int) -> str:
        (row,) = span(whole, place * stride, place * stride + 1)
        # The clock is what `start` and `end` take.
        clock, date = f"{describe_clock(row.file_times()[0])} in {Path(row.recording).name}", float(row.dates()[0])
        return clock if np.isnan(date) else f"{Date(date, False).described()} ({clock})"

    found = find_outliers(np.concatenate(rows), names, locate)
    starts = [0, *(each.stop * stride for each in found.shutdowns)]
    stops = [*((each.start - 1) * stride + 1 for each in found.shutdowns), count(whole)]

    def kept(first: int, last: int) -> list[Stretch]:
        spans = ((max(start, first), min(stop, last)) for start, stop in zip(starts, stops, strict=True))
        return [replace(each, wild=tuple(found.wild)) for own in spans if own[0] < own[1] for each in span(whole, *own)]

    return Split(kept(0, seen), kept(seen, count(whole)), warnings=tuple(found.warnings))
