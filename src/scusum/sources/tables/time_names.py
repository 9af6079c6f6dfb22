"""What a column's name says about time."""

import re

# The number of each unit in a second, which divides exactly where its inverse would not multiply so.
_UNIT_NAMES = {
    "s sec secs second seconds": 1.0,
    "ms msec millis millisecond milliseconds": 1e3,
    "us µs μs usec micros microsecond microseconds": 1e6,
    "ns nsec nanos nanosecond nanoseconds": 1e9,
    "min mins minute minutes": 1 / 60,
    "h hr hrs hour hours": 1 / 3600,
    "day days": 1 / 86400,
}
UNITS = {name: count for names, count in _UNIT_NAMES.items() for name in names.split()}
_TIME_WORDS = {"t", "time", "timestamp", "stamp", "date", "datetime", "ts", "elapsed", "seconds", "epoch", "unix"}
_TIME_WORDS |= {"unixtime", "uptime", "millis", "micros", "utc", "zeit", "datum", "zeitstempel", "uhrzeit", "clock"}
_FILLERS = {"gmt", "local", "since", "start", "in", "and", "of", "relative", "absolute", "sample", "log", "system"}
_FILLERS |= {"posix", "iso", "hh", "mm", "ss", "yyyy", "dd", "yyyymmdd", "hhmmss", "cet", "est", "measurement"}


def words_of(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def is_time_name(name: str) -> bool:
    """Whether the name says time and nothing else: `response time` is a sensor, and so is `T1`."""
    words = set(words_of(name))
    numbered = len(words) == 1 and re.search(r"\d", name)
    return bool(words & _TIME_WORDS) and not words - _TIME_WORDS - _FILLERS - UNITS.keys() and not numbered


def mentions_time(name: str) -> bool:
    return bool(_TIME_WORDS.intersection(words_of(name)) - {"t"}) or words_of(name)[-1:] == ["at"]


def unit_in(text: str) -> float | None:
    return next((UNITS[word] for word in reversed(words_of(text)) if word in UNITS), None)
