"""Decoding only key frames while nothing happens.

The packets from one look at a key frame to the next are a group. A group is decoded if the key frame at either end of
it stirs the evidence, or if its packets are unusually large. So the frames that are scored are the same ones as
without idling, and only fewer.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import av
import numpy as np

from scusum.readings import Verdict
from scusum.sources.preprocessing import ArrayPicture, Picture
from scusum.sources.recording import Look
from scusum.sources.video.decoder import Decoded, Decoder
from scusum.sources.video.key_frame_decoders import KeyFrameKind
from scusum.sources.video.picture import VideoPicture, orientation

# Key frames are looked at no more often than this. A longer group than that is decoded, since an alarm would wait.
SHORTEST_SECONDS, LONGEST_SECONDS = 1.5, 10.5
MOST_BYTES = 32 << 20
# Recordings are looked at this many key frames ahead, which the networks take as one batch.
LOOKS_AHEAD, BYTES_AHEAD = 64, 8 << 20
# What lingers may wait for a third key frame while they are this close, since it must stay ten seconds for an alarm.
PATIENT_SECONDS = 3.4
# A group is busy if its fullest half second exceeds, by this factor, all but this share of the latest groups'.
BUSY_FACTOR, BUSY_SHARE, BUSY_SECONDS = 1.5, 0.05, 0.5
LEAST_GROUPS, MOST_GROUPS = 4, 128


class Gate(Protocol):
    idle: bool
    """Whether the stream idles at present."""
    calm: bool
    """Whether its statistics are low enough for it to rest."""

    def stirs(self, look: Callable[[], Sequence[np.ndarray]]) -> list[Verdict]:
        """Whether each key frame that `look` decodes speaks for a change. It calls that once, in any thread."""

    def wanted(self, index: int, seconds: float) -> float:
        """Of so many quiet seconds from this observation on, the share that must be decoded all the same."""


class PacketActivity:
    """The size of the packets between key frames, which rises with motion and costs nothing to know."""

    def __init__(self) -> None:
        self.peaks: deque[float] = deque(maxlen=MOST_GROUPS)

    def is_unusual(self, sizes: Sequence[int], seconds: float) -> bool:
        if not sizes:
            return False
        width = min(max(round(len(sizes) * BUSY_SECONDS / max(seconds, 1e-3)), 1), len(sizes))
        sums = [0, *itertools.accumulate(sizes)]
        peak = max(later - earlier for earlier, later in zip(sums, sums[width:], strict=False)) / width
        usual = sorted(self.peaks)
        self.peaks.append(peak)
        return len(usual) >= LEAST_GROUPS and peak > BUSY_FACTOR * usual[-1 - int(BUSY_SHARE * len(usual))]


@dataclass
class Idling:
    """What idling needs of a stream, from one recording or connection to the next."""

    gate: Gate
    look: Callable[[Picture, Callable[[], Picture] | None], Look]
    index: Callable[[], int]
    """Of the next observation."""
    live: bool
    """A camera cannot be read again, so it keeps one more group, for the beginning of an alarm's clip."""
    final: bool = True
    """Whether no other recording follows, whose first key frame would show what the last group holds."""
    activity: PacketActivity = field(default_factory=PacketActivity)


class Skipped(NamedTuple):
    """A group, or the end of one, that was not decoded."""

    packets: list[av.Packet]
    look: Look
    """At its key frame."""


@dataclass
class _Group:
    start: float
    look: Look | None = None
    stirs: Verdict | None = None
    """None until it has been looked at."""
    packets: list[av.Packet] = field(default_factory=list)


_Marked = tuple[av.Packet | str | None, float, _Group | None]
"""A packet, a failure or a pause; its time; and the group that it begins, if any."""


def _decoded_again(kind: KeyFrameKind, key: av.Packet, upright: tuple[int, bool]) -> Picture:
    frame = kind.decode(key)
    return VideoPicture(frame, *upright) if frame else ArrayPicture(np.zeros((9, 16, 3), np.uint8))


class Idler:
    def __init__(self, decoder: Decoder, idling: Idling, on_picture: Callable[[], None]) -> None:
        self.decoder, self.idling, self.on_picture = decoder, idling, on_picture
        self.held: list[_Group] = []
        self.upright: tuple[int, bool] | None = None

    def _marked(self, packets: Iterable[av.Packet | str | None]) -> Iterator[_Marked]:
        decoder, clock, time, start = self.decoder, self.decoder.clock, 0.0, -np.inf
        for packet in packets:
            group = None
            if isinstance(packet, av.Packet):
                stamp = packet.dts if packet.pts is None else packet.pts
                time = time + clock.nominal if clock.counted or stamp is None else stamp * clock.tick
                if packet.is_keyframe and not 0 <= time - start < SHORTEST_SECONDS and decoder.begins_afresh(packet):
                    group = _Group(start := time)
            yield packet, time, group

    def _decoded(self, keys: Sequence[tuple[av.Packet, _Group]]) -> list[np.ndarray]:
        for key, group in keys:
            # A key frame that is damaged has its group decoded, which reports that.
            group.stirs = Verdict.STIRS
            if frame := self.decoder.alone(key):
                upright = self.upright = self.upright or orientation(frame)
                again = partial(_decoded_again, kind, key, upright) if (kind := self.decoder.kind) else None
                group.look = self.idling.look(VideoPicture(frame, *upright), again)
        return [group.look.pixels for _, group in keys if group.look]

    def _look(self, keys: Sequence[tuple[av.Packet, _Group]]) -> None:
        verdicts = self.idling.gate.stirs(partial(self._decoded, keys))
        for group, stirs in zip([group for _, group in keys if group.look], verdicts, strict=True):
            group.stirs = stirs

    def _wake(self) -> Iterator[Decoded]:
        held, self.held = self.held, []
        for packet in (packet for group in held for packet in group.packets):
            yield from self.decoder.feed(packet)

    def _rest(self, kept: int, now: float) -> Iterator[Decoded | Skipped]:
        """Pass over all but the last few groups, except as far as they are wanted."""
        yield from self.decoder.drain()
        while len(self.held) > kept:
            group = self.held.pop(0)
            assert group.look is not None
            # After a pause the reader has counted all that went before.
            yield None
            seconds, packets = (self.held[0].start if self.held else now) - group.start, group.packets
            if count := math.ceil(self.idling.gate.wanted(self.idling.index(), seconds) * len(packets)):
                # With B-frames, the first packets are not the first frames.
                count = len(packets) if self.decoder.codec.has_b_frames else count
                yield from self.decoder.frames(packets[:count])
            if packets[count:]:
                yield Skipped(packets[count:], group.look)

    def _at_key_frame(self, group: _Group, seconds: float, busy: bool) -> Iterator[Decoded | Skipped]:
        """`seconds` after the last."""
        lingers = group.stirs == Verdict.LINGERS
        if group.stirs == Verdict.STIRS or (lingers and seconds > PATIENT_SECONDS) or busy or not self.idling.gate.calm:
            yield from self._wake()
        else:
            yield from self._rest(2 if lingers else self.idling.live or group.stirs == Verdict.DOUBTFUL, group.start)
            self.held.append(group)

    def frames(self, packets: Iterable[av.Packet | str | None]) -> Iterator[Decoded | Skipped]:
        idling, marked = self.idling, self._marked(self.decoder.own(packets))
        ahead: deque[_Marked] = deque()
        sizes: list[int] = []
        start, time, weight = 0.0, 0.0, 0
        while entry := ahead.popleft() if ahead else next(marked, None):
            packet, time, group = entry
            if packet is None:
                yield None
                continue
            if isinstance(packet, str):
                yield from self._wake()
                yield from self.decoder.feed(packet)
                continue
            if group:
                if not idling.gate.idle:
                    group.stirs = Verdict.STIRS
                elif group.stirs is None:
                    yield from [*self.decoder.drain(), None]
                    self._look([(packet, group), *self._read_ahead(marked, ahead)])
                yield from self._at_key_frame(group, time - start, idling.activity.is_unusual(sizes, time - start))
                sizes, start, weight = [], time, 0
            weight += (size := packet.size)
            if (overdue := time - start > LONGEST_SECONDS) or weight > MOST_BYTES:
                yield from self._wake()
            if not (overdue or packet.is_keyframe):
                sizes.append(size)
            if self.held:
                self.held[-1].packets.append(packet)
                # Its key frame could be decoded, and the next one will show whether that lasts.
                self.on_picture()
            else:
                yield from self.decoder.feed(packet)
        busy = idling.activity.is_unusual(sizes, time - start)
        yield from self._wake() if idling.final or busy else self._rest(0, time)
        yield from self.decoder.drain()

    def _read_ahead(
        self,
        marked: Iterator[_Marked],
        ahead: deque[_Marked],
    ) -> list[tuple[av.Packet, _Group]]:
        """The further key frames among the packets that it puts into `ahead`."""
        keys, weight = [], 0
        for entry in () if self.idling.live else marked:
            ahead.append(entry)
            if isinstance(packet := entry[0], av.Packet):
                keys += [(packet, entry[2])] if entry[2] else []
                weight += packet.size
            if len(keys) == LOOKS_AHEAD - 1 or weight > BYTES_AHEAD:
                break
        return keys
