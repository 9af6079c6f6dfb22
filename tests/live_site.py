"""Cameras on loopback that a test can cover or break, and a live run of them as its user sees it."""

import contextlib
import itertools
import json
import signal
import threading
import time
from collections import defaultdict

import cv2
import numpy as np
import pytest
from scenes import scene, turned, write_site
from servers import MOSQUITTO, free_port, http_server, mosquitto
from sessions import events, running, wait_until

from scusum.web.view import Viewer


class Cameras:
    """Each path is an MJPEG camera of the yard. `modes` says what it does, and `drop` hangs up on its viewers."""

    def __init__(self, rate=10):
        calm = scene(("calm", 97), seed=12)
        kinds = {"calm": calm, "turned": turned(calm), "van": scene(("van", 31)), "covered": scene(("covered", 1))}
        self.frames = {
            kind: [cv2.imencode(".jpg", each[..., ::-1], self.QUALITY)[1].tobytes() for each in frames]
            for kind, frames in kinds.items()
        }
        self.frames |= {"frozen": self.frames["calm"][:1], "garbled": [np.random.default_rng(0).bytes(3000)]}
        self.modes, self.drops, self.rate = defaultdict(lambda: "calm"), defaultdict(int), rate
        self.closed = threading.Event()

    QUALITY = (cv2.IMWRITE_JPEG_QUALITY, 98)

    def drop(self, name):
        self.drops[name] += 1

    def respond(self, request):
        name = request.path.strip("/")
        if (mode := self.modes[name]) not in self.frames:
            if mode != "dead":
                request.send_error(int(mode))
            return
        request.send_response(200)
        request.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        request.end_headers()
        drops, began = self.drops[name], time.monotonic()
        for number in itertools.count():
            if self.modes[name] not in self.frames or drops != self.drops[name]:
                return
            jpeg = (own := self.frames[self.modes[name]])[number % len(own)]
            try:
                head = b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n" % len(jpeg)
                request.wfile.write(head + jpeg + b"\r\n")
            except OSError:
                return
            if self.closed.wait(max(began + (number + 1) / self.rate - time.monotonic(), 0)):
                return


class LiveSite:
    def __init__(self, folder, cameras, address, port, topics, resources):
        self.folder, self.cameras, self.address, self.port = folder, cameras, address, port
        self.topics, self.resources, self.run = topics, resources, folder / "run"
        self.path, self.viewer, self.process = folder / "site.yaml", Viewer(self.run), None

    def url(self, name):
        return f"http://{self.address}/{name}"

    def write(self, names, streams=(), changes=("unknown",), **settings):
        """`streams` are given whole, beside the cameras with these names."""
        settings = {"offline_after": "3s", "freeze_after": "2s", "notify": f"mqtt://127.0.0.1:{self.port}/s"} | settings
        write_site(self.folder, {name: self.url(name) for name in names}, list(changes), **settings)
        site = json.loads(self.path.read_text())
        self.path.write_text(json.dumps(site | {"streams": site["streams"] | dict(streams)}))

    def start(self, *command):
        command = command or ("detect", self.path, "--out", self.run, "--resume")
        self.process = self.resources.enter_context(running(*command))

    def reload(self):
        self.process.send_signal(signal.SIGHUP)

    def stop(self):
        self.process.terminate()
        output = self.process.communicate(timeout=60)[0]
        assert "Traceback" not in output and self.process.returncode in (0, 3), output
        return output

    def view(self):
        return self.viewer.view(fresh=True)

    def until(self, condition):
        return wait_until(lambda: condition() or time.sleep(0.05), self.process, 90)

    def shows(self, **states):
        self.until(lambda: states.items() <= self.view().states.items())

    def story(self, name):
        return [each["event"] for each in events(self.run) if each["stream"] == name and each["event"] != "gap"]

    def notified(self, kind, name=None):
        sent = [json.loads(payload) for topic, payload in [*self.topics.log] if topic.endswith("/event")]
        return [each for each in sent if each["event"] == kind and name in (None, each["stream"])]


@contextlib.contextmanager
def live_site(folder):
    if MOSQUITTO is None:
        pytest.skip("needs the Mosquitto broker; .ci/run installs it")
    cameras, port = Cameras(), free_port()
    with contextlib.ExitStack() as resources:
        address = resources.enter_context(http_server(lambda request: cameras.respond(request)))
        resources.callback(cameras.closed.set)
        yield LiveSite(folder, cameras, address, port, resources.enter_context(mosquitto(folder, port)), resources)
