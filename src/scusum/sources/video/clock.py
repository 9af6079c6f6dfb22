"""The time of each frame of a video, on a clock that only moves forward."""

import math
import statistics
from collections import deque
from itertools import pairwise

import av

from scusum.sources.recording import TIME_TOLERANCE

# Formats with no timestamps of their own, and formats whose timestamps are in decoding order.
_RAW = {"h264", "hevc", "mjpeg", "jpeg_pipe", "image2", "m4v", "mpegvideo", "obu"}
_DECODING_ORDER = {"avi"}
# Frames without timestamps may have been placed this many seconds too late.
SPARSE_DOUBT = 2.0


def stated_rate(stream: av.VideoStream) -> float:
    """For raw streams `average_rate` is a default of 25, where `guessed_rate` reads the bitstream."""
    guessed, average = stream.guessed_rate, stream.average_rate
    raw = stream.container.format.name in _RAW
    return float((guessed or average if raw else average or guessed) or 25)


class VideoClock:
    """Gives each decoded frame its time from the start of the file."""

    def __init__(self, stream: av.VideoStream, rate: float | None) -> None:
        name = stream.container.format.name
        self.counted = rate is not None or name in _RAW
        self.stamped = not self.counted and name not in _DECODING_ORDER
        self.nominal = 1 / (rate or stated_rate(stream))
        self.tick = float(stream.time_base or 0)
        self.shift: float | None = None
        self.last: float | None = None
        self.restarted = False
        self.stamps: deque[int] = deque(maxlen=16)
        self.waiting: deque[int] = deque(maxlen=64)
        self.last_dts: int | None = None
        self.last_sound = -math.inf
        self.unstamped = 0
        self.spans: deque[float] = deque(maxlen=16)
        """Where only some packets have a timestamp, as in MPEG-PS: the ticks a frame between two that do."""

    def note_sound(self, packet: av.Packet) -> None:
        if packet.pts is not None and packet.time_base:
            self.last_sound = float(packet.pts * packet.time_base)

    def sound_alone(self) -> float:
        """Seconds by which the sound runs on past the last packet of video."""
        return 0.0 if self.last_dts is None else self.last_sound - self.last_dts * self.tick

    def note(self, packet: av.Packet) -> None:
        if self.counted or (stamp := packet.pts if self.stamped else packet.dts) is None:
            self.unstamped += 1
            return
        if (dts := packet.dts) is not None:
            if self.last_dts is not None and dts < self.last_dts:
                self.restarted, self.last_sound = True, -math.inf
            elif self.last_dts is not None and (self.unstamped or self.spans):
                self.spans.append((dts - self.last_dts) / (self.unstamped + 1))
            self.last_dts, self.unstamped = dts, 0
        self.stamps.append(stamp)
        if not self.stamped:
            self.waiting.append(stamp)

    def period(self) -> float:
        """Measured where possible, since headers are often wrong."""
        steps = [later - earlier for earlier, later in pairwise(sorted(self.stamps)) if later > earlier]
        if not steps:
            return self.nominal
        measured = statistics.median(self.spans or steps) * self.tick
        return self.nominal if abs(measured - self.nominal) < TIME_TOLERANCE else measured

    def time(self, pts: int | None) -> float:
        stamp = pts if self.stamped else self.waiting.popleft() if self.waiting else None
        if stamp is None:
            time = 0.0 if self.last is None else self.last + self.period()
        else:
            if self.shift is None:
                self.shift = -stamp * self.tick
            time = stamp * self.tick + self.shift
            if self.last is not None and self.spans and 0 <= self.last - time < SPARSE_DOUBT:
                # The frames without a timestamp were placed too late, and the clock has not restarted.
                time = self.last + TIME_TOLERANCE
            elif self.last is not None and time <= self.last:
                time = self.last + self.period()
                self.shift, self.restarted = time - stamp * self.tick, True
        self.last = time
        return time

    def passed_over(self, packets: list[av.Packet]) -> list[float]:
        """The times of a group's frames, as if they had been decoded."""
        stamps, times = [each.pts for each in packets], []
        for packet, pts in zip(packets, stamps if None in stamps else sorted(stamps), strict=True):  # type: ignore[type-var]
            self.note(packet)
            times.append(self.time(pts))
        return times

    def end(self) -> float:
        last = self.last or 0.0
        if self.stamped and self.stamps and self.shift is not None and not self.restarted:
            last = max(last, max(self.stamps) * self.tick + self.shift)
        return last + self.period()
