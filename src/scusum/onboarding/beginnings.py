"""How much of a source `scusum watch` learns from, and which part of its recordings that is."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

from scusum.dates import DAY
from scusum.durations import Interval, describe_ticks, parse_interval
from scusum.errors import ScusumError
from scusum.sources.discovery.probe import dated_rate, estimate
from scusum.sources.discovery.recordings import discover
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage
from scusum.sources.tables.inference import table_layout

USUAL_SHARE, USUAL_LIVE = 1 / 3, Interval(600.0, in_ticks=False)
LEAST_OBSERVATIONS = 50
# The fewest stills between false alarms that are asked for by default.
USUAL_PICTURES = 500
Amount = Interval | float
"""A length, or a share of a recording."""


def parse_amount(text: str | None, live: bool) -> Amount:
    if text is None:
        return USUAL_LIVE if live else USUAL_SHARE
    if match := re.fullmatch(r"\s*(\d+(?:\.\d+)?)\s*%\s*", text):
        if live or not 0 < float(match[1]) < 100:
            raise ScusumError(
                f"--learn {text}: a share must be of a recording, and below 100%. Or give a time, as 10m."
            )
        return float(match[1]) / 100
    try:
        return parse_interval(text)
    except ValueError as error:
        raise ScusumError(f"--learn: {error}") from None


def require_enough(observations: float, source: str) -> None:
    if observations < LEAST_OBSERVATIONS:
        raise ScusumError(
            f"{source}: that leaves {observations:.0f} observations to learn from, and at least {LEAST_OBSERVATIONS} "
            "are needed (thousands are better). Raise --learn, or give more footage."
        )


@dataclass(frozen=True)
class Beginning:
    footage: list[Footage]
    seconds: float
    """Of the stream's clock."""
    table: bool
    described: str
    real_rate: float | None
    """Of dated stills."""
    pixels: int


def beginning_of(path: str, amount: Amount) -> Beginning:
    recordings, fps = discover([Footage(path)]), Preprocessing().fps or 1.0
    table = recordings[0].kind == "table"
    if table:
        # What keeps it from being read is said now, and not as a length that is unknown.
        table_layout(recordings[0])
    estimates = [estimate(each, None if table else fps) for each in recordings]
    total, rate = sum(each.seconds for each in estimates), max((each.rate or 0 for each in estimates), default=0)
    if not total:
        raise ScusumError(f"{path}: cannot be read, or its length is not known. Check that it plays or opens.")
    clocked, rate = bool(rate) and recordings[0].kind != "images", (rate if table else min(rate or fps, fps)) or 1.0
    real = rate if clocked else dated_rate(recordings)
    if isinstance(amount, Interval) and not (amount.in_ticks or real):
        raise ScusumError(f"{path}: has no times, so --learn cannot be a duration. Give a number, or a share as 30%.")
    if isinstance(amount, Interval):
        observations = amount.length * (1 if amount.in_ticks else real or 1)
    else:
        observations = amount * total * rate
    seconds = round(round(observations) / rate, 3)
    require_enough(seconds * rate, path)
    length = describe_ticks(total * rate, real)
    if seconds >= total:
        raise ScusumError(f"{path}: is {length} long, so nothing would be left to watch. Lower --learn.")

    footage, left = [], seconds
    for recording, own in zip(recordings, estimates, strict=True):
        if left * rate >= 1:
            end = round(recording.start + left, 3) if left < own.seconds else None
            footage.append(Footage(path if len(recordings) == 1 else str(recording.name), end=end))
        left -= own.seconds
    described = f"{describe_ticks(seconds * rate, real)} of {length}"
    return Beginning(footage, seconds, table, described, None if clocked else real, estimates[0].pixels or 0)


def usual_interval(tables: bool, rates: Iterable[float | None]) -> str:
    """For false_alarm_every. Eight hours would be only a few of a slow camera's pictures."""
    seconds = USUAL_PICTURES / min(filter(None, rates), default=math.inf)
    return "10000" if tables else "8h" if seconds <= 8 * 3600 else f"{math.ceil(seconds / DAY)} days"
