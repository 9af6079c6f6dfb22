"""A run's outbox, which is made anew whenever the site file names other targets."""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

from scusum.dates import Date
from scusum.notify.outbox import Outbox
from scusum.notify.targets import targets_of
from scusum.runs.events import Record, read_events
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.site.schema import Site

# The loop waits this long for the earlier targets. Those that stay are sent the rest by the new outbox.
HANDING_OVER_SECONDS = 1.0


class Notifier(Listener):
    def __init__(self, folder: Path, warn: Callable[[str], None]) -> None:
        self.folder, self.warn = folder, warn
        self.settings: object = None, []
        self.outbox: Outbox | None = None

    def site_changed(self, site: Site, pictured: Mapping[str, bool]) -> None:
        if (settings := (site.webhook, site.notify)) != self.settings:
            if self.outbox:
                self.outbox.close(HANDING_OVER_SECONDS)
            self.settings, self.outbox = settings, Outbox(targets_of(site), self.folder, pictured, self.warn)
            self.outbox.begin(read_events(self.folder))
        elif self.outbox and self.outbox.streams != pictured:
            self.outbox.streams_changed(pictured)

    def event(self, event: Record) -> None:
        if self.outbox:
            self.outbox.event(event)

    def warning(self, text: str) -> None:
        if self.outbox:
            self.outbox.send_now(
                {
                    "event": "trouble",
                    "stream": "",
                    "index": 0,
                    "time": 0.0,
                    "reason": text,
                    "wall_time": Date(time.time(), True).iso(),
                }
            )

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        if self.outbox:
            self.outbox.progress(streams)

    def close(self) -> None:
        if self.outbox:
            self.outbox.close()
