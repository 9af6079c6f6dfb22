"""Reading video with PyAV: every frame that can be read, on a clock that only moves forward."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from time import monotonic
from typing import Any

import av
from av.container import InputContainer

from scusum.dates import EPOCH_SECONDS, Date, read_stamp
from scusum.durations import describe_seconds
from scusum.sources.preprocessing import MOST_PIXELS
from scusum.sources.recording import TIME_TOLERANCE, End, Fault, Frame, FramePicker, Read, Recording, Rest
from scusum.sources.video.clock import VideoClock
from scusum.sources.video.decoder import Decoder
from scusum.sources.video.hardware import note_fallback, open_with
from scusum.sources.video.idling import Idler, Idling, Skipped
from scusum.sources.video.picture import VideoPicture, orientation
from scusum.sources.video.segments import is_segment, with_header
from scusum.sources.video.tracks import cause, read_packets, video_track
from scusum.sources.video.truncation import is_truncated

_INDEXED = ("mov", "matroska")
# A silence this long is missing footage, not a variable frame rate.
LONGEST_SILENCE = 10.0
RUN_FRAMES, RUN_PIXELS = 16, 2_000_000


@dataclass(frozen=True)
class Decoding:
    """How a stream's video is decoded."""

    threads: int = 1
    hardware: str | None = None
    idling: Idling | None = None
    in_runs: bool = True
    """Whether frames may wait for the next few, which needs a source that says when it pauses."""


PLAIN = Decoding()


def open_file(file: Path | Any, hardware: str | None = None) -> InputContainer:
    if isinstance(file, Path) and file.is_file():
        with file.open("rb") as opened:
            file = with_header(file) if is_segment(opened.read(8)) else file
    # The prefix keeps FFmpeg from taking cam-12:30:00.mp4 for a protocol; a playlist may not reach the network.
    target = f"file:{file.absolute()}" if isinstance(file, Path) else file
    return open_with(hardware, target, container_options={"protocol_whitelist": "file"})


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
            return (stream := video_track(container)) is not None and bool(stream.codec_context.width)
    except (av.FFmpegError, OSError):
        return False


class _DamageUnderThreadsError(Exception):
    """A decoder with threads conceals damage differently each time, and after an error can refuse all that follows."""


def read_video(recording: Recording, sampler: FramePicker, decoding: Decoding = PLAIN) -> Iterator[Read]:
    """A file that turns out to be damaged is read again on one thread, which takes over where the others stopped."""
    first_slot, reached, faults = sampler.last_slot, -math.inf, set()
    try:
        for item in _read_file(recording, sampler, decoding):
            if isinstance(item, Fault):
                faults.add(item)
            else:
                reached = item.time
            yield item
    except _DamageUnderThreadsError:
        sampler.last_slot = first_slot
        for item in _read_file(recording, sampler, replace(decoding, threads=1)):
            if not (item in faults if isinstance(item, Fault) else isinstance(item, Frame) and item.time <= reached):
                yield item


def _read_file(recording: Recording, sampler: FramePicker, decoding: Decoding) -> Iterator[Read]:
    path = recording.paths[0]
    try:
        container = open_file(path, decoding.hardware)
    except (av.FFmpegError, OSError) as error:
        empty = path.is_file() and not path.stat().st_size
        reason = "the file is empty" if empty else f"cannot be opened as video ({cause(error)})"
        hint = "; a recorder that was cut off leaves an MP4 without its index" if path.is_file() and not empty else ""
        zero = recording.dates[0] if recording.dates else None
        yield Fault(recording.start, reason + hint * isinstance(error, av.FFmpegError), str(path), zero=zero)
        return
    with container:
        for item in decode(container, recording, sampler, str(path), decoding=decoding):
            reached_end = isinstance(item, End) and item.time != recording.end
            if reached_end and path.is_file() and is_truncated(path):
                yield Fault(item.time, "the file is cut short", str(path))
            yield item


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
    sampler: FramePicker,
    name: str,
    by_arrival: bool = False,
    decoding: Decoding = PLAIN,
    packets: Iterable[av.Packet | str | None] | None = None,
    on_picture: Callable[[], None] = lambda: None,
) -> Iterator[Read]:
    """A camera hands in the `packets` that it reads itself, and hears of every picture, sampled or not.

    Frames come in runs. To decode and shrink them in turns would empty the caches, and cost a tenth more.
    """
    run, pixels = list[Read](), 0
    # Hardware has few frames to lend.
    longest = 1 if decoding.hardware or not decoding.in_runs else RUN_FRAMES
    for item in _decode(container, recording, sampler, name, by_arrival, decoding, packets, on_picture):
        if isinstance(item, Frame) and isinstance(item.content, VideoPicture):
            pixels += math.prod(item.content.shape())
        run += [] if item is None else [item]
        if not isinstance(item, Frame) or pixels >= RUN_PIXELS or len(run) >= longest:
            yield from run
            run, pixels = [], 0
    yield from run


def _decode(
    container: InputContainer,
    recording: Recording,
    sampler: FramePicker,
    name: str,
    by_arrival: bool,
    decoding: Decoding,
    packets: Iterable[av.Packet | str | None] | None,
    on_picture: Callable[[], None],
) -> Iterator[Read | None]:
    start, end = recording.start, recording.end
    if (stream := video_track(container)) is None:
        yield Fault(start, "holds no video that FFmpeg can decode", name)
        return
    codec = stream.codec_context
    if codec.width * codec.height > MOST_PIXELS:
        yield Fault(start, f"its frames of {codec.width}×{codec.height} exceed {MOST_PIXELS:,} pixels", name)
        return
    # Threads within one stream pay only for large frames, and only while cores are left over.
    threads = decoding.threads if codec.width * codec.height >= 640 * 480 and not decoding.idling else 1
    codec.thread_count, codec.thread_type = threads, "AUTO"
    clock = VideoClock(stream, recording.rate)
    if start > LONGEST_SILENCE and clock.stamped and container.format.name.startswith(_INDEXED):
        clock.shift = -(stream.start_time or 0) * clock.tick
        try:
            _seek(container, stream, int((start - clock.shift) / clock.tick))
        except av.FFmpegError:
            clock.shift = None

    upright, previous, opened = None, None, monotonic()
    first, last = start - TIME_TOLERANCE, math.inf if end is None else end - TIME_TOLERANCE
    zero = start_date(container, recording) if packets is None else None
    packets = read_packets(container, stream, *container.streams.audio) if packets is None else packets
    decoder = Decoder(stream, clock, sampler, start, bool(decoding.hardware))
    # Pictures that are timed by their arrival cannot wait.
    idler = Idler(decoder, decoding.idling, on_picture) if decoding.idling and not by_arrival else None
    for frame in (idler or decoder).frames(packets):
        if frame is None:
            yield None
            continue
        if threads > 1 and (isinstance(frame, str) or (isinstance(frame, av.VideoFrame) and frame.is_corrupt)):
            raise _DamageUnderThreadsError
        if isinstance(frame, str):
            if clock.last is None or clock.last >= start:
                yield Fault(max(start, clock.last or previous or 0.0), frame, name)
            continue
        if isinstance(frame, Skipped):
            times = clock.passed_over(frame.packets)
        else:
            times = [monotonic() - opened if by_arrival else clock.time(frame.pts)]
            upright = upright or orientation(frame)
            if decoding.hardware:
                note_fallback(codec.name, frame.format.name)
        if within := [time for time in times if first <= time < last]:
            silence = 0.0 if previous is None else within[0] - previous
            if previous is not None and silence > LONGEST_SILENCE and silence > 20 * clock.period():
                yield Fault(previous, f"no frames for {describe_seconds(silence)}", name)
            previous, taken = within[-1], [*filter(sampler.takes, within)]
            if isinstance(frame, Skipped):
                yield from [Rest(taken[-1], len(taken), frame.look, name, zero)] if taken else ()
            else:
                if frame.is_corrupt:
                    yield Fault(previous, "a damaged frame", name)
                if taken and upright:
                    yield Frame(previous, VideoPicture(frame, *upright), name, zero)
                on_picture()
        if times[-1] >= last and end is not None:
            yield End(end)
            return
    if previous is None:
        reason = f"has no frames from {start:g} s on" if start else "holds no frame that can be decoded"
        yield Fault(start, reason, name)
    else:
        if (alone := clock.sound_alone()) > max(LONGEST_SILENCE, 20 * clock.period()):
            yield Fault(previous, f"no frames for the last {describe_seconds(alone)}, only sound", name)
        yield End(previous if by_arrival else clock.end())
