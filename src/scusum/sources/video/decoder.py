"""From one track's packets to its frames."""

from collections.abc import Iterable, Iterator

import av

from scusum.sources.preprocessing import MOST_PIXELS
from scusum.sources.recording import TIME_TOLERANCE, FramePicker
from scusum.sources.video.clock import VideoClock
from scusum.sources.video.nal_units import hide_metadata, is_h264_idr
from scusum.sources.video.tracks import cause

Decoded = av.VideoFrame | str
"""A frame, or the cause of a failure."""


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
    def __init__(self, stream: av.VideoStream, clock: VideoClock, sampler: FramePicker, start: float) -> None:
        self.stream, self.codec, self.clock, self.sampler, self.start = (
            stream,
            stream.codec_context,
            clock,
            sampler,
            start,
        )
        self.extradata, self.name = self.codec.extradata, self.codec.name
        self.hiding: bool | None = None
        self.skipping = clock.stamped and sampler.fps is not None and sampler.fps * clock.nominal < 0.75
        self.skipping &= self.name in ("h264", "hevc")
        self.fed = False

    def own(self, packets: Iterable[av.Packet | str | None]) -> Iterator[av.Packet | str]:
        """This track's packets, and the failures between them."""
        for packet in packets:
            if isinstance(packet, str) or (packet is not None and packet.stream is self.stream):
                yield packet
            elif packet is not None and packet.stream.type == "audio":
                self.clock.note_sound(packet)

    def _decode(self, packet: av.Packet) -> list[av.VideoFrame]:
        if self.hiding is None:
            self.hiding = _set_strictness(self.codec, packet)
        if self.hiding:
            hide_metadata(packet, self.name, self.extradata)
        self.fed = True
        return self.codec.decode(packet)

    def feed(self, packet: av.Packet | str) -> Iterator[Decoded]:
        clock = self.clock
        if isinstance(packet, str):
            yield packet
            return
        if self.skipping:
            self.codec.skip_frame = "NONREF" if _superfluous(clock, self.sampler, packet.pts, self.start) else "DEFAULT"
        clock.note(packet)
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
        if not self.fed:
            return []
        try:
            return [*self.codec.decode(None)]
        except av.FFmpegError as error:
            return [f"a damaged packet ({cause(error)})"]
        finally:
            self.fed = False
            self.codec.flush_buffers()

    def frames(self, packets: Iterable[av.Packet | str | None]) -> Iterator[Decoded]:
        for packet in self.own(packets):
            yield from self.feed(packet)
        yield from self.drain()

    def alone(self, key: av.Packet) -> av.VideoFrame | None:
        """A key frame by itself, in a drained decoder and unknown to the clock. None if it is damaged."""
        try:
            decoded: list[Decoded] = [*self._decode(key)]
        except av.FFmpegError:
            decoded = [""]
        first, *_ = *decoded, *self.drain(), ""
        return None if isinstance(first, str) or first.is_corrupt else first
