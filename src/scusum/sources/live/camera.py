"""Cameras that are read as they run: RTSP, HTTP and webcams."""

import math
import sys
import threading
import time
from collections.abc import Generator, Iterator
from dataclasses import replace
from pathlib import Path

import av
from av.container import InputContainer

from scusum.errors import redact
from scusum.sources.live.address import expand, webcam_of
from scusum.sources.live.certificates import Verification
from scusum.sources.live.connection import Connection, Serving
from scusum.sources.live.network import open_url
from scusum.sources.live.pacing import Pace
from scusum.sources.live.webcam import open_webcam
from scusum.sources.observations import Item, NewReason, Notice, Observation
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording
from scusum.sources.video.decoding import decode
from scusum.sources.video.tracks import cause

FIRST_RETRY, LONGEST_RETRY = 0.5, 15.0
# Once the outage is reported, a new connection may wait this long for a key frame, which some cameras send rarely.
KEY_FRAME_SECONDS = 60.0
SNAPSHOTS_A_SECOND = 5.0


def connect(
    address: str, rate: float | None, timeout: float, hardware: str | None = None, verify: Verification = False
) -> InputContainer:
    if (device := webcam_of(address)) is not None:
        return open_webcam(device, sys.platform, rate, timeout)
    return open_url(address, verify, timeout, hardware)


class Camera:
    """Iterates for ever, through outages; only a URL that serves a finite file comes to an end."""

    def __init__(
        self,
        template: str,
        rate: float | None,
        reader: StreamReader,
        timeout: float,
        stop: threading.Event,
        verify: Verification = False,
    ) -> None:
        self.template, self.rate, self.reader, self.timeout, self.stop = template, rate, reader, timeout, stop
        self.name, self.verify = redact(template), verify
        self.finite, self.pace = False, Pace()
        self.timed = False
        """Whether it now sends live video with timestamps, as idling needs."""
        self._outage: str | None = None
        """Its latest reason, while one lasts."""
        self._was_live, self._retry = False, FIRST_RETRY
        self._epoch = 0.0

    def __iter__(self) -> Iterator[Item]:
        reader = self.reader
        self._epoch = time.monotonic() - reader.time
        reader.frames.clear()
        while not self.stop.is_set():
            try:
                outage = yield from self._visit()
            except (av.FFmpegError, OSError, ValueError) as error:
                outage = f"cannot connect ({cause(error)})"
            if self.finite or self.stop.is_set():
                return
            if outage is None:
                self.stop.wait(self._until_next_snapshot())
                continue
            # Motion is not measured across an outage.
            reader.frames.clear()
            if outage != self._outage:
                kind, self._outage = NewReason if self._outage else Notice, outage
                yield kind("offline", reader.index, round(reader.time, 6), self._plain(outage), self.name)
            self.stop.wait(self._retry)
            self._retry = min(2 * self._retry, LONGEST_RETRY)

    def _plain(self, reason: str) -> str:
        return reason.replace("Immediate exit requested", f"no answer in {self.timeout:g} s")

    def _until_next_snapshot(self) -> float:
        """Requests start with the sampler's slots, so that each slot gets one picture."""
        fps, now = self.reader.sampler.fps or self.rate or SNAPSHOTS_A_SECOND, self.reader.time
        self._epoch = min(self._epoch, time.monotonic() - now)
        return max(0.0, self._epoch + (math.floor(now * fps) + 1) / fps - time.monotonic())

    def _visit(self) -> Generator[Item, None, str | None]:
        """One connection's items. Returns why the camera is lost, or None after a snapshot."""
        address = expand(self.template)
        first_timeout = max(self.timeout, KEY_FRAME_SECONDS) if self._outage else self.timeout
        container = connect(address, self.rate, self.timeout, self.reader.decoding.hardware, self.verify)
        with Connection(container, self.timeout, first_timeout, self.stop, self.pace) as link:
            serving = "stream" if webcam_of(address) else link.serving()
            if serving == "file" and self._was_live:
                # Such as a playlist that was closed when its camera died. Ending here would pass for success.
                return "it now serves a finished recording"
            self.finite = link.patient = serving == "file"
            self.timed = serving == "stream" and not link.untimed
            if not self.finite:
                self.reader.time = max(self.reader.time, time.monotonic() - self._epoch)
            return (yield from self._read(link, serving))

    def _read(self, link: Connection, serving: Serving) -> Generator[Item, None, str | None]:
        reader, read_any, failure = self.reader, False, None
        by_arrival = serving == "snapshot" or (serving == "stream" and link.untimed and self.rate is None)
        recording = Recording("video", (Path(),), rate=self.rate)

        def packets() -> Iterator[av.Packet | str | None]:
            # Noted here, since the reader merges a failure into any damage just before it.
            nonlocal failure
            for packet in link.packets:
                failure = failure if packet is None else packet if isinstance(packet, str) else None
                yield packet

        # A webcam's frames are mostly raw, and no GPU is asked to decode them.
        hardware = None if webcam_of(expand(self.template)) else reader.decoding.hardware
        decoding = replace(reader.decoding, hardware=hardware, in_runs=not link.untimed)
        frames = decode(
            link.container,
            recording,
            reader.sampler,
            self.name,
            by_arrival,
            decoding,
            packets=packets(),
            on_picture=link.saw_picture,
        )
        undecodable = None
        for item in reader.observe(frames):
            if self.stop.is_set():
                break
            if isinstance(item, Observation):
                if self._outage:
                    yield Notice("online", item.index, item.time, "frames arrive again", self.name)
                read_any, self._outage, self._was_live, self._retry = True, None, not self.finite, FIRST_RETRY
                yield item
            elif self.finite or (read_any and item.reason != failure):
                yield replace(item, reason=self._plain(item.reason))
            elif not read_any:
                # Joining between key frames is no damage, and an outage is reported once, by the caller.
                undecodable = item.reason
        lost = failure or (None if read_any else undecodable)
        return lost if serving == "snapshot" else lost or "the connection ended"
