"""When a stream is refreshed or settles, and which of its observations are sampled. All of it counts in indices."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property

from scusum.detection.evidence.interface import UNKNOWN
from scusum.durations import Interval
from scusum.errors import ScusumError
from scusum.planning.stream_setup import StreamSetup
from scusum.training.memory import FRAME_MEMORY, ROW_MEMORY
from scusum.training.split import HELD_OUT_SHARE

# Fewer observations than these leave too few to train and calibrate on.
LEAST_PERIOD, LEAST_SETTLING = 128, 80
# A refresh costs as much as watching a camera for many minutes, so short normal footage may not make them frequent.
LEAST_VIDEO_SECONDS = 600
SETTLING_SECONDS = 600
# An idle stream's least period, and the observations of it for each one that is sampled.
LEAST_IDLE_SECONDS, IDLE_SHARE = 7200, 200
# The most frames that are sampled in a period and from a changed view. A short period gives a quarter of its frames.
PERIOD_FRAMES, SETTLING_FRAMES = 1024, 192


@dataclass(frozen=True)
class Schedule:
    period: int
    settling: float
    """A changed view is learned from the later half of this many observations. It is infinite for never."""
    table: bool
    idle_phase: int | None = None
    """An idle stream must be decoded to be sampled, so each is sampled little, and at other moments than the others."""

    @cached_property
    def _strides(self) -> tuple[int, int, int]:
        """The length of a run, and how often one begins in a quiet stream and in a changed one."""
        most, run = ROW_MEMORY if self.table else FRAME_MEMORY
        quiet = most if self.table else min(max(self.period // 4, LEAST_PERIOD), PERIOD_FRAMES)
        quiet = quiet if self.idle_phase is None else min(max(self.period // IDLE_SHARE, LEAST_PERIOD), quiet)
        changed = min(self.settling / 2, 1e15) * run / (most if self.table else SETTLING_FRAMES)
        return run, max(self.period * run // quiet, run), max(int(changed), run)

    def samples(self, index: int) -> bool:
        """Whether this observation belongs to the quiet sample."""
        run, quiet, _ = self._strides
        return (index + (self.idle_phase or 0)) % quiet < run

    def sampled_span(self, index: int, count: int) -> int:
        """Of so many observations from this one on, how many there are up to the last that does."""
        run, quiet, _ = self._strides
        beyond = (index + count - 1 + (self.idle_phase or 0)) % quiet + 1 - run
        return max(count - max(beyond, 0), 0)

    def quota(self, elapsed: int) -> int:
        """Of a changed view, after so many indices. Repeats do not use it up, or a still scene would never settle."""
        run, _, changed = self._strides
        return run * (elapsed // changed + 1)


def _observations(interval: Interval, rate: float | None, key: str, stream: str) -> float:
    if not interval.in_ticks and rate is None:
        raise ScusumError(
            f"stream '{stream}': has no times, so adapt.{key} cannot be a duration. Give a number of observations."
        )
    return interval.length * (1 if interval.in_ticks else rate or 1)


def schedule_of(setup: StreamSetup) -> Schedule | None:
    """None for a stream that does not adapt."""
    name, plan, hypotheses, settings = setup.name, setup.plan, setup.hypotheses, setup.site.adapt
    if not (setup.site.adapts and UNKNOWN in hypotheses.changes and hypotheses.normal_length):
        return None
    table = plan.source.preprocessing.columns is not None
    video = not table and all(each.kind == "video" for each in plan.source.recordings)
    least = LEAST_IDLE_SECONDS if plan.source.idle else video * LEAST_VIDEO_SECONDS
    period = max(hypotheses.normal_length * HELD_OUT_SHARE, least * (plan.rate or 0))
    period = max(_observations(settings.every, plan.rate, "every", name) if settings.every else period, LEAST_PERIOD)
    # A machine's fault is steady too, and only its user can say that it is the new normal.
    settling = math.inf if table else min(period, SETTLING_SECONDS * (plan.rate or math.inf))
    if settings.settle_after:
        settling = _observations(settings.settle_after, plan.rate, "settle_after", name)
    phase = zlib.crc32(name.encode()) if plan.source.idle else None
    return Schedule(round(period), max(settling, LEAST_SETTLING), table, phase)
