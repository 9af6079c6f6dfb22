"""From one track's packets to its frames."""

import threading
from collections.abc import Iterable, Iterator
from contextlib import nullcontext

import av

from scusum.machine import core_count
from scusum.sources.preprocessing import MOST_PIXELS
from scusum.sources.recording import TIME_TOLERANCE, FramePicker
from scusum.sources.video.clock import VideoClock
from scusum.sources.video.key_frame_decoders import SHARED_CODECS, KeyFrameKind
from scusum.sources.video.nal_units import hide_metadata, is_h264_idr, is_hevc_idr
from scusum.sources.video.tracks import cause

# Frames that will not be sampled wait at most this long, to see whether any that will needs them.
LONGEST_DEFERRAL = 0.5
# Hundreds of cameras that wake together would otherwise leave their worker no time to answer, and it would be replaced.
_TURNS = threading.Semaphore(core_count())
Decoded = av.VideoFrame | str | None
"""A frame, the cause of a failure, or None for a pause: the next packet may be long in coming."""


def _superfluous(clock: VideoClock, sampler: FramePicker, stamp: int | None, start: float) -> bool:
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


class Decoder:
    def __init__(
        self, stream: av.VideoStream, clock: VideoClock, sampler: FramePicker, start: float, on_gpu: bool = False
    ) -> None:
        self.stream, self.codec = stream, stream.codec_context
        self.clock, self.sampler, self.start = clock, sampler, start
        self.extradata, self.name = self.codec.extradata, self.codec.name
        self.hiding: bool | None = None
        self.skipping = clock.stamped and sampler.fps is not None and sampler.fps * clock.nominal < 0.75
        self.skipping &= self.name in ("h264", "hevc")
        self.fed, self.turn = False, nullcontext() if on_gpu else _TURNS
        self.deferred: list[av.Packet] = []
        shared = self.name in SHARED_CODECS and not on_gpu
        self.kind = KeyFrameKind(self.name, self.extradata, self.codec.width * self.codec.height) if shared else None
        """Of its key frames, if any decoder of that kind can take them."""

    def own(self, packets: Iterable[av.Packet | str | None]) -> Iterator[av.Packet | str | None]:
        """This track's packets, and the failures and pauses between them."""
        for packet in packets:
            if packet is None or isinstance(packet, str) or packet.stream is self.stream:
                yield packet
            elif packet.stream.type == "audio":
                self.clock.note_sound(packet)

    def _decode(self, packet: av.Packet) -> list[av.VideoFrame]:
        if self.hiding is None:
            self.hiding = _set_strictness(self.codec, packet)
        if self.hiding:
            hide_metadata(packet, self.name, self.extradata)
        self.fed = True
        with self.turn:
            return self.codec.decode(packet)

    def begins_afresh(self, key: av.Packet) -> bool:
        """Whether nothing after this key frame needs anything before it."""
        if self.name == "h264":
            return is_h264_idr(key, self.extradata)
        return not self.codec.has_b_frames or (self.name == "hevc" and is_hevc_idr(key, self.extradata))

    def feed(self, packet: av.Packet | str) -> Iterator[Decoded]:
        """Frames that are not sampled are left out if none refers to them, or if a key frame comes next."""
        if isinstance(packet, str):
            yield from self._catch_up()
            yield packet
            return
        clock, deferred, stamp = self.clock, self.deferred, packet.pts
        superfluous = self.skipping and _superfluous(clock, self.sampler, stamp, self.start)
        clock.note(packet)
        if deferred and packet.is_keyframe and not clock.restarted and self.begins_afresh(packet):
            deferred.clear()
        # With B-frames, a frame that is wanted may come out only for later packets.
        if superfluous and not (packet.is_keyframe or self.codec.has_b_frames):
            deferred.append(packet)
            if ((stamp or 0) - (deferred[0].pts or 0)) * clock.tick < LONGEST_DEFERRAL:
                return
            yield from self._catch_up()
        else:
            yield from self._catch_up()
            yield from self._fed(packet, superfluous)

    def _catch_up(self) -> Iterator[Decoded]:
        while self.deferred:
            yield from self._fed(self.deferred.pop(0), superfluous=True)

    def _fed(self, packet: av.Packet, superfluous: bool) -> Iterator[Decoded]:
        clock = self.clock
        if self.skipping:
            self.codec.skip_frame = "NONREF" if superfluous else "DEFAULT"
        try:
            yield from self._decode(packet)
        except av.FFmpegError as error:
            if clock.waiting:
                clock.waiting.pop()
            if clock.counted and clock.last is not None:
                clock.last += clock.nominal
            yield f"a damaged packet ({cause(error)})"

    def drain(self) -> list[Decoded]:
        """The frames that it still holds. It can then begin again at any key frame."""
        frames = [*self._catch_up()]
        if not self.fed:
            return frames
        try:
            return [*frames, *self.codec.decode(None)]
        except av.FFmpegError as error:
            return [*frames, f"a damaged packet ({cause(error)})"]
        finally:
            self.fed = False
            self.codec.flush_buffers()

    def frames(self, packets: Iterable[av.Packet | str | None]) -> Iterator[Decoded]:
        for packet in self.own(packets):
            yield from [None] if packet is None else self.feed(packet)
        yield from self.drain()

    def alone(self, key: av.Packet) -> av.VideoFrame | None:
        """A key frame by itself, in a drained decoder and unknown to the clock. None if it is damaged."""
        if self.kind and not key.has_sidedata("new_extradata"):
            hide_metadata(key, self.name, self.extradata)
            if (frame := self.kind.decode(key)) is None or frame.width * frame.height == self.kind.pixels:
                return frame
        # New parameters may come only this once, and its own decoder must know them when it wakes.
        self.kind = None
        try:
            decoded: list[Decoded] = [*self._decode(key)]
        except av.FFmpegError:
            decoded = [""]
        first, *_ = *decoded, *self.drain(), ""
        return first if isinstance(first, av.VideoFrame) and not first.is_corrupt else None
