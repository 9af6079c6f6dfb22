"""The commands on live sensors: a log that grows, and topics on Mosquitto."""

import contextlib
import json
import signal
import threading

import numpy as np
import pytest
import yaml
from paho.mqtt.client import CallbackAPIVersion, Client
from scenes import sensor_rows, write_site
from servers import free_port, mosquitto, needs_mosquitto
from sessions import events, refusal, running, scusum, summary, trace, traced_bytes, wait_until

from scusum.durations import Interval
from scusum.planning.topic_recorder import TopicRecorder
from scusum.sources.live.own_topics import own_topics


@contextlib.contextmanager
def sensors(port, step=0.02):
    """They publish through any restart of the broker. Words that are put in what it gives change how."""
    client, stop, state = Client(CallbackAPIVersion.VERSION2), threading.Event(), set()
    client.reconnect_delay_set(0.1, 0.1)
    client.connect_async("127.0.0.1", port)
    client.loop_start()

    def publish():
        chance, count = np.random.default_rng(0), 0
        while not stop.wait(step):
            flow, count = chance.normal(10, 0.3), count + 1
            pump = {"flow": round(flow + 5 * ("fault" in state), 3), "amps": round(chance.normal(5, 0.1), 3), "id": "x"}
            client.publish("plant/pump", json.dumps(pump))
            client.publish("scusum/other/door/event", json.dumps({"index": count}))
            if count % 2 and "quiet" not in state:
                client.publish("plant/tank", f"{chance.normal(60, 1):.2f}", retain=True)
            if count % 40 == 0:
                client.publish("plant/rare", "1")

    (thread := threading.Thread(target=publish)).start()
    try:
        yield state
    finally:
        stop.set()
        thread.join()
        client.disconnect()


def stopped(process):
    process.send_signal(signal.SIGTERM)
    output = process.communicate(timeout=60)[0]
    assert "Traceback" not in output
    return output


@needs_mosquitto
@pytest.mark.slow
def test_learning_goes_on_after_a_stop_and_keeps_only_the_sensors(tmp_path):
    port, told = free_port(), []

    def recorder():
        return TopicRecorder(
            f"mqtt://127.0.0.1:{port}/#", tmp_path / "kept", Interval(60, True), told.append, own_topics()
        )

    with mosquitto(tmp_path, port) as topics, sensors(port):
        topics.publish("plant/setting", "5", retain=True)
        first, stop = recorder(), threading.Event()
        (thread := threading.Thread(target=first.record, args=(stop,))).start()
        wait_until(lambda: first.rows >= 10)
        stop.set()
        thread.join()
        with first.journal.open("a") as file:
            file.write("1.0\tplant/tank\t6")
        second = recorder()
        assert (second.rows, second.seconds) == (first.rows, pytest.approx(first.seconds, abs=0.01))
        second.record(threading.Event())
    (note,), header, *lines = (line.split("\t") for line in second.table.read_text().splitlines())
    assert {name for _, name, _ in lines} == {"plant/pump.flow", "plant/pump.amps", "plant/tank"}
    assert sum(name == "plant/pump.flow" for _, name, _ in lines) == 60 and "6" not in [cell for *_, cell in lines]
    assert header == ["time", "sensor", "value"] and "plant/rare" in note and set(told) == {None}


def test_a_broker_that_cannot_be_reached_is_one_message_and_spoils_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("os.environ", {})
    address = f"127.0.0.1:{free_port()}"
    for topic in ("one/#", "another/#"):
        message = refusal("watch", f"mqtt://ann:s3cr@{address}/{topic}", "--out", tmp_path)
        assert f"mqtt://***@{address}/{topic}: cannot connect" in message


@needs_mosquitto
@pytest.mark.long
@pytest.mark.parametrize("command", ["watch", "detect"])
def test_topics_are_learned_and_watched_through_a_restart_of_the_broker(tmp_path, command):
    port, folder = free_port(), tmp_path / "site"
    url, run = f"mqtt://ann:s3cr3t@127.0.0.1:{port}/plant/#", folder / "run"
    arguments = "watch", url, "--learn", "350", "--out", folder
    if command == "detect":
        folder.mkdir()
        site = {"false_alarm_every": "8h", "training": {"steps": 60}, "notify": f"mqtt://127.0.0.1:{port}/plant"}
        (folder / "site.yaml").write_text(yaml.safe_dump(site | {"streams": {"plant": {"source": url, "learn": 350}}}))
        arguments = "detect", folder / "site.yaml", "--out", run

    with sensors(port, 0.08) as state, contextlib.ExitStack() as first_broker:
        first_broker.enter_context(mosquitto(tmp_path, port))
        with running(*arguments) as process:
            wait_until(lambda: events(run, "online"), process, 300)
            first_broker.close()
            wait_until(lambda: events(run, "offline"), process)
            with mosquitto(tmp_path, port):
                wait_until(lambda: len(events(run, "online")) > 1, process)
                state.add("quiet")
                wait_until(lambda: events(run, "absent"), process)
                assert events(run, "alarm") == []
                state.add("fault")
                (alarm,) = wait_until(lambda: events(run, "alarm"), process)
                if command == "detect":
                    assert scusum("check", folder / "site.yaml").exit_code == 0
                output = stopped(process)
    assert alarm["sensors"][0] == "plant/pump.flow" and events(run, "absent")[0]["sensors"] == ["plant/tank"]
    assert "plant/rare" in summary(run)["streams"]["plant"]["notes"][0]
    assert summary(run)["streams"]["plant"]["rate"] == pytest.approx(12, rel=0.3)
    written = [
        path for path in folder.rglob("*") if path.is_file() and (command == "watch" or path.name != "site.yaml")
    ]
    assert "s3cr3t" not in output and [path for path in written if b"s3cr3t" in path.read_bytes()] == []


@pytest.mark.long
def test_a_log_is_watched_as_it_grows_and_after_a_kill(plant):
    log, run, rows = plant / "growing.csv", plant / "run", sensor_rows(("calm", 300), seed=5)
    rows[250:, 2] += 8
    lines = [f"{2 * n},{','.join(map(str, row))}\n" for n, row in enumerate(rows)]
    log.write_text(header := "time,flow,pressure,temperature,valve\n")
    command = (
        "detect",
        write_site(plant, {"a": "growing.csv"}, ["unknown"], tables=True, offline_after=1),
        "--out",
        run,
        "--follow",
    )

    def add(*span):
        with log.open("a") as file:
            file.writelines(lines[slice(*span)])

    with running(*command) as process:
        assert "has no rows" in wait_until(lambda: events(run, "offline"), process)[0]["reason"]
        add(150)
        wait_until(lambda: len(events(run, "offline")) == 2 and traced_bytes(run), process)
    add(150, 200)
    log.rename(plant / "growing.csv.1")
    log.write_text(header)
    with running(*command, "--resume") as process:
        add(200, 300)
        (alarm,) = wait_until(lambda: events(run, "alarm"), process)
        wait_until(lambda: len(events(run, "offline")) == 3, process)
        stopped(process)
    assert alarm["onset_index"] == pytest.approx(250, abs=3) and events(run, "gap") == []
    indices = [int(row["index"]) for row in trace(run)]
    assert indices == list(range(300))


@pytest.mark.long
def test_a_log_that_is_learned_from_may_grow_and_be_rotated(tmp_path, monkeypatch, short_preset):
    from scusum.cli import watch
    from scusum.monitor.site import SiteWatch

    log, header = tmp_path / "boiler.csv", "time,flow,pressure,temperature,valve\n"
    lines = [f"{1_772_366_400 + n},{','.join(map(str, row))}\n" for n, row in enumerate(sensor_rows(("calm", 640)))]
    log.write_text(header + "".join(lines[:600]))
    train, take = watch._train, SiteWatch._round

    def rotated_in_training(*arguments):
        trained = train(*arguments)
        log.write_text(header + "".join(lines[600:]))
        return trained

    def until_all_is_read(self):
        if self.watches["boiler"].state.position.index == 40 or self.watches["boiler"].health.outage:
            self.options.stop.set()
        take(self)

    monkeypatch.setattr(watch, "_train", rotated_in_training)
    monkeypatch.setattr(SiteWatch, "_round", until_all_is_read)
    result = scusum("watch", log, "--follow", "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    assert len(trace(tmp_path / "out/run")) == 40
