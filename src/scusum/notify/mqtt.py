"""An MQTT broker, with what Home Assistant needs to show a binary sensor for each stream."""

import json
import re
import secrets
import sys
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from paho.mqtt.client import Client, MQTTMessage, MQTTMessageInfo
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from scusum.errors import ScusumError
from scusum.notify.failures import NotDeliveredError
from scusum.notify.target import STREAM_ENDS, Target
from scusum.notify.wording import sentence
from scusum.runs.events import Record, describe_change, is_notified
from scusum.runs.history import History, told_name
from scusum.runs.status import STALLED_SECONDS
from scusum.sources.live.certificates import broker_tls, refusal_of_broker
from scusum.sources.live.own_topics import USUAL_BASE, topic_name
from scusum.storage import fingerprint

TIMEOUT_SECONDS, KEEPALIVE_SECONDS = 5.0, 20
_ATTRIBUTES = ("change", "seen", "where", "sensors", "box", "zones", "wall_time")


class Broker(Target):
    service = "mqtt"

    def __init__(self, url: str, kinds: Sequence[str], pictures: bool, site: str) -> None:
        try:
            parts = urlsplit(url)
            secure, options = parts.scheme == "mqtts", parse_qs(parts.query, keep_blank_values=True)
            self.address = parts.hostname or "", parts.port or (8883 if secure else 1883)
        except ValueError:
            raise ScusumError("is not a valid URL. Write mqtt://user:${PASSWORD}@host:port/topic.") from None
        self.base = unquote(parts.path).strip("/") or f"{USUAL_BASE}/{topic_name(site)}"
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
        self.checksum = fingerprint(self.address, self.base)[:4]
        self.login = (unquote(parts.username), unquote(parts.password or "")) if parts.username else None
        self.tls = broker_tls(authority) if secure else None
        self.client, self.opened = Client(CallbackAPIVersion.VERSION2), False
        self.streams, self.gone = dict[str, None](), set[str]()
        self.unconfirmed: dict[tuple[str, str], MQTTMessageInfo] = {}
        self.history, self.lock, self.cause = History(), threading.RLock(), "no answer"
        self.ticked, self.closed, self.available = time.monotonic(), threading.Event(), False

    def _connect(self, identity: str) -> None:
        # Under the same id a new connection ends the old one, whose last will then cannot come later.
        # Every broker takes an id of up to 23 letters and digits.
        self.client = client = Client(CallbackAPIVersion.VERSION2, f"scusum{identity[:16]}")
        if self.login:
            client.username_pw_set(*self.login)
        if self.tls:
            client.tls_set_context(self.tls)
        if self.opened:
            client.will_set(f"{self.base}/availability", "offline", 1, retain=True)
        client.reconnect_delay_set(1, 15)
        client.on_connect, client.on_connect_fail, client.on_message = self._connected, self._failed, self._heard
        client.connect_async(*self.address, KEEPALIVE_SECONDS)
        client.loop_start()

    def open(self, streams: Sequence[str], earlier: Sequence[Record], identity: str) -> None:
        for event in earlier:
            self._remember(event)
        self.streams = dict.fromkeys(streams)
        self.gone, self.opened = self.history.events.keys() - {"", *streams}, True
        self._connect(identity)
        threading.Thread(target=self._watch_the_loop, daemon=True).start()

    def streams_changed(self, streams: Sequence[str]) -> None:
        with self.lock:
            before, self.streams = self.streams, dict.fromkeys(streams)
            removed = before.keys() - self.streams.keys()
            self.gone = (self.gone | removed) - self.streams.keys()
            for stream in removed:
                self._forget(stream)
            if self.opened:
                self._announce([*removed, *(each for each in streams if each not in before)])

    def _failed(self, client: Client, data: Any) -> None:
        """Paho does not pass the error, but calls this while it handles it."""
        self.cause = refusal_of_broker(sys.exception()) or "no answer"

    def _connected(self, client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        self.cause = str(reason).lower() if reason.is_failure else "no answer"
        if not reason.is_failure and self.opened:
            if self.discovery:
                # Home Assistant says there when it has restarted.
                client.subscribe(f"{self.discovery}/status")
            self._announce_all()
            client.subscribe(f"{self.base}/availability")

    def _heard(self, client: Client, data: Any, message: MQTTMessage) -> None:
        if message.topic != f"{self.base}/availability":
            self._announce_all()
        elif message.payload == b"offline" and self.available:
            # The last will of an earlier run under another id, such as one in a container that has been replaced.
            self._show_availability(always=True)

    def _retain(self, topic: str, payload: Any) -> None:
        """What is lost with a connection is announced again with the next, so it need not queue."""
        self.client.publish(topic, payload if isinstance(payload, str) else json.dumps(payload), retain=True)

    def _announce_all(self) -> None:
        with self.lock:
            self._announce([*self.gone, *self.streams])
            self._show_availability(always=True)

    def _announce(self, streams: Sequence[str]) -> None:
        """An empty payload clears a retained topic, and removes an entity from Home Assistant."""
        node = topic_name(self.base.replace("/", "_"))
        device = {"identifiers": [node], "name": f"scusum {self.site}", "sw_version": version("scusum")}
        for stream in streams:
            own, topic, present = topic_name(stream), f"{self.base}/{topic_name(stream)}", stream in self.streams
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
                self._retain(f"{self.discovery}/binary_sensor/{node}/{own}/config", sensor if present else "")
                self._retain(
                    f"{self.discovery}/image/{node}/{own}/config", picture if present and self.pictures else ""
                )
            if present:
                self._show(stream)
            else:
                for leaf in ("attributes", "state", "availability", "picture"):
                    self._retain(f"{topic}/{leaf}", "")

    def _show(self, stream: str) -> None:
        with self.lock:
            topic, alarm = f"{self.base}/{topic_name(stream)}", self.history.standing.get(stream, {})
            shown = {key: alarm[key] for key in _ATTRIBUTES if key in alarm}
            if alarm:
                shown["change"] = told_name(alarm)
                shown["description"] = describe_change(shown)
            self._retain(f"{topic}/attributes", shown)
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

    def _forget(self, stream: str) -> None:
        self.history.standing.pop(stream, None)
        self.history.offline.pop(stream, None)

    def _remember(self, event: Record) -> None:
        if is_notified(event):
            self.history.add(event)
        if event["event"] in STREAM_ENDS:
            self._forget(event["stream"])

    def notice(self, event: Record) -> None:
        if event["event"] not in ("gap", "trouble", "routine"):
            with self.lock:
                # What a removed stream says last must not greet it if it is added again.
                if event["stream"] not in self.gone:
                    self._remember(event)
                if event["stream"] in self.streams:
                    self._show(event["stream"])

    def _await_connection(self) -> None:
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while not self.client.is_connected():
            if time.monotonic() > deadline:
                raise NotDeliveredError(self.cause)
            time.sleep(0.02)

    def _deliver(self, topic: str, payload: str, retain: bool = False) -> None:
        """Paho itself repeats a message until the broker confirms it, so a later attempt only waits for that."""
        if (topic, payload) not in self.unconfirmed:
            self._await_connection()
            message = self.unconfirmed[topic, payload] = self.client.publish(topic, payload, 1, retain)
            # It has kept the message even if the connection was lost just now.
            message.rc = MQTTErrorCode.MQTT_ERR_SUCCESS
        (message := self.unconfirmed[topic, payload]).wait_for_publish(TIMEOUT_SECONDS)
        if not message.is_published():
            raise NotDeliveredError(self.cause)
        self.unconfirmed.pop((topic, payload), None)

    def send(self, events: Sequence[Record], picture: Path | None) -> None:
        stream, payload = events[0]["stream"], json.dumps(events[0] | {"message": sentence(events[0])})
        topic = f"{self.base}/{topic_name(stream)}" if stream else self.base
        if picture and (f"{topic}/event", payload) not in self.unconfirmed:
            self._await_connection()
            content = picture.read_bytes()
            with self.lock:
                # Sent once only: a broker hangs up on a packet that is too large, and would on each repeat of it.
                if stream in self.streams:
                    self.client.publish(f"{topic}/picture", content, retain=True)
        self._deliver(f"{topic}/event", payload)

    def send_test(self) -> None:
        self._connect(secrets.token_hex(8))
        self._deliver(f"{self.base}/test", "This is a test of scusum's messages. Nothing has happened.")

    def close(self) -> None:
        with self.lock:
            self.closed.set()
            self.available = False
        if self.opened and self.client.is_connected():
            with suppress(NotDeliveredError):
                self._deliver(f"{self.base}/availability", "offline", retain=True)
        self.client.disconnect()
