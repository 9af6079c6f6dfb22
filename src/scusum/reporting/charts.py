"""The geometry of the report's two plots a stream. They are inline SVG: a hundred take no time and little room."""

import bisect
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from scusum.monitor.explanation import describe_clock
from scusum.monitor.ledger import Record
from scusum.reporting.series import Bin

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


def _unread_spans(events: Sequence[Record], times: Sequence[float], seconds: float) -> Iterable[tuple[float, float]]:
    for place, event in enumerate(events):
        if event["event"] == "offline":
            ends = (later["time"] for later in events[place:] if later["event"] == "online")
            yield event["frozen_since" if "frozen_since" in event else "time"], next(ends, seconds)
        elif event["event"] == "gap":
            following = bisect.bisect_right(times, event["time"])
            yield event["time"], times[following] if following < len(times) else seconds


def stream_charts(
    series: Mapping[str, list[Bin]], events: Sequence[Record], seconds: float, threshold: float
) -> StreamCharts:
    seconds = max(seconds, *(event["time"] for event in events), 1e-3, 0)

    def x(time: float) -> float:
        return round(LEFT + min(time / seconds, 1) * (RIGHT - LEFT), 1)

    def y(value: float, low: float, high: float) -> float:
        return round(BOTTOM - (min(max(value, low), high) - low) / (high - low) * (BOTTOM - TOP), 1)

    def points(pairs: Iterable[tuple[float, float]], low: float, high: float) -> str:
        return " ".join(f"{x(time):g},{y(value, low, high):g}" for time, value in pairs)

    top = SHOWN_THRESHOLDS * threshold
    lines = [points(((each.last, each.statistic) for each in bins), 0, top) for bins in series.values()]
    labels = [(y(value, 0, top), f"{value:.3g}") for value in (0, threshold)] + [(TOP, f"≥{top:.0f}")]
    statistic = Chart("Statistic and threshold", lines, [], y(threshold, 0, top), labels)

    extremes = [max(-each.lowest, each.highest) for bins in series.values() for each in bins]
    reach = max(float(np.quantile(extremes or [0], 0.99)), 1e-6)
    low, high = -1.1 * reach, 1.1 * reach
    means = [points(((each.last, each.total / each.count) for each in bins), low, high) for bins in series.values()]
    bands = [
        points(
            [*((each.last, each.highest) for each in bins), *((each.last, each.lowest) for each in bins[::-1])],
            low,
            high,
        )
        for bins in series.values()
    ]
    labels = [(y(value, low, high), f"{value:.2g}") for value in (-reach, 0, reach)]
    increments = Chart("Increments: above zero speaks for a change", means, bands, y(0, low, high), labels)

    step = next((each for each in _TIME_STEPS if seconds / each <= 7), 86400 * -(-seconds // (7 * 86400)))
    ticks = [(x(time), describe_clock(time).removesuffix(".0")) for time in np.arange(0, seconds + 1e-9, step)]
    spans = _unread_spans(events, [each.first for each in next(iter(series.values()), [])], seconds)
    shades = {(min(x(start), RIGHT - 3), max(round(x(end) - x(start)), 3.0)) for start, end in spans}
    alarms = {round(x(event["time"])) for event in events if event["event"] == "alarm"}
    return StreamCharts((statistic, increments), ticks, sorted(shades), sorted(alarms))
