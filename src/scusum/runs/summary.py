"""The format of summary.json."""

from dataclasses import dataclass, field
from pathlib import Path

from scusum.errors import some
from scusum.runs.folder import RUN_VERSION, SUMMARY
from scusum.runs.state import Tally
from scusum.site.zones import Zone
from scusum.sources.preprocessing import Box
from scusum.storage import read_document


@dataclass(frozen=True)
class Expectation:
    """For one stream and change."""

    stream: str
    normal: str
    change: str
    sigma: float
    separation: float | None
    multiplier: float
    delay: str
    held_out: str

    def cells(self) -> list[str]:
        figures = f"{self.sigma:g}", f"{self.separation:.1f}" if self.separation else "-", f"{self.multiplier:.3g}"
        return [self.stream, self.normal, self.change, *figures, self.delay, self.held_out]


@dataclass(frozen=True)
class TrialResult:
    """For one standard change. It holds for every stream with the same normal regime and changes as this one."""

    stream: str
    trial: str
    caught: int
    attempts: int
    median_delay: str
    slowest: str

    def cells(self) -> list[str]:
        return [self.stream, self.trial, f"{self.caught} of {self.attempts}", self.median_delay, self.slowest]


@dataclass(frozen=True)
class Explanation:
    method: str
    threshold: float
    promise: str
    expectations: list[Expectation]
    warnings: list[str]
    trials: list[TrialResult] = field(default_factory=list)
    promise_ratio: float | None = 1.0
    """The promised time between false alarms, over `false_alarm_every`. None if there is no promise."""


@dataclass(frozen=True)
class Zoning:
    """Where a stream is watched, and when it notifies."""

    crop: Box | None
    """The part of the frame that its pictures show. None for a table."""
    zones: list[Zone]
    hours: str | None
    problems: list[str]


@dataclass
class StreamSummary(Tally):
    changes: list[str] = field(default_factory=list)
    rate: float | None = None
    missed: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was guessed about its footage, or left out of it."""
    lessons: list[str] = field(default_factory=list)
    """Those in use, and below, the names that they give."""
    taught: list[str] = field(default_factory=list)
    removed: bool = False
    """Whether it has left the site, and only its history is kept."""
    zoning: Zoning | None = None
    """None until it is watched."""
    absent: dict[str, int] = field(default_factory=dict)
    """The rows that each sensor was absent from, if any."""
    remembers: bool = False
    """Whether it takes repeats as routine."""


@dataclass
class Summary:
    site: str
    complete: bool
    ending: str
    """One of: running, finished, first alarm, interrupted."""
    live: bool
    streams: dict[str, StreamSummary]
    calibration: Explanation
    untraced: int = 0
    """Rows of the trace that a full disk had no room for."""
    trace_start: float = 0.0
    """The time before which the trace has been dropped."""
    site_file: str = ""
    """From the run folder."""
    allowed_false_alarms: float | None = None
    """What the promise allows in all that has been watched."""

    def by_urgency(self) -> list[tuple[str, StreamSummary]]:
        """Streams with alarms first, then those with trouble, then the rest in the site's order."""
        return sorted(self.streams.items(), key=lambda each: (not each[1].alarms, not each[1].unread + each[1].freezes))

    @property
    def zone_problems(self) -> dict[str, list[str]]:
        zonings = {name: each.zoning for name, each in self.streams.items() if each.zoning and not each.removed}
        return {name: each.problems for name, each in zonings.items() if each.problems}

    @property
    def remembering(self) -> set[str]:
        return {name for name, each in self.streams.items() if each.remembers}

    def coverage(self, name: str) -> str:
        stream = self.streams[name]
        troubles = [f"{stream.unread} unread stretch{'es' * (stream.unread > 1)}"] * bool(stream.unread)
        troubles += [f"{stream.dropped:,} frames dropped"] * bool(stream.dropped) + ["froze"] * bool(stream.freezes)
        absent = [f"{sensor} absent from {rows:,} row{'s' * (rows > 1)}" for sensor, rows in stream.absent.items()]
        troubles += [some(absent, 3)] * bool(absent)
        read = ", ".join(troubles) or ("all read" if self.ending == "finished" else "read until the stop")
        if stream.removed:
            read = ", ".join([*troubles, "removed from the site"])
        return read + f", {stream.rested / max(stream.observations, 1):.0%} by key frames alone" * bool(stream.rested)


def read_summary(folder: Path) -> Summary:
    return read_document(folder / SUMMARY, Summary, RUN_VERSION, "Give a folder that `scusum detect` wrote.")
