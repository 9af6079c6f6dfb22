"""One open connection to a camera: what it serves, and its packets under a deadline on decoded pictures."""

import contextlib
import errno
import itertools
import os
import queue
import threading
import time
from collections.abc import Iterator
from typing import Literal, Self

import av
from av.container import InputContainer

from scusum.sources.live.pacing import Lag, Naps, Pace
from scusum.sources.video.tracks import cause, read_packets, video_track

Serving = Literal["stream", "file", "snapshot"]
_FRAGMENT_BRANDS = ("iso5", "iso6", "dash", "msdh", "cmfc")
_GLANCE_SECONDS = 0.1
# Gathering packets for less than this would delay alarms and save nothing.
_LEAST_GATHERING_SECONDS = 0.2
# Packets that are not read wait in the network, so a reader that falls behind would watch the past without a word.
MOST_LAG_SECONDS = 30.0
# How FFmpeg reports the end of an HTTP body that is neither sized nor in chunks.
_HUNG_UP = f"reading failed ({os.strerror(errno.EIO)})"


def _is_whole(container: InputContainer, track: av.VideoStream) -> bool:
    """A duration alone does not tell: live MP4 and FLV have that of their first part, and a whole ts may have none."""
    name = container.format.name
    if name in ("rtsp", "sdp", "mpjpeg"):
        return False
    if name in ("hls", "dash"):
        # The size is only the playlist's, and only a closed playlist has a duration.
        return bool(container.duration)
    if (container.size or 0) > 0:
        return True
    # The server stated no length, but a header can.
    if name.startswith("mov"):
        brands = container.metadata.get("major_brand", "") + container.metadata.get("compatible_brands", "")
        return track.frames > 0 and not any(brand in brands for brand in _FRAGMENT_BRANDS)
    return name.startswith("matroska") and bool(container.duration)


class Connection:
    """Reads in a thread that owns the container.

    FFmpeg's own time-out restarts with a packet of any track, and webcam drivers ignore it, so the one who waits for
    pictures must not be the one who reads.
    """

    def __init__(
        self, container: InputContainer, timeout: float, first_timeout: float, stop: threading.Event, pace: Pace
    ) -> None:
        self.container, self.timeout, self.stop, self.pace = container, timeout, stop, pace
        self.track = video_track(container)
        self.whole = self.track is not None and _is_whole(container, self.track)
        name = container.format.name
        self.untimed = name in ("mpjpeg", "mjpeg", "image2") or name.endswith("_pipe")
        """Whether these are bare pictures, with no timestamps."""
        self.patience, self.waiting_since = first_timeout, time.monotonic()
        self.patient = False
        """Set for a file, whose stretches without pictures are gaps and no outage."""
        self.arrived: queue.Queue[list[av.Packet | str] | None] = queue.Queue(8)
        self.released = threading.Event()
        self.packets = self._take()
        self.thread = threading.Thread(target=self._read, daemon=True)

    @property
    def gathering(self) -> float:
        wanted = self.pace.gathering
        return 0.0 if self.untimed or wanted < _LEAST_GATHERING_SECONDS else min(wanted, self.timeout / 4)

    def __enter__(self) -> Self:
        self.thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.released.set()
        # A thread that is stuck in FFmpeg is left to close the container when it comes out.
        self.thread.join(1.0)

    def serving(self) -> Serving:
        """Call once, before reading. A snapshot differs from a run of pictures only by ending after the first."""
        if self.untimed:
            first = list(itertools.islice(self.packets, 2))
            if first and not isinstance(first[0], str) and first[1:] in ([], [_HUNG_UP]):
                self.packets = iter(first[:1])
                return "snapshot"
            self.packets = itertools.chain(first, self.packets)
        return "file" if self.whole else "stream"

    def saw_picture(self) -> None:
        self.patience, self.waiting_since = self.timeout, time.monotonic()

    def _take(self) -> Iterator[av.Packet | str | None]:
        """With None wherever the next may have to be waited for."""
        lag = Lag()
        while not self.stop.is_set():
            if not self.patient and time.monotonic() - self.waiting_since > self.patience:
                yield f"reading failed (no picture for {self.patience:g} s)"
                return
            awaited = self.arrived.empty()
            try:
                packets = self.arrived.get(timeout=_GLANCE_SECONDS + self.gathering)
            except queue.Empty:
                continue
            if packets is None:
                return
            self.pace.lag = lag.after(packets[-1], time.monotonic(), awaited) if packets and not self.patient else 0.0
            if self.pace.lag > MOST_LAG_SECONDS:
                yield f"this machine fell {MOST_LAG_SECONDS:g} s behind; watch fewer or smaller cameras on it"
                return
            yield from packets
            if not self.untimed:
                yield None

    def _hand_over(self, packets: list[av.Packet | str] | None) -> None:
        while not self.released.is_set():
            with contextlib.suppress(queue.Full):
                self.arrived.put(packets, timeout=_GLANCE_SECONDS + self.gathering)
                return

    def _read(self) -> None:
        gathered, handed_at = list[av.Packet | str](), 0.0
        naps, asked = Naps(), time.monotonic()
        try:
            # Every track is read, so that the loop comes round while only sound arrives.
            for packet in read_packets(self.container):
                if self.released.is_set():
                    break
                if isinstance(packet, str) or (packet is not None and (self.whole or packet.stream is self.track)):
                    gathered.append(packet)
                    now, gathering = time.monotonic(), self.gathering
                    wakeful = self.whole or not gathering
                    nap = 0.0 if isinstance(packet, str) or wakeful else naps.after(packet, now, now - asked, gathering)
                    if isinstance(packet, str) or packet.is_keyframe or now + nap >= handed_at + gathering:
                        self._hand_over(gathered)
                        gathered, handed_at = [], now
                    if nap:
                        time.sleep(nap)
                asked = time.monotonic()
        except Exception as error:
            gathered.append(f"reading failed ({cause(error)})")
        self._hand_over(gathered)
        self._hand_over(None)
        # The decoder uses the track until then.
        self.released.wait()
        with contextlib.suppress(av.FFmpegError):
            self.container.close()
