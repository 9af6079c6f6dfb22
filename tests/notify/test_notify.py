"""Messages, to receivers on loopback that the tests start."""

import base64
import json
import threading
import time

import pytest
from outboxes import alarm
from scenes import scene, write_site, write_video
from servers import Receiver, free_port, http_server, mosquitto, needs_mosquitto
from sessions import detect, events, refusal, running, scusum, wait_until

from scusum.notify import delivery_queue, mqtt, outbox
from scusum.notify.outbox import Outbox
from scusum.notify.services import services_of
from scusum.notify.target import KINDS
from scusum.notify.wording import sentence

SECRET = "T0ps3cret"


@pytest.mark.long
@needs_mosquitto
@pytest.mark.torch
def test_every_kind_of_target_through_a_kill(yard, monkeypatch):
    monkeypatch.setenv("SECRET", SECRET)
    (yard / "door").mkdir()
    write_video(yard / "door/1.mp4", scene(("calm", 10), ("van", 30)))
    receiver, port, run = Receiver(503), free_port(), yard / "run"
    with http_server(receiver.respond()) as address, mosquitto(yard, port) as topics:
        notify = [
            {"url": f"json://me:${{SECRET}}@{address}/phone/{SECRET}", "pictures": True},
            {"url": f"json://{address}/plain", "events": ["alarms"]},
            f"mqtt://me:{SECRET}@127.0.0.1:{port}/cams",
        ]
        site = write_site(
            yard, {"front/door": "door"}, notify=notify, webhook=f"http://{address}/hook", offline_after="3s"
        )
        topic = f"cams/{mqtt.topic_name('front/door')}"
        with running("detect", site, "--out", run, "--follow") as process:
            wait_until(lambda: topics.get(f"{topic}/availability") == b"offline" and receiver.refused > 3, process)
            assert (topics["cams/availability"], topics[f"{topic}/state"]) == (b"online", b"ON")
            process.kill()
            output = process.stdout.read()
        wait_until(lambda: topics["cams/availability"] == b"offline")
        (found,) = (
            json.loads(each) for name, each in topics.items() if name.startswith("homeassistant/binary_sensor/")
        )
        assert (found["name"], found["state_topic"]) == ("front/door", f"{topic}/state")
        assert [each["topic"] for each in found["availability"]] == ["cams/availability", f"{topic}/availability"]
        assert (
            json.loads(topics[found["json_attributes_topic"]])["change"] == "van" and f"{topic}/picture" not in topics
        )

        receiver.status = 200
        write_video(yard / "door/2.mp4", scene(("calm", 60)))
        with running("detect", site, "--out", run, "--follow", "--resume") as process:
            wait_until(lambda: topics[f"{topic}/state"] == b"OFF" and len(receiver.at("/phone")) >= 4, process)
            process.terminate()
            output += process.communicate(timeout=60)[0]

    first, *later = receiver.at("/phone")
    assert [each["title"].removeprefix("yard: front/door ") for each in (first, *later[:3])] == [
        "has changed to “van”",
        "is not being watched",
        "is being watched again",
        "is normal again",
    ]
    assert base64.b64decode(first["attachments"][0]["base64"]) == (run / "alarms/0001/alarm.jpg").read_bytes()
    assert [(each["message"], each["attachments"]) for each in receiver.at("/plain")] == [(first["message"], [])]
    assert receiver.at("/hook") == events(run, "alarm")
    written = [path for path in yard.rglob("*") if path.is_file() and path != site]
    assert SECRET not in output and [path for path in written if SECRET.encode() in path.read_bytes()] == []


@pytest.mark.slow
@pytest.mark.torch
def test_a_finished_run_sends_what_waited_once_and_a_new_target_nothing_old(plant, monkeypatch):
    monkeypatch.setattr(outbox, "CLOSING_SECONDS", 0.3)
    with http_server((receiver := Receiver(500)).respond()) as address:
        site = write_site(plant, {"a": "changing.csv"}, tables=True, notify=f"json://{address}/first")
        assert "has not taken 1 of the events" in scusum("detect", site, "--out", plant / "run").output
        monkeypatch.setattr(outbox, "CLOSING_SECONDS", 60)
        receiver.status = 200
        write_site(
            plant, {"a": "changing.csv"}, tables=True, notify=[f"json://{address}/{n}" for n in ("mended", "new")]
        )
        for _ in range(2):
            detect(site, "--resume")
    assert [path for path, _ in receiver.taken] == ["/mended"]


def test_a_storm_is_one_summary(tmp_path, monkeypatch):
    names = [f"camera {n}" for n in range(40)]
    monkeypatch.setattr(delivery_queue, "GATHERING_SECONDS", 3600)
    with http_server((receiver := Receiver()).respond()) as address:
        (target,) = services_of(f"json://{address}/", KINDS["alarms"] + KINDS["clearings"], False, "site")
        (box := Outbox([target], tmp_path, dict.fromkeys(names, True), print)).begin([])
        for name in names:
            box.event(alarm(name))
        monkeypatch.setattr(delivery_queue, "GATHERING_SECONDS", 0)
        wait_until(lambda: receiver.taken)
        # A storm that goes on is summed up again only after a while, here at the end.
        for name in names[1:]:
            box.event({"event": "cleared", "stream": name, "time": 70, "change": "unknown"})
        box.close()
    first, second = receiver.at("/")
    assert first["title"] == "site: 40 alarms on 40 streams" and "camera 9 and 30 more." in first["message"]
    assert "Normal again: camera 1," in second["message"] and second["type"] == "success"


@pytest.mark.parametrize(
    ("details", "said"),
    [
        ({"seen": "covered", "where": "the top left"}, "seems to be covered in the top left"),
        ({"seen": "moved", "where": "the whole picture"}, "seems to have been moved"),
        ({"seen": "down", "sensors": ["flow", "level"]}, "has unusually low readings of flow, level"),
        ({"seen": "something new", "where": "the left", "zones": ["drive"]}, "shows something new in zone “drive”"),
        ({"seen": "fast motion", "where": "the left"}, "shows fast motion in the left"),
        ({}, "has changed"),
    ],
)
def test_an_alarm_in_words(details, said):
    assert (
        sentence(alarm("a", **details))
        == f"a {said}. It began at about 1:02.0, and was noticed at 1:05.0 into the footage."
    )


@pytest.mark.parametrize(
    ("url", "field"), [("discord://1234567890/" + "a" * 64, "content"), ("slack://TA/BB/CC", "attachments")]
)
def test_chat_services_get_their_own_body_and_no_mention(url, field, monkeypatch):
    import requests

    sent = []

    def answer(session, request, **_):
        sent.append(json.loads(request.body))
        response = requests.Response()
        response.status_code, response._content = 200, b"ok"
        return response

    monkeypatch.setattr(requests.Session, "send", answer)
    monkeypatch.setattr("socket.socket.connect", lambda *_: pytest.fail("it reached for the network"))
    services_of(url, ["alarm"], False, "site")[0].send([alarm("@everyone <!channel>", seen="covered")], None)
    text = json.dumps(sent[0][field])
    assert (
        "seems to be covered" in text and "@everyone" not in text and (field == "content" or "<!channel>" not in text)
    )


@needs_mosquitto
@pytest.mark.slow
def test_a_broker_that_comes_late_and_a_loop_that_stalls(tmp_path, monkeypatch):
    monkeypatch.setattr(mqtt, "STALLED_SECONDS", 1.0)
    port, stall = free_port(), threading.Event()
    broker = mqtt.Broker(f"mqtt://127.0.0.1:{port}?discovery=", ["alarm"], False, "my site")
    (box := Outbox([broker], tmp_path, {"a": True}, print)).begin([])
    box.event(alarm("a"))

    def loop():
        while not stall.is_set():
            box.progress({})
            time.sleep(0.02)

    threading.Thread(target=loop, daemon=True).start()
    with mosquitto(tmp_path, port) as topics:
        wait_until(
            lambda: topics.get(f"{broker.base}/availability") == b"online" and f"{broker.base}/a/event" in topics
        )
        stall.set()
        wait_until(lambda: topics[f"{broker.base}/availability"] == b"offline")
        box.close()
    assert topics[f"{broker.base}/a/state"] == b"ON" and not any(each.startswith("homeassistant") for each in topics)


def test_the_test_message_and_mistakes_show_no_secret(tmp_path):
    def site(**settings):
        return write_site(tmp_path, {"a": "a.mkv"}, **settings)

    with http_server((receiver := Receiver()).respond()) as address:
        url = f"json://{address}/{SECRET}"
        assert scusum("notify", site(notify=url)).exit_code == 0 and "a test" in receiver.at("/")[0]["title"]
        receiver.status = 403
        messages = {
            "did not reach: JSON": refusal("notify", site(notify=url)),
            "notify, entry 2: is not a URL that Apprise knows": refusal(
                "notify", site(notify=[url, f"slak://{SECRET}"])
            ),
            "should be 'alarms', 'clearings'": refusal("notify", site(notify={"url": url, "events": ["all"]})),
            "is not a key here": refusal("notify", site(notify={f"tgram://{SECRET}/1": "x"})),
            "no options but": refusal("notify", site(notify=f"mqtt://{address}/a?password={SECRET}")),
            "must start with http": refusal("notify", site(webhook=f"slack://{SECRET}")),
            "names nobody to tell": refusal("notify", site()),
        }
    assert [text for part, text in messages.items() if part not in text or SECRET in text] == []
