"""Posting events to a URL from a thread, so that a slow receiver never delays detection."""

import base64
import http.client
import json
import queue
import threading
import urllib.request
from collections.abc import Callable
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit

from scusum.errors import ScusumError
from scusum.runs.events import Record
from scusum.runs.listener import Listener
from scusum.sources.live.address import expand

TIMEOUT_SECONDS = 5.0
RETRY_WAITS = (0.5, 1, 2, 4, 8, 16, 30)
CLOSING_SECONDS = 10.0


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following one would turn the POST into a GET and hand the credentials to another host."""

    def redirect_request(self, *_: object) -> None:
        return None


class Webhook(Listener):
    def __init__(self, template: str, warn: Callable[[str], None]) -> None:
        try:
            parts = urlsplit(expand(template, ("http", "https")))
        except (ScusumError, ValueError) as error:
            problem = error if isinstance(error, ScusumError) else "is not a valid URL. Check its host and port."
            raise ScusumError(f"webhook: {problem}") from None
        credentials, _, host = parts.netloc.rpartition("@")
        # Only the host is ever shown: a webhook's secret is often its path.
        self.url, self.host, self.warn = parts._replace(netloc=host).geturl(), host, warn
        self.headers = {"Content-Type": "application/json"}
        if credentials:
            self.headers["Authorization"] = f"Basic {base64.b64encode(unquote(credentials).encode()).decode()}"
        self.queue: queue.SimpleQueue[Record | None] = queue.SimpleQueue()
        self.abandoned = threading.Event()
        self.thread = threading.Thread(target=self._deliver, daemon=True)
        self.thread.start()

    def event(self, event: Record) -> None:
        if event["event"] == "alarm":
            self.queue.put(event)

    def _post(self, event: Record) -> str | None:
        """Why it failed, if it did."""
        failure = None
        for wait in (0, *RETRY_WAITS):
            if self.abandoned.wait(wait):
                return None
            try:
                request = urllib.request.Request(self.url, json.dumps(event).encode(), self.headers)
                with urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT_SECONDS):
                    return None
            except HTTPError as error:
                failure = f"HTTP {error.code}"
                if error.code < 500 and error.code not in (408, 429):
                    break
            except (OSError, ValueError, http.client.HTTPException):
                failure = "no answer"
        return failure

    def _deliver(self) -> None:
        while (event := self.queue.get()) is not None:
            if failure := self._post(event):
                self.warn(f"The webhook at {self.host} did not take an alarm ({failure}). It is in events.jsonl.")

    def close(self) -> None:
        self.queue.put(None)
        self.thread.join(CLOSING_SECONDS)
        if self.thread.is_alive():
            self.abandoned.set()
            self.warn(f"The webhook at {self.host} has not taken every alarm. They are all in events.jsonl.")
