"""The geometry of the report's two plots a stream. They are inline SVG: a hundred take no time and little room."""

import bisect
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from scusum.dates import DAY, Date
from scusum.durations import describe_clock
from scusum.runs.events import PICTURED_EVENTS, Record
from scusum.runs.series import Bin

LEFT, RIGHT, TOP, BOTTOM = 40, 530, 8, 112
# A lasting change climbs for ever, and would flatten the threshold into the axis.
SHOWN_THRESHOLDS = 2.5
_TIME_STEPS = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200, 86400)


@dataclass(frozen=True)
class Chart:
    title: str
    lines: list[str]
    bands: list[str]
    level: float
    """Where the threshold, or zero, is drawn."""
    labels: list[tuple[float, str]]


@dataclass(frozen=True)
class StreamCharts:
    charts: tuple[Chart, Chart]
    ticks: list[tuple[float, str]]
    shades: list[tuple[float, float]]
    alarms: list[float]
    routine: list[float]


def _unread_spans(events: Sequence[Record], times: Sequence[float], seconds: float) -> Iterable[tuple[float, float]]:
    for place, event in enumerate(events):
        if event["event"] in ("offline", "learning", "removed"):
            ends = (later["time"] for later in events[place:] if later["event"] == "online")
            yield event["frozen_since" if "frozen_since" in event else "time"], next(ends, seconds)
        elif event["event"] == "gap":
            following = bisect.bisect_right(times, event["time"])
            yield event["time"], times[following] if following < len(times) else seconds


def _ticks(start: float, end: float, date_at: Callable[[float], Date | None]) -> list[tuple[float, str]]:
    """Footage is laid end to end, so its dates stand at even places and not at round times."""
    times = [start + (end - start) * share for share in (0.06, 0.28, 0.5, 0.72, 0.94)]
    dates = list(filter(None, map(date_at, times)))
    if len(dates) == len(times):
        pattern = "%d %b %H:%M" if abs(dates[-1].seconds - dates[0].seconds) > DAY / 4 else "%H:%M:%S"
        return [(time, date.described(pattern)) for time, date in zip(times, dates, strict=True)]
    step = next((each for each in _TIME_STEPS if end / each <= 7), DAY * -(-end // (7 * DAY)))
    return [(time, describe_clock(time).removesuffix(".0")) for time in np.arange(0, end + 1e-9, step) if time >= start]


def stream_charts(
    series: Mapping[str, list[Bin]],
    events: Sequence[Record],
    seconds: float,
    threshold: float,
    date_at: Callable[[float], Date | None],
) -> StreamCharts:
    seconds = max(seconds, *(event["time"] for event in events), 1e-3, 0)
    start = min([*(bins[0].first for bins in series.values() if bins), *(event["time"] for event in events), seconds])
    start = start if date_at(start) and start < seconds else 0.0

    def x(time: Any) -> Any:
        return np.round(LEFT + np.clip((time - start) / (seconds - start), 0, 1) * (RIGHT - LEFT), 1)

    def y(value: Any, low: float, high: float) -> Any:
        return np.round(BOTTOM - (np.clip(value, low, high) - low) / (high - low) * (BOTTOM - TOP), 1)

    def points(times: np.ndarray, values: np.ndarray, low: float, high: float) -> str:
        return "%g,%g " * len(times) % tuple(np.column_stack([x(times), y(values, low, high)]).ravel().tolist())

    columns = [
        np.reshape(
            [(each.last, each.statistic, each.lowest, each.total / each.count, each.highest) for each in bins], (-1, 5)
        ).T
        for bins in series.values()
    ]
    top = SHOWN_THRESHOLDS * threshold
    labels = [(y(value, 0, top), f"{value:.3g}") for value in (0, threshold)] + [(TOP, f"≥{top:.0f}")]
    lines = [points(times, peaks, 0, top) for times, peaks, *_ in columns]
    statistic = Chart("Statistic and threshold", lines, [], y(threshold, 0, top), labels)

    reach = max(float(np.quantile(np.abs(np.concatenate([[0], *(own[2:].ravel() for own in columns)])), 0.99)), 1e-6)
    limits = -1.1 * reach, 1.1 * reach
    means = [points(times, mean, *limits) for times, _, _, mean, _ in columns]
    bands = [
        points(times, high, *limits) + points(times[::-1], low[::-1], *limits) for times, _, low, _, high in columns
    ]
    labels = [(y(value, *limits), f"{value:.2g}") for value in (-reach, 0, reach)]
    increments = Chart("Increments: above zero speaks for a change", means, bands, y(0, *limits), labels)

    ticks = [(x(time), text) for time, text in _ticks(start, seconds, date_at)]
    spans = _unread_spans(events, [each.first for each in next(iter(series.values()), [])], seconds)
    shades = {(min(x(first), RIGHT - 3), max(round(x(last) - x(first)), 3.0)) for first, last in spans}
    marks = (sorted({round(x(each["time"])) for each in events if each["event"] == kind}) for kind in PICTURED_EVENTS)
    return StreamCharts((statistic, increments), ticks, sorted(shades), *marks)
