"""An MQTT broker, with what Home Assistant needs to show a binary sensor for each stream."""

import json
import re
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from scusum.errors import ScusumError
from scusum.notify.target import NotDeliveredError, Target
from scusum.notify.wording import sentence
from scusum.runs.events import Record
from scusum.runs.history import History
from scusum.runs.status import STALLED_SECONDS
from scusum.storage import fingerprint

TIMEOUT_SECONDS, KEEPALIVE_SECONDS = 5.0, 20


def topic_name(name: str) -> str:
    """A name that a topic or an entity's id can hold. Distinct names stay distinct."""
    plain = re.sub(r"[^A-Za-z0-9_-]+", "_", name)[:60]
    return name if plain == name else f"{plain}_{fingerprint(name)[:6]}"


class Broker(Target):
    service = "mqtt"

    def __init__(self, url: str, kinds: Sequence[str], pictures: bool, site: str) -> None:
        try:
            parts = urlsplit(url)
            secure, options = parts.scheme == "mqtts", parse_qs(parts.query, keep_blank_values=True)
            self.address = parts.hostname or "", parts.port or (8883 if secure else 1883)
        except ValueError:
            raise ScusumError("is not a valid URL. Write mqtt://user:${PASSWORD}@host:port/topic.") from None
        self.base = unquote(parts.path).strip("/") or f"scusum/{topic_name(site)}"
        self.discovery = options.pop("discovery", ["homeassistant"])[0]
        authority = options.pop("ca", [None])[0]
        if not self.address[0] or options or parts.fragment or re.search("[+#\0]", self.base + self.discovery):
            raise ScusumError("needs a host, a topic without + or #, and no options but discovery and ca.")
        self.title, self.kinds, self.pictures, self.site = (
            f"The MQTT broker at {self.address[0]}",
            kinds,
            pictures,
            site,
        )
        self.client = client = Client(CallbackAPIVersion.VERSION2)
        if parts.username:
            client.username_pw_set(unquote(parts.username), unquote(parts.password or ""))
        if secure:
            try:
                client.tls_set(authority)
            except OSError:
                raise ScusumError(
                    "the file that ca names is no certificate that can be read. Check its path."
                ) from None
        client.reconnect_delay_set(1, 15)
        client.on_connect, client.on_message = self._connected, lambda *_: self._announce()
        self.streams: Sequence[str] = ()
        self.history, self.lock, self.cause = History(), threading.RLock(), "no answer"
        self.ticked, self.closed, self.available = time.monotonic(), threading.Event(), False

    def _connect(self) -> None:
        self.client.connect_async(*self.address, KEEPALIVE_SECONDS)
        self.client.loop_start()

    def open(self, streams: Sequence[str], earlier: Sequence[Record]) -> None:
        self.streams, self.history = streams, History(earlier)
        self.client.will_set(f"{self.base}/availability", "offline", 1, retain=True)
        self._connect()
        threading.Thread(target=self._watch_the_loop, daemon=True).start()

    def _connected(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.cause = str(reason).lower() if reason.is_failure else "no answer"
        if not reason.is_failure and self.streams:
            if self.discovery:
                # Home Assistant says there when it has restarted.
                client.subscribe(f"{self.discovery}/status")
            self._announce()

    def _retain(self, topic: str, payload: Any) -> None:
        """What is lost with a connection is announced again with the next, so it need not queue."""
        self.client.publish(topic, payload if isinstance(payload, str) else json.dumps(payload), retain=True)

    def _announce(self) -> None:
        node = topic_name(self.base.replace("/", "_"))
        device = {"identifiers": [node], "name": f"scusum {self.site}", "sw_version": version("scusum")}
        for stream in self.streams:
            own, topic = topic_name(stream), f"{self.base}/{topic_name(stream)}"
            entity = {"name": stream, "unique_id": f"{node}_{own}", "device": device, "origin": {"name": "scusum"}}
            sensor = entity | {
                "device_class": "problem",
                "state_topic": f"{topic}/state",
                "json_attributes_topic": f"{topic}/attributes",
                "availability": [{"topic": f"{each}/availability"} for each in (self.base, topic)],
                "availability_mode": "all",
            }
            picture = entity | {"image_topic": f"{topic}/picture", "content_type": "image/jpeg"}
            if self.discovery:
                self._retain(f"{self.discovery}/binary_sensor/{node}/{own}/config", sensor)
                self._retain(f"{self.discovery}/image/{node}/{own}/config", picture if self.pictures else "")
            self._show(stream)
        self._show_availability(always=True)

    def _show(self, stream: str) -> None:
        with self.lock:
            topic, alarm = f"{self.base}/{topic_name(stream)}", self.history.standing.get(stream, {})
            shown = {key: alarm[key] for key in ("change", "seen", "where", "sensors", "wall_time") if key in alarm}
            self._retain(
                f"{topic}/attributes", shown | ({"change": alarm["corrected"]} if alarm.get("corrected") else {})
            )
            self._retain(f"{topic}/state", "ON" if alarm else "OFF")
            self._retain(f"{topic}/availability", "offline" if stream in self.history.offline else "online")

    def _show_availability(self, always: bool = False) -> None:
        with self.lock:
            available = time.monotonic() - self.ticked < STALLED_SECONDS and not self.closed.is_set()
            if always or available != self.available:
                self.available = available
                self._retain(f"{self.base}/availability", "online" if available else "offline")

    def _watch_the_loop(self) -> None:
        """The connection has a thread of its own, and would stay up beside a loop that is stuck."""
        while not self.closed.wait(STALLED_SECONDS / 10):
            self._show_availability()

    def tick(self) -> None:
        self.ticked = time.monotonic()

    def notice(self, event: Record) -> None:
        if event["event"] != "gap":
            with self.lock:
                self.history.add(event)
                self._show(event["stream"])

    def _deliver(self, topic: str, payload: str | bytes, retain: bool = False) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not self.client.is_connected() and time.monotonic() < deadline:
            time.sleep(0.02)
        with suppress(RuntimeError, ValueError):
            if self.client.is_connected():
                (message := self.client.publish(topic, payload, 1, retain)).wait_for_publish(TIMEOUT_SECONDS)
                if message.is_published():
                    return
        raise NotDeliveredError(self.cause)

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        topic = f"{self.base}/{topic_name(events[0]['stream'])}"
        if picture:
            self._deliver(f"{topic}/picture", picture.read_bytes(), retain=True)
        self._deliver(f"{topic}/event", json.dumps(events[0] | {"message": sentence(events[0])}))

    def send_test(self) -> None:
        self._connect()
        self._deliver(f"{self.base}/test", "This is a test of scusum's messages. Nothing has happened.")

    def close(self) -> None:
        self.closed.set()
        if self.streams and self.client.is_connected():
            with suppress(NotDeliveredError):
                self._deliver(f"{self.base}/availability", "offline", retain=True)
        self.client.disconnect()
