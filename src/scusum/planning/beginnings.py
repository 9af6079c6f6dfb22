"""How much of its own beginning a stream learns from, and which part of its recordings that is."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from scusum.dates import DAY
from scusum.durations import Amount, Interval, describe_ticks, parse_amount
from scusum.errors import ScusumError
from scusum.sources.discovery.probe import dated_rate, estimate
from scusum.sources.discovery.recordings import discover
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage
from scusum.sources.tables.inference import table_layout

USUAL_SHARE, USUAL_LIVE = 1 / 3, Interval(600.0, in_ticks=False)
LEAST_OBSERVATIONS, USUAL_FPS = 50, Preprocessing().fps or 1.0
# The fewest stills between false alarms that are asked for by default.
USUAL_PICTURES = 500
# Of more recordings than this, a sample gives the length.
MOST_MEASURED = 1000


def amount_to_learn(text: str | None, live: bool) -> Amount:
    if text is None:
        return USUAL_LIVE if live else USUAL_SHARE
    try:
        amount = parse_amount(text)
    except ValueError as error:
        raise ScusumError(f"--learn: {error}") from None
    if live and not isinstance(amount, Interval):
        raise ScusumError(f"--learn {text}: a share must be of a recording. Give a time, as 10m.")
    return amount


def seconds_to_record(amount: Amount, fps: float, source: str) -> float:
    assert isinstance(amount, Interval)
    require_enough((seconds := amount.length / (fps if amount.in_ticks else 1)) * fps, source)
    return seconds


def require_enough(observations: float, source: str) -> None:
    if observations < LEAST_OBSERVATIONS:
        raise ScusumError(
            f"{source}: that leaves {observations:.0f} observations to learn from, and at least {LEAST_OBSERVATIONS} "
            "are needed (thousands are better). Learn from more, or give more footage."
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


def beginning_of(source: Footage, amount: Amount, fps: float = USUAL_FPS) -> Beginning:
    recordings, path = discover([source]), source.path
    table = recordings[0].kind == "table"
    if table:
        # What keeps it from being read is said now, and not as a length that is unknown.
        table_layout(recordings[0])
    measure = cache(partial(estimate, fps=None if table else fps))
    estimates = list(map(measure, recordings[:: math.ceil(len(recordings) / MOST_MEASURED)]))
    total = sum(each.seconds for each in estimates) * len(recordings) / len(estimates)
    rate = max(each.rate or 0 for each in estimates)
    if not total:
        raise ScusumError(f"{path}: cannot be read, or its length is not known. Check that it plays or opens.")
    clocked, rate = bool(rate) and recordings[0].kind != "images", (rate if table else min(rate or fps, fps)) or 1.0
    real = rate if clocked else dated_rate(recordings)
    if isinstance(amount, Interval) and not (amount.in_ticks or real):
        raise ScusumError(
            f"{path}: has no times, so what is learned cannot be a duration. Give a number, or a share as 30%."
        )
    if isinstance(amount, Interval):
        observations = amount.length * (1 if amount.in_ticks else real or 1)
    else:
        observations = amount * total * rate
    seconds = round(round(observations) / rate, 3)
    require_enough(seconds * rate, path)
    length = describe_ticks(total * rate, real)
    if seconds >= total:
        raise ScusumError(f"{path}: is {length} long, so nothing would be left to watch. Learn from less.")

    footage, left = [], seconds
    for recording in recordings:
        if left * rate < 1:
            break
        end = round(recording.start + left, 3) if left < measure(recording).seconds else None
        # A folder of stills may hold other cameras' too.
        globbed = len(recording.paths) > 1 and not Path(path).exists() and recording.paths[0].match(Path(path).name)
        own = recording.name / Path(path).name if globbed else recording.name
        footage.append(Footage(path if len(recordings) == 1 else str(own), end=end))
        left -= measure(recording).seconds
    described = f"{describe_ticks(seconds * rate, real)} of {length}"
    return Beginning(footage, seconds, table, described, None if clocked else real, estimates[0].pixels or 0)


def usual_interval(tables: bool, rates: Iterable[float | None]) -> str:
    """For false_alarm_every. Eight hours would be only a few of a slow camera's pictures."""
    seconds = USUAL_PICTURES / min(filter(None, rates), default=math.inf)
    return "10000" if tables else "8h" if seconds <= 8 * 3600 else f"{math.ceil(seconds / DAY)} days"
