"""Cameras that are read as they run: RTSP, HTTP and webcams."""

import sys
import threading
import time
from collections.abc import Iterator
from pathlib import Path

import av
from av.container import InputContainer

from scusum.errors import redact
from scusum.sources.address import expand, webcam_of
from scusum.sources.recording import Recording
from scusum.sources.stream import Item, Notice, Observation, StreamReader
from scusum.sources.video import cause, decode

FIRST_RETRY, LONGEST_RETRY = 0.5, 15.0


def connect(template: str, timeout: float) -> InputContainer:
    address = expand(template)
    if (device := webcam_of(address)) is None:
        # Over UDP, lost packets would smear the picture; the whitelist keeps a playlist from naming local files.
        options = {"rtsp_transport": "tcp", "protocol_whitelist": "rtsp,rtsps,rtp,udp,tcp,tls,http,https,crypto"}
        options["analyzeduration"] = "1000000"
        return av.open(address, "r", container_options=options, timeout=(timeout, timeout), metadata_errors="ignore")
    driver, device = {"darwin": ("avfoundation", device), "win32": ("dshow", f"video={device}")}.get(
        sys.platform, ("v4l2", f"/dev/video{device}" if device.isdigit() else device)
    )
    return av.open(device, "r", format=driver, timeout=(timeout, timeout))


class Camera:
    """Iterates for ever, through outages; only a URL that serves a finite file comes to an end."""

    def __init__(
        self, template: str, rate: float | None, reader: StreamReader, timeout: float, stop: threading.Event
    ) -> None:
        self.template, self.rate, self.reader, self.timeout, self.stop = template, rate, reader, timeout, stop
        self.name = redact(template)
        self.finite = False

    def __iter__(self) -> Iterator[Item]:
        reader, online, retry = self.reader, None, FIRST_RETRY
        epoch = time.monotonic() - reader.time
        while not self.stop.is_set():
            reason, read_any = "the connection ended", False
            try:
                with connect(self.template, self.timeout) as container:
                    self.finite = bool(container.duration) and container.format.name not in ("rtsp", "hls")
                    if not self.finite:
                        reader.time = max(reader.time, time.monotonic() - epoch)
                    reader.history.clear()
                    # Multipart JPEG has no timestamps, so its frames are timed as they arrive.
                    by_arrival = container.format.name == "mpjpeg" and self.rate is None
                    recording = Recording("video", (Path(),), rate=self.rate)
                    for item in reader.observe(decode(container, recording, reader.sampler, self.name, by_arrival)):
                        if self.stop.is_set():
                            return
                        if isinstance(item, Observation):
                            if online is False:
                                yield Notice("online", item.index, item.time, "frames arrive again", self.name)
                            online, read_any, retry = True, True, FIRST_RETRY
                        elif not self.finite and (not read_any or item.reason.startswith("reading failed")):
                            # Joining between key frames is no damage, and an outage is reported once, below.
                            reason = item.reason
                            continue
                        yield item
                    if self.finite:
                        return
            except (av.FFmpegError, OSError, ValueError) as error:
                reason = f"cannot connect ({cause(error)})"
            if online is not False:
                online = False
                reason = reason.replace("Immediate exit requested", f"no answer in {self.timeout:g} s")
                yield Notice("offline", reader.index, round(reader.time, 6), reason, self.name)
            self.stop.wait(retry)
            retry = min(2 * retry, LONGEST_RETRY)
