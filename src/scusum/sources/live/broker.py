"""Listening to an MQTT broker, through its restarts."""

import re
import secrets
import ssl
import threading
import time
from collections.abc import Generator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

from scusum.errors import ScusumError
from scusum.sources.live.address import BROKER_SCHEMES, expand
from scusum.sources.live.camera import FIRST_RETRY, LONGEST_RETRY
from scusum.sources.live.certificates import broker_tls, refusal_of_broker

KEEPALIVE_SECONDS, TICK_SECONDS = 20, 0.1
_FILTER = re.compile(r"((\+|[^/+#\0]*)/)*(#|\+|[^/+#\0]*)")


@dataclass(frozen=True)
class BrokerAddress:
    host: str
    port: int
    filters: tuple[str, ...]
    login: tuple[str, str] | None = field(repr=False)
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, template: str) -> "BrokerAddress":
        """Unlike in other URLs, # and + stand for themselves."""
        scheme, _, rest = expand(template, BROKER_SCHEMES).partition("://")
        authority, _, path = rest.partition("/")
        credentials, _, place = authority.rpartition("@")
        topic, _, query = path.partition("?")
        options = [
            (key, unquote(value)) for key, _, value in (each.partition("=") for each in query.split("&") if each)
        ]
        filters = unquote(topic) or "#", *(value for key, value in options if key == "topic")
        if "@" in path:
            raise ScusumError(
                "has an at sign after a slash. Write a password's slash as %2F, or a topic's sign as %40."
            )
        try:
            parts = urlsplit(f"//{place}")
            host, port = parts.hostname, parts.port or (8883 if scheme == "mqtts" else 1883)
        except ValueError:
            host = None
        if not host or re.search("[?#]", place):
            raise ScusumError("its URL has no valid host and port. Write it like mqtt://host:1883/plant/#.")
        if not all(each and _FILTER.fullmatch(each) for each in filters):
            raise ScusumError("in its topic, + must be a whole level and # the whole last one, as in plant/+/flow/#.")
        if any(key != "topic" and (key, scheme) != ("ca", "mqtts") for key, _ in options):
            raise ScusumError("its URL may have no options but topic and, after mqtts://, ca. Remove the others.")
        user, _, password = credentials.partition(":")
        tls = broker_tls(dict(options).get("ca")) if scheme == "mqtts" else None
        return cls(host, port, filters, (unquote(user), unquote(password)) if user else None, tls)

    @property
    def roots(self) -> list[str]:
        """What each filter has before its first wildcard."""
        return [re.split("[+#]", each)[0].rstrip("/") for each in self.filters]


class Message(NamedTuple):
    time: float
    """Of its arrival, in seconds since 1970."""
    topic: str
    payload: bytes
    retained: bool
    """Whether the broker had kept it, from who knows when."""


class Lost(NamedTuple):
    reason: str


Heard = Message | Lost | None
"""None is a moment in which a subscription stood and nothing came."""


def _connection(address: BrokerAddress, timeout: float, stop: threading.Event) -> Generator[Message | None, None, str]:
    """Gives why it ended. It reads only as fast as it is asked, so nothing piles up here."""
    from paho.mqtt.client import Client, MQTTMessage
    from paho.mqtt.enums import CallbackAPIVersion

    client = Client(CallbackAPIVersion.VERSION2, f"scusum{secrets.token_hex(8)}", reconnect_on_failure=False)
    arrived, refusals, subscribed = list[Message](), list[str](), threading.Event()

    def on_connect(client: Client, data: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            refusals.append(f"the broker refuses the login ({str(reason).lower()})")
        else:
            client.subscribe([(each, 0) for each in address.filters])

    def on_subscribe(client: Client, data: Any, number: int, reasons: Any, properties: Any) -> None:
        refused = (each for each, reason in zip(address.filters, reasons, strict=False) if reason.is_failure)
        refusals.extend(f"the broker refuses a subscription to {each}" for each in refused)
        subscribed.set()

    def on_message(client: Client, data: Any, message: MQTTMessage) -> None:
        with suppress(UnicodeDecodeError):
            arrived.append(Message(time.time(), message.topic, bytes(message.payload), message.retain))

    client.on_connect, client.on_subscribe, client.on_message = on_connect, on_subscribe, on_message
    if address.login:
        client.username_pw_set(*address.login)
    if address.tls:
        client.tls_set_context(address.tls)
    client.connect_timeout, deadline = timeout, time.monotonic() + timeout
    try:
        client.connect(address.host, address.port, KEEPALIVE_SECONDS)
        while not (stop.is_set() or client.loop(TICK_SECONDS) or refusals):
            if subscribed.is_set():
                yield from arrived if arrived else (None,)
                arrived.clear()
            elif time.monotonic() > deadline:
                return f"cannot connect (no answer in {timeout:g} s)"
    except (OSError, ValueError) as error:
        return f"cannot connect ({refusal_of_broker(error) or getattr(error, 'strerror', None) or error})"
    finally:
        with suppress(OSError):
            client.disconnect()
    if refusals or subscribed.is_set():
        return next(iter(refusals), "the connection ended")
    return "cannot connect (it hangs up, as a broker does that wants mqtts://)"


def listen(address: BrokerAddress, timeout: float, stop: threading.Event) -> Generator[Heard, None, None]:
    """Until the `stop`. Each connection subscribes anew, and each that fails gives a Lost."""
    retry = FIRST_RETRY
    while not stop.is_set():
        began = time.monotonic()
        reason = yield from _connection(address, timeout, stop)
        if not stop.is_set():
            yield Lost(reason)
        retry = FIRST_RETRY if time.monotonic() - began > LONGEST_RETRY + timeout else retry
        stop.wait(retry)
        retry = min(2 * retry, LONGEST_RETRY)
