"""A trace of any length, reduced to a bounded number of points that keep its extremes."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from scusum.runs.folder import TRACE
from scusum.runs.trace import read_trace


@dataclass(slots=True)
class Bin:
    first: float
    last: float
    statistic: float
    lowest: float
    highest: float
    total: float
    count: int = 1


def binned_trace(folder: Path, lengths: Mapping[str, float], bins: int) -> dict[tuple[str, str], list[Bin]]:
    """For each (stream, change) of these streams: the largest statistic and the increments' range in each bin."""
    scales = {name: bins / max(seconds, 1e-9) for name, seconds in lengths.items()}
    series: dict[tuple[str, str], dict[int, Bin]] = {}
    for stream, change, _, time, increment, statistic in read_trace(folder / TRACE):
        if stream not in scales:
            continue
        own, place = series.setdefault((stream, change), {}), min(int(time * scales[stream]), bins)
        if (each := own.get(place)) is None:
            own[place] = Bin(time, time, statistic, increment, increment, increment)
            continue
        each.last, each.total, each.count = time, each.total + increment, each.count + 1
        each.statistic = max(each.statistic, statistic)
        each.lowest, each.highest = min(each.lowest, increment), max(each.highest, increment)
    return {key: list(own.values()) for key, own in series.items()}
