"""Servers on loopback for the product to talk to."""

import contextlib
import http.server
import itertools
import json
import os
import shutil
import socket
import subprocess
import threading

import pytest
from paho.mqtt.client import CallbackAPIVersion, Client
from sessions import wait_until

MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin:/usr/local/sbin")
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
needs_mosquitto = pytest.mark.skipif(MOSQUITTO is None, reason="needs the Mosquitto broker; .ci/run installs it")
needs_chromium = pytest.mark.skipif(CHROMIUM is None, reason="needs Chromium on the PATH; .ci/run installs it")


# Below the ports that the system hands out, since any other socket could get one of those before our server does.
# Each process has a range of its own.
_PORTS = itertools.cycle(range(first := 10_000 + 200 * (os.getpid() % 100), first + 200))


def free_port():
    for port in itertools.islice(_PORTS, 200):
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise OSError("no port is free")


@contextlib.contextmanager
def http_server(respond):
    handler = type(
        "Handler",
        (http.server.BaseHTTPRequestHandler,),
        {"do_GET": respond, "do_POST": respond, "log_message": lambda *_: None},
    )
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


class Receiver:
    """For `http_server`. It keeps the JSON that it takes, and answers with `status`, which may depend on the body."""

    def __init__(self, status=200):
        self.status, self.taken, self.refused = status, [], 0

    def respond(self):
        def respond(request):
            body = json.loads(request.rfile.read(int(request.headers["Content-Length"])))
            status = self.status(body) if callable(self.status) else self.status
            self.taken += [(request.path, body)] * (status == 200)
            self.refused += status != 200
            request.send_response(status)
            request.send_header("Content-Length", 0)
            request.end_headers()

        return respond

    def at(self, path):
        return [body for own, body in self.taken if own.startswith(path)]


class Topics(dict):
    """The latest message of every topic, as a subscriber has it. `log` has them all."""

    def __init__(self):
        self.log = []

    def add(self, message):
        self.log.append((message.topic, message.payload))
        self[message.topic] = message.payload

    def all_of(self, topic):
        return [payload for own, payload in self.log if own == topic]


@contextlib.contextmanager
def subscriber(port, broker=None):
    client, latest, subscribed = Client(CallbackAPIVersion.VERSION2), Topics(), threading.Event()
    client.on_connect = lambda *_: client.subscribe("#")
    client.on_subscribe = lambda *_: subscribed.set()
    client.on_message = lambda _, __, message: latest.add(message)
    latest.publish = client.publish

    def connected():
        with contextlib.suppress(OSError):
            return not client.connect("127.0.0.1", port)

    try:
        wait_until(connected, broker)
        client.loop_start()
        wait_until(subscribed.is_set, broker)
        yield latest
    finally:
        client.disconnect()


@contextlib.contextmanager
def mosquitto(folder, port, settings=""):
    """Gives the `Topics` of a subscriber."""
    (folder / "mosquitto.conf").write_text(
        f"listener {port} 127.0.0.1\nallow_anonymous true\nlog_type error\n{settings}"
    )
    command = [MOSQUITTO, "-c", folder / "mosquitto.conf"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as broker:
        try:
            with subscriber(port, broker) as latest:
                yield latest
        finally:
            broker.kill()


class Relay(contextlib.AbstractContextManager):
    """A network between a client and a port on loopback. `links` has each connection's two ends."""

    def __init__(self, port):
        self.listener, self.links, self.muted = socket.create_server(("127.0.0.1", 0)), [], False
        self.port = self.listener.getsockname()[1]
        threading.Thread(target=self._accept, args=(port,), daemon=True).start()

    def _accept(self, port):
        with contextlib.suppress(OSError):
            while True:
                client, server = self.listener.accept()[0], socket.create_connection(("127.0.0.1", port))
                self.links.append((client, server))
                for ends in ((client, server, False), (server, client, True)):
                    threading.Thread(target=self._pass_on, args=ends, daemon=True).start()

    def _pass_on(self, source, sink, answers):
        """The end of a connection is not passed on, as when a router restarts. Nor are answers, while it is muted."""
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                wait_until(lambda: not (answers and self.muted))
                sink.sendall(data)

    def __exit__(self, *_):
        for each in (self.listener, *(end for link in self.links for end in link)):
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)
            each.close()
