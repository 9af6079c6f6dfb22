"""Reading video with PyAV: every frame that can be read, on a clock that only moves forward."""

import math
import statistics
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from time import monotonic
from typing import Any

import av
from av.container import InputContainer

from scusum.dates import EPOCH_SECONDS, Date, read_stamp
from scusum.durations import describe_seconds
from scusum.sources.preprocessing import MOST_PIXELS
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, Recording, Sampler
from scusum.sources.video.nal_units import hide_metadata, is_h264_idr
from scusum.sources.video.picture import VideoPicture, orientation
from scusum.sources.video.segments import is_segment, with_header
from scusum.sources.video.tracks import cause as cause
from scusum.sources.video.tracks import read_packets, video_track
from scusum.sources.video.truncation import is_truncated

# Formats with no timestamps of their own, and formats whose timestamps are in decoding order.
_RAW = {"h264", "hevc", "mjpeg", "jpeg_pipe", "image2", "m4v", "mpegvideo", "obu"}
_DECODING_ORDER = {"avi"}
_INDEXED = ("mov", "matroska")
# A silence this long is missing footage, not a variable frame rate.
LONGEST_SILENCE = 10.0
SPARSE_DOUBT = 2.0


def open_file(file: Path | Any) -> InputContainer:
    if isinstance(file, Path) and file.is_file():
        with file.open("rb") as opened:
            file = with_header(file) if is_segment(opened.read(8)) else file
    # The prefix keeps FFmpeg from taking cam-12:30:00.mp4 for a protocol; a playlist may not reach the network.
    target = f"file:{file.absolute()}" if isinstance(file, Path) else file
    return av.open(target, "r", container_options={"protocol_whitelist": "file"}, metadata_errors="ignore")


def start_date(container: InputContainer, recording: Recording) -> Date | None:
    """By its name or else its metadata, which a conversion may have set to its own time."""
    if recording.dates:
        return recording.dates[0]
    tags = {key.lower(): text for key, text in container.metadata.items()}
    for key in ("com.apple.quicktime.creationdate", "creation_time", "date"):
        if (stamp := read_stamp(tags.get(key, ""))) and stamp.clock and stamp.seconds > EPOCH_SECONDS[0]:
            return Date(stamp.seconds, stamp.zoned)
    return None


def holds_video(path: Path) -> bool:
    try:
        with open_file(path) as container:
            return (stream := video_track(container)) is not None and bool(stream.width)
    except (av.FFmpegError, OSError):
        return False


def stated_rate(stream: av.VideoStream) -> float:
    """For raw streams `average_rate` is a default of 25, where `guessed_rate` reads the bitstream."""
    guessed, average = stream.guessed_rate, stream.average_rate
    raw = stream.container.format.name in _RAW
    return float((guessed or average if raw else average or guessed) or 25)


class _DamageUnderThreadsError(Exception):
    """A decoder with threads conceals damage differently each time, and after an error can refuse all that follows."""


def read_video(recording: Recording, sampler: Sampler, threads: int = 1) -> Iterator[Frame | Fault | End]:
    """A file that turns out to be damaged is read again on one thread, which takes over where the others stopped."""
    first_slot, reached, faults = sampler.last_slot, -math.inf, set()
    try:
        for item in _read_file(recording, sampler, threads):
            if isinstance(item, Fault):
                faults.add(item)
            else:
                reached = item.time
            yield item
    except _DamageUnderThreadsError:
        sampler.last_slot = first_slot
        for item in _read_file(recording, sampler, threads=1):
            if not (item in faults if isinstance(item, Fault) else isinstance(item, Frame) and item.time <= reached):
                yield item


def _read_file(recording: Recording, sampler: Sampler, threads: int) -> Iterator[Frame | Fault | End]:
    path = recording.paths[0]
    try:
        container = open_file(path)
    except (av.FFmpegError, OSError) as error:
        empty = path.is_file() and not path.stat().st_size
        reason = "the file is empty" if empty else f"cannot be opened as video ({cause(error)})"
        hint = "; a recorder that was cut off leaves an MP4 without its index" if path.is_file() and not empty else ""
        zero = recording.dates[0] if recording.dates else None
        yield Fault(recording.start, reason + hint * isinstance(error, av.FFmpegError), str(path), zero=zero)
        return
    with container:
        for item in decode(container, recording, sampler, str(path), threads=threads):
            reached_end = isinstance(item, End) and item.time != recording.end
            if reached_end and path.is_file() and is_truncated(path):
                yield Fault(item.time, "the file is cut short", str(path))
            yield item


class _Clock:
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

    def time(self, frame: av.VideoFrame) -> float:
        stamp = frame.pts if self.stamped else self.waiting.popleft() if self.waiting else None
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

    def end(self) -> float:
        last = self.last or 0.0
        if self.stamped and self.stamps and self.shift is not None and not self.restarted:
            last = max(last, max(self.stamps) * self.tick + self.shift)
        return last + self.period()


def _superfluous(clock: _Clock, sampler: Sampler, stamp: int | None, start: float) -> bool:
    """Whether an earlier frame of this packet's slot is already in the decoder, so that it will not be taken."""
    if stamp is None or clock.shift is None or clock.restarted or clock.spans:
        return False
    time = stamp * clock.tick + clock.shift
    earlier = max((each for each in clock.stamps if each < stamp), default=None)
    if time < start - TIME_TOLERANCE or earlier is None:
        return False
    earlier_time = earlier * clock.tick + clock.shift
    return earlier_time >= start - TIME_TOLERANCE and sampler.slot(earlier_time) == sampler.slot(time)


def _set_strictness(codec: av.VideoCodecContext, first: av.Packet) -> bool:
    """Returns whether metadata must be hidden from the decoder, which would drop a sound picture for a fault in it.

    `explode` reports damage that a decoder would otherwise conceal. H.264 that is entered midway refers to pictures
    before the entry, and would explode on that; it still flags what it conceals, though reliably only on one thread.
    On several, an explosion does no more than have the file read again on one.
    """
    midway = codec.name == "h264" and not is_h264_idr(first, codec.extradata)
    strict = not midway or codec.thread_count > 1
    codec.options = {"max_pixels": str(MOST_PIXELS)} | ({"err_detect": "explode"} if strict else {})
    return codec.name in ("h264", "hevc") and not midway


def _frames(
    stream: av.VideoStream, packets: Iterable[av.Packet | str | None], clock: _Clock, sampler: Sampler, start: float
) -> Iterator[av.VideoFrame | str]:
    """Frames, and the cause of each failure between them."""
    codec = stream.codec_context
    extradata, hiding = codec.extradata, None
    skipping = clock.stamped and sampler.fps is not None and sampler.fps * clock.nominal < 0.75
    skipping &= codec.name in ("h264", "hevc")
    for packet in packets:
        if isinstance(packet, str):
            yield packet
        elif packet is not None and packet.stream.type == "audio":
            clock.note_sound(packet)
        elif packet is not None and packet.stream is stream:
            if skipping:
                codec.skip_frame = "NONREF" if _superfluous(clock, sampler, packet.pts, start) else "DEFAULT"
            if hiding is None:
                hiding = _set_strictness(codec, packet)
            if hiding:
                hide_metadata(packet, codec.name, extradata)
            clock.note(packet)
            try:
                yield from codec.decode(packet)
            except av.FFmpegError as error:
                if clock.waiting:
                    clock.waiting.pop()
                if clock.counted and clock.last is not None:
                    clock.last += clock.nominal
                yield f"a damaged packet ({cause(error)})"
    try:
        yield from codec.decode(None)
    except av.FFmpegError as error:
        yield f"a damaged packet ({cause(error)})"


def _seek(container: InputContainer, stream: av.VideoStream, stamp: int) -> None:
    """To a key frame shown by `stamp`. MP4 can land on a later one, whose leading frames could not be decoded."""
    target, step = stamp, math.ceil(1 / (stream.time_base or 1))
    while target > 0:
        container.seek(target, stream=stream)
        key = next(container.demux(stream))
        if key.pts is None or key.pts <= stamp:
            break
        target, step = target - step, 2 * step
    container.seek(max(target, 0), stream=stream)


def decode(
    container: InputContainer,
    recording: Recording,
    sampler: Sampler,
    name: str,
    by_arrival: bool = False,
    threads: int = 1,
    packets: Iterable[av.Packet | str | None] | None = None,
    on_picture: Callable[[], None] = lambda: None,
) -> Iterator[Frame | Fault | End]:
    """A camera hands in the `packets` that it reads itself, and hears of every picture, sampled or not."""
    start, end = recording.start, recording.end
    if (stream := video_track(container)) is None:
        yield Fault(start, "holds no video that FFmpeg can decode", name)
        return
    if stream.width * stream.height > MOST_PIXELS:
        yield Fault(start, f"its frames of {stream.width}×{stream.height} exceed {MOST_PIXELS:,} pixels", name)
        return
    # Threads within one stream pay only for large frames, and only while cores are left over.
    stream.codec_context.thread_count = threads = threads if stream.width * stream.height >= 640 * 480 else 1
    stream.thread_type = "AUTO"
    clock = _Clock(stream, recording.rate)
    if start > LONGEST_SILENCE and clock.stamped and container.format.name.startswith(_INDEXED):
        clock.shift = -(stream.start_time or 0) * clock.tick
        try:
            _seek(container, stream, int((start - clock.shift) / clock.tick))
        except av.FFmpegError:
            clock.shift = None

    upright, previous, opened = None, None, monotonic()
    zero = start_date(container, recording) if packets is None else None
    packets = read_packets(container, stream, *container.streams.audio) if packets is None else packets
    for frame in _frames(stream, packets, clock, sampler, start):
        if threads > 1 and (isinstance(frame, str) or frame.is_corrupt):
            raise _DamageUnderThreadsError
        if isinstance(frame, str):
            if clock.last is None or clock.last >= start:
                yield Fault(max(start, clock.last or previous or 0.0), frame, name)
            continue
        time = monotonic() - opened if by_arrival else clock.time(frame)
        upright = upright or orientation(frame)
        if time < start - TIME_TOLERANCE:
            continue
        if end is not None and time >= end - TIME_TOLERANCE:
            yield End(end)
            return
        if previous is not None and time - previous > LONGEST_SILENCE and time - previous > 20 * clock.period():
            yield Fault(previous, f"no frames for {describe_seconds(time - previous)}", name)
        previous = time
        if frame.is_corrupt:
            yield Fault(time, "a damaged frame", name)
        if sampler.takes(time):
            yield Frame(time, VideoPicture(frame, *upright), name, zero)
        on_picture()
    if previous is None:
        reason = f"has no frames from {start:g} s on" if start else "holds no frame that can be decoded"
        yield Fault(start, reason, name)
    else:
        if (alone := clock.sound_alone()) > max(LONGEST_SILENCE, 20 * clock.period()):
            yield Fault(previous, f"no frames for the last {describe_seconds(alone)}, only sound", name)
        yield End(previous if by_arrival else clock.end())
