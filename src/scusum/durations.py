"""Reading and writing lengths of time."""

import re
from dataclasses import dataclass
from typing import Any

_UNITS = {
    "ms millisecond": 1e-3,
    "s sec second": 1.0,
    "m min minute": 60.0,
    "h hr hour": 3600.0,
    "d day": 86400.0,
    "w wk week": 7 * 86400.0,
    "mo month": 30 * 86400.0,
    "y yr year": 365 * 86400.0,
}
_SECONDS = {name + plural: length for names, length in _UNITS.items() for name in names.split() for plural in ("s", "")}
_SECONDS["ms"] = 1e-3
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


def parse_seconds(value: Any) -> float:
    """90, 90s, 1.5 min, 1m30s and 0:01:30 are all 90."""
    text = re.sub(r"(?<=\d),(?=\d\d?(?!\d))", ".", str(value).strip().lower())
    if re.fullmatch(rf"(\d+:){{0,2}}{_NUMBER}", text):
        return sum(float(part) * 60**place for place, part in enumerate(reversed(text.split(":"))))
    parts = re.findall(rf"({_NUMBER})\s*([a-z]+)", text)
    if not re.fullmatch(rf"({_NUMBER}\s*[a-z]+\s*)+", text[:100]) or any(unit not in _SECONDS for _, unit in parts):
        raise ValueError(f"'{value}' is not a duration. Write it like 90s, 15min, 8h or 30 days.")
    return sum(float(number) * _SECONDS[unit] for number, unit in parts)


@dataclass(frozen=True)
class Interval:
    """The time asked for between false alarms."""

    length: float
    in_ticks: bool


Amount = Interval | float
"""A length, or a share of a recording."""


def parse_amount(value: Any) -> Amount:
    if not (match := re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*%\s*", str(value))):
        return parse_interval(value)
    if not 0 < float(match[1]) < 100:
        raise ValueError(f"'{value}' is out of range. Give a share below 100%, or a time, as 10m.")
    return float(match[1]) / 100


def parse_interval(value: Any) -> Interval:
    text = re.sub(r"\s*(ticks|frames|observations)$", "", str(value).strip().lower()).replace("_", "")
    if ":" in text:
        raise ValueError(f"'{value}' could be hours or minutes. Write it like 8h or 15min.")
    interval = Interval(parse_seconds(text), bool(re.fullmatch(_NUMBER, text)))
    if not interval.in_ticks < interval.length < 1e15:
        raise ValueError(f"'{value}' is out of range. Give a duration such as 8h, or a number of ticks above 1.")
    return interval


def describe_seconds(seconds: float) -> str:
    """A duration in the unit that reads best."""
    for unit, length, beyond in (("days", 86400, 2), ("h", 3600, 1), ("min", 60, 2)):
        if seconds >= beyond * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.3g} s"


def describe_clock(seconds: float) -> str:
    """As a video player shows it: 1:05.2, or 2:01:05.2."""
    minutes, tenths = divmod(round(seconds * 10), 600)
    hours, minutes = divmod(minutes, 60)
    return f"{f'{hours}:{minutes:02}' if hours else minutes}:{tenths / 10:04.1f}"


def describe_ticks(ticks: float, rate: float | None) -> str:
    return describe_seconds(ticks / rate) if rate else f"{ticks:,.0f} observations"


def describe_interval(interval: Interval) -> str:
    return describe_ticks(interval.length, None if interval.in_ticks else 1)
