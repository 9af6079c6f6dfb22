"""An alarm reaches every recipient that works, once, and no failure holds up a later alarm."""

import json
import shutil
import socket
import socketserver
import threading
import time
from pathlib import Path

import apprise
import pytest
from outboxes import alarm, event, opened, targets, titles, wait_until
from servers import Receiver, free_port, http_server

from scusum.notify import delivery_queue, flapping, outbox, services, webhook
from scusum.notify.wording import sentence
from scusum.sources.live.address import with_variables

A, B = "a has changed", "b has changed"


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    monkeypatch.setattr(delivery_queue, "GATHERING_SECONDS", 0)
    monkeypatch.setattr(delivery_queue, "FIRST_RETRY", 0.01)
    monkeypatch.setattr(outbox, "CLOSING_SECONDS", 0.2)
    monkeypatch.setattr("apprise.plugins.base.NotifyBase.request_rate_per_sec", 0)


@pytest.fixture
def receiver():
    with http_server((receiver := Receiver()).respond()) as receiver.address:
        yield receiver


def test_a_dead_url_in_an_entry_does_not_touch_the_other(tmp_path, receiver):
    with opened(tmp_path, notify=f"json://127.0.0.1:{free_port()}/ json://{receiver.address}/") as box:
        box.event(alarm("a"))
        box.event(alarm("b"))
        wait_until(lambda: B in titles(receiver.at("/")))
    assert titles(receiver.at("/")) == [A, B]


@pytest.mark.parametrize("status", [403, 503])
def test_each_recipient_of_a_url_has_its_own_record(tmp_path, receiver, status):
    def got(topic):
        return titles(each for each in receiver.at("/") if each["topic"] == topic)

    url, alarms = f"ntfy://{receiver.address}/ann/bob?mode=private&image=no", [alarm("a"), alarm("b")]
    receiver.status = lambda body: status if body["topic"] == "ann" else 200
    with opened(tmp_path, notify=url) as box:
        for each in alarms:
            box.event(each)
        wait_until(lambda: B in got("bob") and receiver.refused > 3)
    receiver.status = 200
    with opened(tmp_path, alarms, notify=url):
        wait_until(lambda: len(got("ann")) == 2)
    assert got("ann") == got("bob") == [A, B]


def test_removing_a_dead_recipient_gives_its_backlog_to_no_other(tmp_path, receiver):
    working = f"json://{receiver.address}/"
    with opened(tmp_path, notify=[f"json://127.0.0.1:{free_port()}/", working]) as box:
        box.event(alarm("a"))
        wait_until(lambda: receiver.taken)
    with opened(tmp_path, [alarm("a")], notify=working) as box:
        box.event(alarm("b"))
        wait_until(lambda: B in titles(receiver.at("/")))
    assert titles(receiver.at("/")) == [A, B]


@pytest.mark.parametrize(
    ("url", "count"),
    [
        ("slack://TA/BB/CC/#gate/@alice", 2),
        ("tgram://123456789:abcdefg_hijklmnop/100/200/300", 3),
        ("mailto://me:pw@mail.example?to=a@mail.example,b@mail.example", 2),
        ("ntfys://ntfy.example/ann/bob", 2),
        ("ntfys://ntfy.example/ann/ann", 1),
        ("discord://1234567890/" + "a" * 64, 1),
    ],
)
def test_recipients_are_told_apart(tmp_path, url, count):
    found = targets(tmp_path, notify=url)
    assert len(found) == len({each.checksum for each in found}) == len({each.title for each in found}) == count


def test_a_mailbox_that_is_refused_does_not_touch_the_other(tmp_path):
    mails = []

    class Smtp(socketserver.StreamRequestHandler):
        def handle(self):
            self.wfile.write(b"220 hello\r\n")
            for line in self.rfile:
                if line.lower().startswith(b"data"):
                    self.wfile.write(b"354 go on\r\n")
                    mails.append(b"".join(iter(self.rfile.readline, b".\r\n")))
                self.wfile.write(b"550 no such user\r\n" if b"<gone@" in line else b"250 ok\r\n")

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Smtp) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        to, warnings = "from=me@mail.example&to=gone@mail.example,bob@mail.example", []
        try:
            url = f"mailto://127.0.0.1:{server.server_address[1]}?{to}"
            with opened(tmp_path, notify=url, warn=warnings.append) as box:
                box.event(alarm("a"))
                box.event(alarm("b"))
                wait_until(lambda: warnings and any(B.encode() in each for each in mails))
        finally:
            server.shutdown()
    assert len(mails) == 2 and "(entry 1, recipient 1) takes no messages" in warnings[0]


@pytest.mark.slow
def test_a_slow_service_gets_each_alarm_once(tmp_path, receiver):
    asked = []

    def slowly(body):
        asked.append(name := body.get("stream") or titles([body])[0])
        time.sleep(5.5 * (name in ("a", A)))
        return 200

    receiver.status = slowly
    with opened(tmp_path, notify=f"json://{receiver.address}/", webhook=f"http://{receiver.address}/") as box:
        box.event(alarm("a"))
        box.event(alarm("b"))
        wait_until(lambda: {"b", B} <= set(asked))
    assert sorted(asked) == ["a", A, "b", B]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["notify", "webhook"])
@pytest.mark.parametrize("way", ["hangs", "hangs up", "504"])
def test_repeats_to_one_that_may_have_the_message_are_bounded(tmp_path, monkeypatch, key, way):
    asked, warnings, over = [], [], threading.Event()

    def respond(request):
        asked.append(request.rfile.read(int(request.headers["Content-Length"])))
        if way == "504":
            request.send_error(504)
        elif way == "hangs":
            over.wait()

    for module in (services, webhook):
        monkeypatch.setattr(module, "TIMEOUT_SECONDS", 0.2, raising=False)
    with http_server(respond) as address:
        url = f"{'json' if key == 'notify' else 'http'}://{address}/"
        try:
            with opened(tmp_path, warn=warnings.append, **{key: url}) as box:
                box.event(alarm("a"))
                wait_until(lambda: warnings and len(asked) >= 3)
        finally:
            over.set()
    assert len(asked) == 3 and len(warnings) == 1 and "may have arrived" in warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("key", ["notify", "webhook"])
def test_one_that_cannot_be_reached_is_tried_on(tmp_path, key):
    warnings, scheme = [], "json" if key == "notify" else "http"
    with opened(tmp_path, warn=warnings.append, **{key: f"{scheme}://127.0.0.1:{free_port()}/"}) as box:
        box.event(alarm("a"))
        wait_until(lambda: warnings)
    assert "takes no messages (no connection)" in warnings[0] and "has not taken 1 of" in warnings[1]


def test_a_connection_that_times_out_has_carried_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(services, "TIMEOUT_SECONDS", 0.02, raising=False)
    warnings = []
    # It never answers the TLS handshake.
    with socket.create_server(("127.0.0.1", 0)) as silent:
        url = f"jsons://127.0.0.1:{silent.getsockname()[1]}/"
        with opened(tmp_path, warn=warnings.append, notify=url) as box:
            box.event(alarm("a"))
            wait_until(lambda: warnings)
    assert "They wait" in warnings[0]


def test_a_message_that_is_always_refused_holds_up_no_other(tmp_path, receiver, monkeypatch):
    monkeypatch.setattr(delivery_queue, "FIRST_RETRY", 0.05)
    receiver.status = lambda body: 500 if "odd" in json.dumps(body) else 200
    with opened(tmp_path, notify=f"json://{receiver.address}/n", webhook=f"http://{receiver.address}/w") as box:
        for each in (alarm("a", change="odd"), alarm("b"), alarm("a")):
            box.event(each)
        wait_until(lambda: len(receiver.taken) == 4)
    assert titles(receiver.at("/n")) == [B, A] and receiver.at("/w") == [alarm("b"), alarm("a")]


def test_a_new_alarm_does_not_wait_for_the_pause_after_a_failure(tmp_path, receiver, monkeypatch):
    monkeypatch.setattr(delivery_queue, "FIRST_RETRY", 3600)
    receiver.status = 503
    with opened(tmp_path, notify=f"json://{receiver.address}/") as box:
        box.event(alarm("a"))
        wait_until(lambda: box.queues[0].failures)
        receiver.status = 200
        box.event(alarm("b"))
        wait_until(lambda: len(receiver.taken) == 2)
    assert titles(receiver.at("/")) == [A, B]


def test_a_refused_picture_is_left_out(tmp_path, receiver):
    (tmp_path / "alarms/0001").mkdir(parents=True)
    (tmp_path / "alarms/0001/alarm.jpg").write_bytes(b"jpeg")
    receiver.status = lambda body: 413 if body["attachments"] else 200
    with opened(tmp_path, notify={"url": f"json://{receiver.address}/", "pictures": True}) as box:
        box.event(alarm("a"))
        wait_until(lambda: receiver.taken)
    assert (titles(receiver.at("/")), receiver.refused) == ([A], 2)


def test_recipients_that_cannot_be_told_apart_get_bounded_repeats(tmp_path, receiver):
    receiver.status, warnings = lambda body: 503 if body["topic"] == "ann" else 200, []
    whole = apprise.Apprise.instantiate(
        f"ntfy://{receiver.address}/ann/bob?mode=private&image=no", apprise.AppriseAsset(service_timeout=0)
    )
    target = services.Service(whole, ["alarm"], False, "site")
    (box := outbox.Outbox([target], tmp_path, {"a": True}, warnings.append)).begin([])
    box.event(alarm("a"))
    wait_until(lambda: warnings)
    box.close()
    assert titles(receiver.at("/")) == [A] * 3 and "took only a part" in warnings[0]


def test_alarms_go_first_when_other_news_has_used_up_the_limit(tmp_path, receiver):
    with opened(tmp_path, notify=f"json://{receiver.address}/") as box:
        for count in range(1, 7):
            box.event(event("weakened", "a", missed=["covered"]))
            wait_until(lambda count=count: len(receiver.taken) == count)
        box.event(event("weakened", "a", missed=["covered"]))
        box.event(event("cleared", "b", change="unknown"))
        box.event(alarm("b"))
        wait_until(lambda: len(receiver.taken) == 7)
    # The older clearing must not be the last word on b.
    assert titles(receiver.at("/"))[6:] == [B, "a would now miss some tampering"]
    assert "Before that, b is normal again" in receiver.at("/")[6]["message"]


def test_a_flapping_camera_gives_one_message(tmp_path, receiver):
    with opened(tmp_path, notify=f"json://{receiver.address}/") as box:
        for second in range(30):
            box.event(event("offline", "a", second, reason="the camera hung up"))
            box.event(event("online", "a", second + 0.5, reason="connected"))
            if second == 10:
                wait_until(lambda: receiver.taken)
        box.event(alarm("b"))
        wait_until(lambda: B in titles(receiver.at("/")))
        assert titles(receiver.at("/")) == ["a keeps going offline and coming back", B]
    assert titles(receiver.at("/"))[2:] == ["a is being watched again"]


def test_a_camera_that_flaps_and_then_stays_away_is_said_to_be_offline(tmp_path, receiver, monkeypatch):
    for module in (flapping, delivery_queue):
        monkeypatch.setattr(module, "STEADY_SECONDS", 0.3)
    with opened(tmp_path, notify=f"json://{receiver.address}/") as box:
        for kind in ["offline", "online"] * 2 + ["offline"]:
            box.event(event(kind, "a", reason="why"))
        wait_until(lambda: len(receiver.taken) == 2)
    assert titles(receiver.at("/")) == ["a keeps going offline and coming back", "a is not being watched"]


@pytest.mark.parametrize(("kinds", "apart"), [(["offline"] * 4, 1), (["offline", "online"] * 2 + ["offline"], 3600)])
def test_new_reasons_and_rare_outages_are_not_flapping(tmp_path, receiver, monkeypatch, kinds, apart):
    monkeypatch.setattr(flapping, "OUTAGE_SECONDS", 0)
    with opened(tmp_path, notify=f"json://{receiver.address}/") as box:
        for place, kind in enumerate(kinds):
            box.event(event(kind, "a", place * apart, reason=f"reason {place}"))
        wait_until(lambda: len(receiver.taken) == len(kinds))
    assert all(f"(reason {place})" in each["message"] for place, each in enumerate(receiver.at("/")))


def test_trouble_goes_with_outages_and_changes_of_streams_are_chosen(tmp_path, receiver):
    chosen = {"trouble": ["trouble"], "alarms": ["alarms"], "streams": ["added", "removed", "restarted"]}
    notify = [{"url": f"json://{receiver.address}/{path}", "events": events} for path, events in chosen.items()]
    with opened(tmp_path, notify=[f"json://{receiver.address}/default", *notify]) as box:
        for kind in chosen["streams"]:
            box.event(event(kind, "new", reason="The site file changed."))
        box.event(event("trouble", "", reason="The disk is full."))
        box.event(alarm("new"))
        wait_until(lambda: len(receiver.taken) == 7)
    assert sorted(titles(receiver.at("/default"))) == ["new has changed", "scusum has a problem"]
    assert [each["message"] for each in receiver.at("/trouble")] == ["scusum has a problem: The disk is full."]
    assert titles(receiver.at("/streams")) == [f"new has been {kind}" for kind in chosen["streams"]]
    assert sentence(event("trouble", "a", reason="It falls behind.")) == (
        "a has a problem as of 1:05.0 into the footage: It falls behind."
    )


def test_a_summary_gives_trouble_in_full_and_counts_a_removed_stream_out(tmp_path, receiver, monkeypatch):
    monkeypatch.setattr(delivery_queue, "GATHERING_SECONDS", 3600)
    monkeypatch.setattr(outbox, "CLOSING_SECONDS", 20)
    with opened(tmp_path, notify={"url": f"json://{receiver.address}/", "events": ["outages", "removed"]}) as box:
        for name in "abcde":
            box.event(event("offline", name, reason="why"))
        box.event(event("removed", "a", reason="why"))
        box.event(event("trouble", "", reason="The disk is full."))
    (summary,) = receiver.at("/")
    assert titles([summary]) == ["7 events on 5 streams"]
    assert "The disk is full." in summary["message"] and "Still offline: b, c, d, e." in summary["message"]


def test_a_full_disk_stops_no_delivery(tmp_path, receiver, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    receiver.status = 503
    with opened(tmp_path, notify=f"json://{receiver.address}/", warn=full) as box:
        box.send_now(event("trouble", "", reason="The disk is full."))
        box.event(alarm("a"))
        wait_until(lambda: receiver.refused > 4)
        receiver.status = 200
        wait_until(lambda: len(receiver.taken) == 2)
        box.event(alarm("b"))
        wait_until(lambda: B in titles(receiver.at("/")))
    assert titles(receiver.at("/")) == [A, "scusum has a problem", B] and not (tmp_path / "outbox.json").exists()


def test_a_record_of_version_1_serves_each_recipient_of_its_entry(tmp_path, receiver):
    """It was written when the first entry had taken one alarm of two, the second both, and the webhook none."""
    shutil.copy(Path(__file__).parents[1] / "formats/v2/outbox/outbox.json", tmp_path)
    one, two, three = (f"json://{receiver.address}/{name}" for name in ("one", "two", "three"))
    settings = {"notify": [f"{one} {two}", three], "webhook": f"http://{receiver.address}/hook"}
    with opened(tmp_path, [alarm("a"), alarm("b")], **settings):
        wait_until(lambda: len(receiver.taken) == 4)
    assert [titles(receiver.at(path)) for path in ("/one", "/two", "/three")] == [[B], [B], []]
    assert receiver.at("/hook") == [alarm("a"), alarm("b")]
    assert json.loads((tmp_path / "outbox.json").read_text())["format_version"] == 2


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ("slack://${V}/@alice", "slack://x/y/@alice"),
        ("mailto://me:${V}@host?to=${V}@host", "mailto://me:x%2Fy@host?to=x/y@host"),
        ("https://host/${V}@2", "https://host/x/y@2"),
        ("ntfy://${V}?email=me@host", "ntfy://x/y?email=me@host"),
        ("json://${V} json://${V}:${V}@host", "json://x/y json://x%2Fy:x%2Fy@host"),
        ("${V}/@alice", "x/y/@alice"),
    ],
)
def test_only_credentials_are_escaped(template, expected, monkeypatch):
    monkeypatch.setenv("V", "x/y")
    assert with_variables(template) == expected
