"""Posting each alarm to a URL, as the JSON of its line in events.jsonl."""

import base64
import http.client
import json
import urllib.request
from collections.abc import Sequence
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import unquote, urlsplit

from scusum.errors import ScusumError
from scusum.notify.failures import Failure, from_exception, from_status
from scusum.notify.target import TIMEOUT_SECONDS, Target
from scusum.runs.events import Record
from scusum.sources.live.address import with_variables


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """Following one would turn the POST into a GET and hand the credentials to another host."""

    def redirect_request(self, *_: object) -> None:
        return None


class Webhook(Target):
    service, kinds = "webhook", ("alarm",)

    def __init__(self, template: str) -> None:
        try:
            parts = urlsplit(with_variables(template))
        except ValueError:
            raise ScusumError("is not a valid URL. Check its host and port.") from None
        if parts.scheme not in ("http", "https") or not parts.netloc:
            raise ScusumError("must start with http:// or https://. Other kinds of URL belong under notify.")
        credentials, _, host = parts.netloc.rpartition("@")
        # Only the host is ever shown: a webhook's secret is often its path.
        self.url, self.title = parts._replace(netloc=host).geturl(), f"The webhook at {host}"
        self.headers = {"Content-Type": "application/json"}
        if credentials:
            self.headers["Authorization"] = f"Basic {base64.b64encode(unquote(credentials).encode()).decode()}"

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        try:
            request = urllib.request.Request(self.url, json.dumps(events[0]).encode(), self.headers)
            urllib.request.build_opener(_NoRedirects).open(request, timeout=TIMEOUT_SECONDS).close()
        except HTTPError as error:
            raise from_status(error.code, client_error=Failure.FINAL) from None
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise from_exception(error) from None

    def send_test(self) -> None:
        self.send([{"event": "test", "stream": "test", "index": 0, "time": 0.0}], None)
