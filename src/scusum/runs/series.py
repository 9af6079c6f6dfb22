"""A trace of any length, reduced to a bounded number of points that keep its extremes.

The run keeps such an overview as it goes, so that a report never has to read more than the trace's last minutes.
"""

import io
import json
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path

import numpy as np

from scusum.runs.folder import OVERVIEW
from scusum.runs.trace import read_parts
from scusum.storage import write_bytes

OVERVIEW_VERSION = 1
# Bins for the whole site, and the least and the most for one stream and change.
SITE_BINS, LEAST_BINS, MOST_BINS = 100_000, 32, 1024
Pair = tuple[str, str]


@dataclass(slots=True)
class Bin:
    first: float
    last: float
    statistic: float
    lowest: float
    highest: float
    total: float
    count: float = 1


_numbers = attrgetter(*Bin.__slots__)


def _merged(bins: Iterable[Bin], scale: float) -> list[Bin]:
    """With `scale` bins a second."""
    merged: dict[int, Bin] = {}
    for each in bins:
        if (own := merged.get(place := int(each.first * scale))) is None:
            merged[place] = Bin(*_numbers(each))
            continue
        own.last, own.total, own.count = each.last, own.total + each.total, own.count + each.count
        own.statistic = max(own.statistic, each.statistic)
        own.lowest, own.highest = min(own.lowest, each.lowest), max(own.highest, each.highest)
    return list(merged.values())


class Series:
    """Its bins double in length whenever there are too many."""

    def __init__(self, most: int, bins: Iterable[Bin] = (), scale: float = 1024.0) -> None:
        self.most, self.bins, self.scale = most, list(bins), scale
        self.end = (int(self.bins[-1].first * scale) + 1) / scale if self.bins else -np.inf

    def add(self, time: float, increment: float, statistic: float) -> None:
        if time >= self.end:
            self.bins.append(Bin(time, time, statistic, increment, increment, increment))
            while len(self.bins) > self.most:
                self.scale /= 2
                self.bins = _merged(self.bins, self.scale)
            self.end = (int(time * self.scale) + 1) / self.scale
            return
        if time < (own := self.bins[-1]).first:
            # The stream has begun again.
            self.bins, self.scale, self.end = [], 1024.0, -np.inf
            self.add(time, increment, statistic)
            return
        own.last, own.total, own.count = time, own.total + increment, own.count + 1
        if statistic > own.statistic:
            own.statistic = statistic
        if increment > own.highest:
            own.highest = increment
        elif increment < own.lowest:
            own.lowest = increment


class Overview:
    def __init__(self, folder: Path, pairs: int) -> None:
        """What was saved, and the trace that came after it. Without a usable file, that is all of the trace."""
        self.folder, self.most = folder, min(max(SITE_BINS // max(pairs, 1), LEAST_BINS), MOST_BINS)
        self.series: dict[Pair, Series] = {}
        for stream, change, _, time, increment, statistic in read_parts(folder, *self._load()):
            self.of(stream, change).add(time, increment, statistic)

    def of(self, stream: str, change: str) -> Series:
        if (stream, change) not in self.series:
            self.series[stream, change] = Series(self.most)
        return self.series[stream, change]

    def _load(self) -> tuple[int, int]:
        try:
            with (self.folder / OVERVIEW).open("rb") as file, np.load(file) as arrays:
                index, rows = json.loads(arrays["index"].tobytes()), iter(arrays["bins"].tolist())
            if index["format_version"] > OVERVIEW_VERSION:
                return 0, 0
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return 0, 0
        for stream, change, scale, count in index["series"]:
            self.series[stream, change] = Series(self.most, [Bin(*next(rows)) for _ in range(count)], scale)
        return index["part"], index["offset"]

    def save(self, part: int, offset: int) -> None:
        """It covers the trace up to this byte of this part."""
        series = [(*pair, own.scale, len(own.bins)) for pair, own in self.series.items()]
        index = json.dumps({"format_version": OVERVIEW_VERSION, "part": part, "offset": offset, "series": series})
        bins = np.array([_numbers(each) for own in self.series.values() for each in own.bins])
        np.savez(file := io.BytesIO(), index=np.frombuffer(index.encode(), np.uint8), bins=bins)
        write_bytes(self.folder / OVERVIEW, file.getvalue())


def binned_trace(folder: Path, lengths: Mapping[str, float], bins: int) -> dict[Pair, list[Bin]]:
    """For each (stream, change) of these streams: the largest statistic and the increments' range in each bin."""
    return {
        (stream, change): _merged(own.bins, bins / max(lengths[stream], 1e-9))
        for (stream, change), own in Overview(folder, len(lengths)).series.items()
        if stream in lengths
    }
