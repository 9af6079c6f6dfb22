"""MQTT topics as a source: their addresses and payloads, and their rows from Mosquitto on loopback."""

import contextlib
import getpass
import json
import subprocess
import threading
import time

import numpy as np
import pytest
from servers import free_port, mosquitto, needs_mosquitto
from sessions import wait_until

from scusum.errors import ScusumError
from scusum.sources.live import subscription
from scusum.sources.live.broker import BrokerAddress, Lost, Message, listen
from scusum.sources.live.own_topics import own_topics
from scusum.sources.live.payloads import readings
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording, TableHints
from scusum.sources.tables.inference import table_layout

NOON = 1_772_366_400.0


@pytest.mark.parametrize(
    ("url", "expected"),
    [
        ("mqtt://broker/plant/#", ("broker", 1883, ("plant/#",), None)),
        ("mqtt://broker", ("broker", 1883, ("#",), None)),
        ("MQTT://[::1]:7/a/%23?topic=b/%2B/c&topic=+/d", ("::1", 7, ("a/#", "b/+/c", "+/d"), None)),
        ("mqtt://ann:p#s@s?@broker//a/+", ("broker", 1883, ("/a/+",), ("ann", "p#s@s?"))),
        ("mqtts://ann:${PASSWORD}@broker/a/#", ("broker", 8883, ("a/#",), ("ann", "a/b#%41"))),
    ],
)
def test_addresses(monkeypatch, url, expected):
    monkeypatch.setenv("PASSWORD", "a/b#%41")
    address = BrokerAddress.of(url)
    assert (address.host, address.port, address.filters, address.login) == expected and "ann" not in repr(address)


@pytest.mark.parametrize(
    ("url", "words"),
    [
        ("mqtt://broker/plant#", "whole last one"),
        ("mqtt://broker/#/flow", "whole last one"),
        ("mqtt://ann:s3cr/t@broker/a", "as %2F"),
        ("mqtt://ann:s3cr@broker:port/a", "no valid host"),
        ("mqtt://broker/a?ca=x.pem", "after mqtts"),
        ("mqtts://broker/a?ca=missing.pem", "no certificate"),
    ],
)
def test_a_wrong_address_is_refused_without_its_password(url, words):
    with pytest.raises(ScusumError, match=words) as error:
        BrokerAddress.of(url)
    assert "s3cr" not in str(error.value)


@pytest.mark.parametrize(
    ("payload", "expected"),
    [
        (b" -21.5\r\n\0", {"t": "-21.5"}),
        (b"21,5", {"t": "21.5"}),
        (b'"1e3"', {"t": "1e3"}),
        ("\ufeff1.2 kW".encode(), {"t": "1.2 kW"}),
        (b"OFF", {"t": "0"}),
        (
            b'{"a": {"b": [1, "2.5"], "on": true}, "c": null}',
            {"t.a.b.0": "1", "t.a.b.1": "2.5", "t.a.on": "1", "t.c": "n/a"},
        ),
        (b'{"ts": 1772366400, "lastSeen": 5, "created_at": 6, "t": 20}', {"t.t": "20"}),
        (b'{"a\\t\\"b\\n\\ud800": 1}', {"t.a 'b": "1"}),
        *((each, {"t": "n/a"}) for each in (b"", b"error", b"nan", b"inf", b"1,234", b"0x1F", b"1.2.3", b"12:30")),
        *((each, {"t": "n/a"}) for each in (b"\xff\xd8\xff\xe0", b'{"a": 1', b"[" * 9999, b"1" * 300_000)),
    ],
    ids=lambda each: str(each)[:20],
)
def test_payloads(payload, expected):
    assert dict(readings("t", payload)) == expected


def test_our_own_topics_are_known_and_their_neighbours_are_not():
    own = own_topics(["ntfy://phone mqtt://broker/plant?discovery="], ["pump"])
    ours = ["scusum/any/door/state", "plant/event", "plant/pump/event", "plant/pump/state", "plant/pump/attributes"]
    assert all(map(own.fullmatch, ours)) and not any(map(own.fullmatch, ["plant/pump/flow", "plant/valve/state"]))


def messages(seconds, slow=True):
    """A flow each second, and a level with every fifth."""
    for n in seconds:
        yield Message(NOON + n, "p/pump", json.dumps({"flow": n % 9, "name": "one"}).encode(), False)
        yield from [Message(NOON + n + 0.25, "p/level", b"%d" % (n % 4), False)] * (slow and n % 5 == 2)


@pytest.fixture
def normal(tmp_path):
    lines = (f"{m.time}\t{name}\t{cell}\n" for m in messages(range(100)) for name, cell in readings(*m[1:3])[:1])
    (tmp_path / "readings.tsv").write_text("time\tsensor\tvalue\n" + "".join(lines))
    return Recording("table", (tmp_path / "readings.tsv",), hints=TableHints(name_columns=("sensor",)))


@pytest.fixture
def hear(monkeypatch, normal):
    """What becomes of these messages, by a clock that they set. A number is a quiet moment at that second."""
    now = [NOON]
    monkeypatch.setattr(subscription, "time", type("", (), dict.fromkeys(("time", "monotonic"), lambda: now[0])))

    def hear(*heard, table=normal, columns=("p/level", "p/pump.flow")):
        def script(*_):
            for each in heard:
                now[0] = each.time if isinstance(each, Message) else now[0] if isinstance(each, Lost) else NOON + each
                yield each if isinstance(each, Message | Lost) else None

        monkeypatch.setattr(subscription, "listen", script)
        reader, stop = StreamReader(Preprocessing(None, columns=columns)), threading.Event()
        found = []
        for item in subscription.Subscription("mqtt://ann:s3cr@broker/p/#", table, reader, 1.0, stop):
            found.append((now[0] - NOON, item))
        assert "s3cr" not in repr(found)
        hear.times = [at for at, _ in found]
        return [item for _, item in found]

    return hear


def test_live_rows_are_those_of_the_recorded_table_with_their_dates(hear, normal):
    live = hear(*messages(range(100)))
    recorded = list(StreamReader(Preprocessing(None, columns=("p/level", "p/pump.flow"))).read(normal))
    np.testing.assert_array_equal([each.values for each in live[2:]], [each.values for each in recorded[2:]])
    assert [each.zero.after(each.time) for each in live] == [(NOON + n, True) for n in range(100)]
    # It is not yet late, and so is not reported.
    assert np.isnan(live[0].values[0]) and live[0].absent == {"p/level": ""}


def test_a_row_does_not_wait_for_the_next_message(hear):
    hear(*messages([0]), 0.5, 1.1, 1.2, *messages([2]))
    assert hear.times[0] == pytest.approx(1.1)


def test_a_quiet_sensor_and_one_that_sends_words_are_absent_from_their_rows(hear):
    rows = hear(*messages(range(8)), *messages(range(8, 25), slow=False))
    assert [each.index for each in rows if np.isnan(each.values[0])] == [0, 1, *range(20, 25)]
    assert "no reading for over 12.5 s" in rows[-1].absent["p/level"] and rows[-1].values[1] == 24 % 9
    rows = hear(*messages(range(30, 34)), Message(NOON + 33.5, "p/level", b"error", False), *messages([34]))
    assert rows[-1].absent == {"p/level": "sends no number"}


def test_a_retained_value_stands_until_its_sensor_is_heard_and_makes_no_row(hear):
    def kept(second):
        return [Message(NOON + second, "p/level", b"77", True), Message(NOON + second, "p/pump", b'{"flow": 8}', True)]

    first = [*kept(0), *messages(range(4)), Lost("gone"), *kept(4), *messages([5])]
    rows = [each.values.tolist() for each in hear(*first) if isinstance(each, Observation)]
    assert rows == [[77, 0], [77, 1], [2, 2], [2, 3], [2, 5]]


def test_silence_is_one_outage_and_counts_on_the_clock(hear):
    other = Message(NOON + 5, "p/other", b"1", False)
    *_, notice, row = items = hear(*messages(range(3)), 4.0, other, 6.0, 7.0, *messages([60]))
    assert (notice.event, notice.reason) == ("offline", "none of its sensors has sent anything for 2.5 s")
    assert len(items) == 5 and hear.times[3] == 5 and (row.index, row.time) == (3, 60)


def test_slow_sensors_alone_do_not_flap(hear):
    slow = [each for n in range(2, 30, 5) for each in (n - 0.5, Message(NOON + n, "p/level", b"1", False))]
    assert [type(each) for each in hear(*messages([0]), *slow)].count(Notice) == 1


def test_a_table_of_the_users_gives_the_names_and_the_pace(hear, tmp_path):
    (tmp_path / "export.csv").write_text("time,Pump.Flow\n" + "".join(f"{NOON + 4 * n},{n % 3}\n" for n in range(30)))
    rows = hear(*messages(range(10)), table=Recording("table", (tmp_path / "export.csv",)), columns=("Pump.Flow",))
    assert [each.values[0] for each in rows] == [0, 3, 7]


@contextlib.contextmanager
def listening(url):
    stop = threading.Event()
    with contextlib.closing(listen(BrokerAddress.of(url), 5.0, stop)) as heard:
        yield heard


def until(heard, kind):
    deadline = time.monotonic() + 60
    return next(each for each in heard if isinstance(each, kind) or time.monotonic() > deadline)


@needs_mosquitto
@pytest.mark.slow
def test_it_subscribes_again_after_the_broker_restarts(tmp_path):
    port = free_port()
    with listening(f"mqtt://127.0.0.1:{port}/p/#?topic=q/+") as heard:
        assert "refused" in next(heard).reason
        for topic in ("p/a/b", "q/c"):
            with mosquitto(tmp_path, port) as topics:
                topics.publish("p/kept", "1", retain=True)
                wait_until(lambda topics=topics: "p/kept" in topics)
                assert until(heard, Message)[1:] == ("p/kept", b"1", True)
                topics.publish("elsewhere", "2")
                topics.publish(topic, "3")
                assert until(heard, Message)[1:] == (topic, b"3", False)
            assert until(heard, Lost).reason == "the connection ended"


@needs_mosquitto
@pytest.mark.slow
def test_logins_and_certificates(tmp_path):
    command = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=broker"
    command += " -keyout own.key -out own.pem -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(command.split(), cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "passwords").touch(0o600)
    subprocess.run(["mosquitto_passwd", "-b", "passwords", "ann", "s3#cr"], cwd=tmp_path, check=True)
    secure, ca = free_port(), f"?ca={tmp_path}/own.pem"
    settings = f"user {getpass.getuser()}\npassword_file {tmp_path}/passwords\nlistener {secure} 127.0.0.1\n"
    with mosquitto(
        tmp_path, free_port(), f"{settings}certfile {tmp_path}/own.pem\nkeyfile {tmp_path}/own.key\n"
    ) as topics:
        for url, words in (
            (f"mqtts://ann:s3#cr@127.0.0.1:{secure}/p/#", "add ?ca=FILE"),
            (f"mqtts://ann:wrong@127.0.0.1:{secure}/p/#{ca}", "refuses the login"),
            (f"mqtt://ann:s3#cr@127.0.0.1:{secure}/p/#", "wants mqtts://"),
        ):
            with listening(url) as heard:
                assert words in next(heard).reason
        topics.publish("p/a", "1", retain=True)
        with listening(f"mqtts://ann:s3#cr@127.0.0.1:{secure}/p/#{ca}") as heard:
            assert until(heard, Message | Lost).payload == b"1"


def test_a_jittery_sensor_is_absent_before_it_looks_stuck(tmp_path):
    times = np.cumsum([1, 2, 3] * 20 + [30])
    (tmp_path / "a.csv").write_text("time,sensor,value\n" + "".join(f"{n},a,{n % 5}\n{n},b,{n % 7}\n" for n in times))
    assert [each.hold for each in table_layout(Recording("table", (tmp_path / "a.csv",))).sensors] == [7.5, 7.5]
