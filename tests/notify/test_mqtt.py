"""MQTT, against Mosquitto on loopback."""

import contextlib
import getpass
import json
import socket
import subprocess

import pytest
from outboxes import alarm, event, opened, wait_until
from scenes import write_site
from servers import Relay, free_port, mosquitto, needs_mosquitto, subscriber
from sessions import refusal, scusum

from scusum.notify import delivery_queue, mqtt

pytestmark = needs_mosquitto


@pytest.fixture
def port():
    return free_port()


@pytest.mark.slow
def test_the_old_connections_last_will_cannot_come_after_a_blip(tmp_path, port):
    with (
        mosquitto(tmp_path, port) as topics,
        Relay(port) as relay,
        opened(tmp_path, notify=f"mqtt://127.0.0.1:{relay.port}/s") as box,
    ):
        wait_until(lambda: topics.get("s/availability") == b"online")
        client_end, broker_end = relay.links[0]
        client_end.shutdown(socket.SHUT_RDWR)
        wait_until(lambda: topics.all_of("s/availability").count(b"online") == 2)
        seen = len(topics.all_of("s/availability"))
        # Only now would the broker learn that the old connection is dead, unless it has ended it already.
        with contextlib.suppress(OSError):
            broker_end.shutdown(socket.SHUT_RDWR)
        box.event(alarm("a"))
        wait_until(lambda: "s/a/event" in topics)
        assert topics.all_of("s/availability")[seen:] == [] and topics["s/availability"] == b"online"


def test_the_last_will_of_another_run_is_corrected(tmp_path, port):
    with mosquitto(tmp_path, port) as topics:
        with opened(tmp_path, notify=f"mqtt://127.0.0.1:{port}/s"):
            wait_until(lambda: topics.get("s/availability") == b"online")
            topics.publish("s/availability", "offline", retain=True)
            wait_until(lambda: topics.all_of("s/availability") == [b"online", b"offline", b"online"])
        wait_until(lambda: topics["s/availability"] == b"offline")


def test_an_alarm_outside_its_hours_stays_off_also_after_a_resume(tmp_path, port):
    notify, box = f"mqtt://127.0.0.1:{port}/s", [0, 0, 0.5, 0.5]
    earlier = [alarm("a", notified=False)]
    with mosquitto(tmp_path, port) as topics, opened(tmp_path, earlier, notify=notify) as outbox:
        wait_until(lambda: "s/b/state" in topics)
        outbox.event(alarm("a", notified=False))
        outbox.event(alarm("b", seen="something new", box=box, zones=["gate"]))
        outbox.event(alarm("b", seen="fast motion", notified=False))
        outbox.event(event("renamed", "b", change="van", previous="unknown", notified=False))
        wait_until(lambda: "s/b/event" in topics)
        shown = json.loads(topics["s/b/attributes"])
        assert (shown["description"], shown["box"]) == ("something new in zone “gate”", box)
        outbox.event(event("cleared", "b", change="van"))
        wait_until(lambda: len(topics.all_of("s/b/event")) == 2)
    assert [json.loads(each)["event"] for each in topics.all_of("s/b/event")] == ["alarm", "cleared"]
    assert set(topics.all_of("s/a/state")) == {b"OFF"} and "s/a/event" not in topics and topics["s/b/state"] == b"OFF"


def test_a_broker_that_is_slow_to_confirm_gets_an_event_once(tmp_path, port, monkeypatch):
    monkeypatch.setattr(mqtt, "TIMEOUT_SECONDS", 0.05)
    monkeypatch.setattr(delivery_queue, "FIRST_RETRY", 0.01)
    warnings = []
    with (
        mosquitto(tmp_path, port) as topics,
        Relay(port) as relay,
        opened(tmp_path, notify=f"mqtt://127.0.0.1:{relay.port}/s", warn=warnings.append) as box,
    ):
        wait_until(lambda: "s/availability" in topics)
        relay.muted = True
        box.event(alarm("a"))
        box.event(alarm("b"))
        wait_until(lambda: warnings)
        relay.muted = False
        wait_until(lambda: "s/b/event" in topics)
    assert len(topics.all_of("s/a/event")) == 1


@pytest.mark.slow
def test_a_picture_too_large_for_the_broker_holds_up_no_alarm(tmp_path, port):
    (tmp_path / "alarms/0001").mkdir(parents=True)
    (tmp_path / "alarms/0001/alarm.jpg").write_bytes(bytes(5000))
    notify = {"url": f"mqtt://127.0.0.1:{port}/s", "pictures": True}
    with mosquitto(tmp_path, port, "max_packet_size 2000\n") as topics, opened(tmp_path, notify=notify) as box:
        box.event(alarm("a"))
        wait_until(lambda: "s/a/event" in topics)
    assert "s/a/picture" not in topics


@pytest.mark.slow
def test_a_private_authority_gets_a_hint_that_works(tmp_path, port, monkeypatch):
    for name, names in (("right", "IP:127.0.0.1"), ("wrong", "DNS:broker.example")):
        command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=broker"
        command += f" -keyout {name}.key -out {name}.pem -addext subjectAltName={names}"
        subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    ports = {"right": free_port(), "wrong": free_port()}
    settings = f"user {getpass.getuser()}\n" + "".join(
        f"listener {own} 127.0.0.1\ncertfile {tmp_path / name}.pem\nkeyfile {tmp_path / name}.key\n"
        for name, own in ports.items()
    )

    def site(name, ca):
        url = f"mqtts://127.0.0.1:{ports[name]}/s" + f"?ca={tmp_path / name}.pem" * ca
        return write_site(tmp_path, {"a": "a.mkv"}, notify=url)

    with mosquitto(tmp_path, port, settings) as topics:
        assert scusum("notify", site("right", ca=True)).exit_code == 0
        wait_until(lambda: "s/test" in topics)
        monkeypatch.setattr(mqtt, "TIMEOUT_SECONDS", 1.0)
        assert "add ?ca=FILE to the URL" in refusal("notify", site("right", ca=False))
        assert "is for another host" in refusal("notify", site("wrong", ca=True))


def retained(port):
    with subscriber(port) as topics:
        topics.publish("end", "end")
        wait_until(lambda: "end" in topics)
    return topics


def test_topics_follow_the_streams(tmp_path, port):
    (tmp_path / "alarms/0001").mkdir(parents=True)
    (tmp_path / "alarms/0001/alarm.jpg").write_bytes(b"jpeg")
    notify = {"url": f"mqtt://127.0.0.1:{port}/s", "pictures": True}
    with mosquitto(tmp_path, port) as topics, opened(tmp_path, notify=notify) as box:
        box.event(alarm("a"))
        wait_until(lambda: "s/a/event" in topics and topics.get("s/a/state") == b"ON")
        assert len([each for each in retained(port) if "/a/" in each]) == 6
        box.streams_changed({"b": True, "c": True})
        box.event(alarm("a"))
        box.event(alarm("never listed"))
        box.send_now(event("trouble", "", reason="The disk is full."))
        wait_until(lambda: "s/event" in topics)
        kept = retained(port)
        assert [each for each in kept if "/a/" in each or "never" in each] == []
        assert kept["s/c/state"] == b"OFF" and json.loads(kept["homeassistant/binary_sensor/s/c/config"])["name"] == "c"
        box.streams_changed({"a": False})
        wait_until(lambda: topics["s/a/state"] == b"OFF")


@pytest.mark.parametrize("kind", ["removed", "restarted"])
def test_the_end_of_a_stream_ends_its_alarm_and_outage(tmp_path, port, kind):
    url, standing = f"mqtt://127.0.0.1:{port}/s", [alarm("a"), event("offline", "a", reason="why")]
    with mosquitto(tmp_path, port) as topics:

        def state():
            return topics.get("s/a/state"), topics.get("s/a/availability")

        with opened(tmp_path, standing, notify=url) as box:
            wait_until(lambda: state() == (b"ON", b"offline"))
            box.event(ending := event(kind, "a", reason="why"))
            wait_until(lambda: state() == (b"OFF", b"online"))
        wait_until(lambda: topics["s/availability"] == b"offline")
        with opened(tmp_path, [*standing, ending, alarm("b")], streams="a", notify=url):
            wait_until(lambda: topics["s/availability"] == b"online")
            assert state() == (b"OFF", b"online") and "s/b/state" not in retained(port)
