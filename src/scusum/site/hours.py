"""The hours of the week in which a stream or a zone notifies, as in `Mon-Fri 18:00-07:00; Sat-Sun`."""

import re
import unicodedata
from functools import lru_cache
from typing import Any

from scusum.dates import DAY, HOUR, WEEK, Date

_DAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_WORDS = {"always": "mon-sun", "daily": "mon-sun", "weekdays?": "mon-fri", "weekends?": "sat-sun", "and": ","}
_CLOCK = re.compile(r"(\d\d?)(?:[:.h]([0-5]\d)(?::00)?)?([ap]m)?")
_EXAMPLE = "Write them like 22:00-06:00, or Mon-Fri 18:00-07:00; Sat-Sun."


def _day(word: str) -> int:
    for number, day in enumerate(_DAYS):
        if len(word) > 1 and day.startswith(word.removesuffix(".")) and word[1] != ".":
            return number
    raise ValueError(f"'{word[:40]}' is not a day of the week in English. {_EXAMPLE}")


def _days(text: str) -> list[int]:
    first, dash, last = text.partition("-")
    start, end = _day(first), _day(last if dash else first)
    return [(start + each) % 7 for each in range((end - start) % 7 + 1)]


def _clock(text: str) -> float:
    # A bare 9-5 would be taken to last until five in the morning.
    if (match := _CLOCK.fullmatch(text)) and (match[2] or match[3]):
        hour, minutes, half = int(match[1]), int(match[2] or 0), match[3]
        seconds = (hour % 12 + 12 * (half == "pm") if half else hour) * HOUR + minutes * 60
        if seconds <= DAY and (not half or 1 <= hour <= 12):
            return seconds
    raise ValueError(f"'{text[:40]}' is not a time of day with its minutes. {_EXAMPLE}")


def _times(text: str) -> tuple[float, float]:
    """The start and the length."""
    first, _, last = text.partition("-")
    start, end = _clock(first), _clock(last) if last else None
    if end is None or end == start:
        raise ValueError(f"'{text[:40]}' needs an end that differs from its start. {_EXAMPLE}")
    return start % DAY, (end - start) % DAY or DAY


@lru_cache(1024)
def _periods(hours: str) -> list[tuple[float, float]]:
    """Each one's start, from Monday at midnight, and its length."""
    text = unicodedata.normalize("NFKC", hours).lower().strip()
    if text == "never":
        return []
    for word, meaning in _WORDS.items():
        text = re.sub(rf"\b{word}\b", meaning, text)
    text = re.sub(r"\s*([ap])\.?m\b\.?", r"\1m", re.sub(r"\s*(?:[-\u2010-\u2015\u2212]|\bto\b)\s*", "-", text))
    groups: list[tuple[list[int], list[tuple[float, float]]]] = []
    for part in re.split(r"[;\n]", text):
        days, times = list[int](), list[tuple[float, float]]()
        for word in re.findall(r"[^\s,]+", part):
            if word[0].isdigit():
                times.append(_times(word))
                continue
            named = _days(word.removesuffix(":"))
            if times and not days:
                raise ValueError(f"the days must come before their times. {_EXAMPLE}")
            if times:
                groups.append((days, times))
                days, times = [], []
            days += named
        groups += [(days, times)] * bool(days or times)
    if not groups:
        raise ValueError(f"holds no hours. {_EXAMPLE}")
    return [
        (day * DAY + start, length)
        for days, times in groups
        for day in days or range(7)
        for start, length in times or [(0.0, DAY)]
    ]


def checked_hours(value: Any) -> str:
    """As one line, in the user's own spelling."""
    parts = value if isinstance(value, list) else [value]
    if not all(isinstance(each, str) for each in parts):
        raise ValueError(f"should be text. {_EXAMPLE}")
    hours = "; ".join(" ".join(line.split()) for each in parts for line in each.splitlines())
    _periods(hours)
    return hours


@lru_cache(1024)
def is_always(hours: str) -> bool:
    """Whether another period goes on wherever one ends."""
    periods = _periods(hours)
    return bool(periods) and all(_within(periods, start + length) for start, length in periods)


def _within(periods: list[tuple[float, float]], moment: float) -> bool:
    return any((moment - start) % WEEK < length for start, length in periods)


def within_hours(hours: str, date: Date) -> bool:
    """By the clock on the wall: this machine's, if the date has a zone."""
    # Dates count from a Thursday.
    return _within(_periods(hours), date.with_zone(False).seconds + 3 * DAY)
