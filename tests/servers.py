"""Servers on loopback for the product to talk to."""

import contextlib
import http.server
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


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as trial:
        return trial.getsockname()[1]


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
    """For `http_server`. It keeps the JSON that it takes, and answers with `status`."""

    def __init__(self, status=200):
        self.status, self.taken, self.refused = status, [], 0

    def respond(self):
        def respond(request):
            body, status = json.loads(request.rfile.read(int(request.headers["Content-Length"]))), self.status
            self.taken += [(request.path, body)] * (status == 200)
            self.refused += status != 200
            request.send_response(status)
            request.send_header("Content-Length", 0)
            request.end_headers()

        return respond

    def at(self, path):
        return [body for own, body in self.taken if own.startswith(path)]


@contextlib.contextmanager
def mosquitto(folder, port):
    """Gives the latest message of every topic, as a subscriber has it."""
    (folder / "mosquitto.conf").write_text(f"listener {port} 127.0.0.1\nallow_anonymous true\n")
    with subprocess.Popen([MOSQUITTO, "-c", folder / "mosquitto.conf"], stderr=subprocess.DEVNULL) as broker:
        client, latest = Client(CallbackAPIVersion.VERSION2), {}
        client.on_connect = lambda *_: client.subscribe("#")
        client.on_subscribe = lambda *_: latest.update(subscribed=True)
        client.on_message = lambda _, __, message: latest.update({message.topic: message.payload})

        def connected():
            with contextlib.suppress(OSError):
                return not client.connect("127.0.0.1", port)

        try:
            wait_until(connected)
            client.loop_start()
            wait_until(lambda: latest)
            yield latest
        finally:
            client.disconnect()
            broker.kill()
