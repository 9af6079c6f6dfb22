"""Live cameras, followed folders and webhooks, against servers on loopback that the tests start."""

import contextlib
import json
import signal
import socket
import threading
from datetime import datetime

import av
import cv2
import pytest
from rtsp import needs_rtsp, rtsp_server
from scenes import scene, write_site, write_video
from servers import http_server
from sessions import detect, events, refusal, running, summary, trace, traced_bytes, wait_until

from scusum.errors import redact
from scusum.notify import outbox, webhook
from scusum.sources.feed import QUEUE_LENGTH, LiveFeed, Position, Source
from scusum.sources.live import camera as live
from scusum.sources.live.address import expand
from scusum.sources.observations import Cursor, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage

PASSWORD = "s3cr@t/word"


def kinds(run, stream):
    return [each["event"] for each in events(run) if each["stream"] == stream and each["event"] != "gap"]


@needs_rtsp
def test_an_rtsp_camera_goes_down_comes_back_and_changes(yard, monkeypatch):
    monkeypatch.setenv("CAMERA_PASSWORD", PASSWORD)
    calm = write_video(yard / "first.mkv", scene(("calm", 600)), tune="zerolatency")
    changing = write_video(yard / "second.mkv", scene(("calm", 15), ("van", 300)), tune="zerolatency")
    run = yard / "run"
    with contextlib.ExitStack() as resources:
        # It accepts connections and never answers, which is the worst that a dead camera can do.
        silent = resources.enter_context(socket.create_server(("127.0.0.1", 0)))
        with rtsp_server(calm) as port:
            cameras = {
                "door": f"rtsp://admin:${{CAMERA_PASSWORD}}@127.0.0.1:{port}/camera",
                "dead": f"rtsp://admin:s3cr3t@127.0.0.1:{silent.getsockname()[1]}/camera",
            }
            site = write_site(yard, cameras, offline_after="3s", wandb={"offline": True})
            process = resources.enter_context(running("detect", site, "--out", run))
            wait_until(lambda: traced_bytes(run) > 400, process)
        wait_until(lambda: kinds(run, "door") == ["offline"], process)
        with rtsp_server(changing, port):
            wait_until(lambda: (run / "alarms/0001/heat.jpg").exists(), process)
            process.send_signal(signal.SIGINT)
            output = process.communicate(timeout=60)[0]
    assert (kinds(run, "door"), kinds(run, "dead")) == (["offline", "online", "alarm"], ["offline"])
    assert process.returncode == 3 and "Traceback" not in output and "ALARM door" in output
    times = [float(row["time"]) for row in trace(run)]
    assert times == sorted(set(times))
    written = [path for path in yard.rglob("*") if path.is_file() and path != site]
    assert "s3cr" not in output and [path for path in written if b"s3cr" in path.read_bytes()] == []


def test_a_file_over_http_and_a_webhook_that_fails_at_first(yard):
    posts = []

    def respond(request):
        if request.command == "POST":
            posts.append(
                (
                    request.headers["Authorization"],
                    json.loads(request.rfile.read(int(request.headers["Content-Length"]))),
                )
            )
        request.send_response(503 if len(posts) == 1 else 200)
        body = (yard / "changing.mkv").read_bytes() if request.command == "GET" else b""
        request.send_header("Content-Length", len(body))
        request.end_headers()
        request.wfile.write(body)

    with http_server(respond) as address:
        run = detect(write_site(yard, {"b": f"http://{address}/clip"}, webhook=f"http://me:pw@{address}/hook"))
    (alarm,) = events(run)
    assert posts == [("Basic bWU6cHc=", alarm)] * 2
    assert trace(run) == trace(detect(write_site(yard, {"b": "changing.mkv"}), out="local"))


def test_a_webhook_that_hangs_holds_nothing_up(yard, monkeypatch):
    monkeypatch.setattr(webhook, "TIMEOUT_SECONDS", 3600)
    monkeypatch.setattr(outbox, "CLOSING_SECONDS", 0.1)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        site = write_site(yard, {"b": ["changing.mkv"] * 3}, webhook=f"http://127.0.0.1:{silent.getsockname()[1]}/")
        assert len(events(detect(site), "alarm")) == 3


def test_under_overload_the_oldest_frames_are_dropped_and_counted():
    def respond(request):
        request.send_response(200)
        request.send_header("Content-Type", "multipart/x-mixed-replace; boundary=frame")
        request.end_headers()
        for frame in scene(("calm", 300)):
            jpeg = cv2.imencode(".jpg", frame)[1].tobytes()
            request.wfile.write(
                b"--frame\r\nContent-Type: image/jpeg\r\nContent-Length: %d\r\n\r\n%s\r\n" % (len(jpeg), jpeg)
            )
        done.wait(60)

    done = threading.Event()
    with http_server(respond) as address:
        feed = LiveFeed(
            Source(Preprocessing(None), camera=Footage(f"http://{address}/"), timeout=60), Position(Cursor())
        )
        wait_until(lambda: feed.queue and feed.queue[-1].index == 299)
        (loss, *observations), _ = feed.take(1)
        feed.close()
        done.set()
    assert [each.index for each in observations] == list(range(300 - QUEUE_LENGTH, 300))
    assert (loss.event, loss.index, loss.dropped) == ("gap", 0, 300 - QUEUE_LENGTH)


def test_a_webcam_is_opened_with_the_systems_driver(tmp_path, monkeypatch):
    path, opened, real_open = write_video(tmp_path / "a.h264", scene(("calm", 5))), [], av.open
    monkeypatch.setattr(live.sys, "platform", "linux")
    monkeypatch.setattr(av, "open", lambda name, _, format, **__: opened.append((name, format)) or real_open(str(path)))
    feed = LiveFeed(Source(Preprocessing(None), camera=Footage("webcam:1")), Position(Cursor()))
    wait_until(lambda: len(feed.queue) >= 5)
    feed.close()
    feed.wait()
    assert opened[0] == ("/dev/video1", "v4l2")
    assert [each.index for each in feed.take(1)[0][:5] if isinstance(each, Observation)] == [0, 1, 2, 3, 4]


def test_following_a_recorder_across_a_restart(yard):
    folder, run = yard / "recorder", yard / "run"
    folder.mkdir()
    parts = {
        "1.ts": write_video(yard / "1.ts", scene(("calm", 200), seed=5)).read_bytes(),
        "2.mp4": write_video(yard / "2.mp4", scene(("calm", 30), seed=6)).read_bytes(),
        "3.mp4": write_video(yard / "3.mp4", scene(("calm", 10), ("van", 30), seed=7)).read_bytes(),
    }
    site = write_site(yard, {"a": "recorder"}, offline_after="2s")
    with running("detect", site, "--out", run, "--follow") as process:
        wait_until(lambda: kinds(run, "a") == ["offline"], process)
        (folder / "1.ts").write_bytes(parts["1.ts"][: len(parts["1.ts"]) // 2])
        wait_until(lambda: traced_bytes(run) > 1000, process)
        with (folder / "1.ts").open("ab") as file:
            file.write(parts["1.ts"][len(parts["1.ts"]) // 2 :])
        (folder / "2.mp4").write_bytes(parts["2.mp4"][:3000])
        wait_until(lambda: len(trace(run)) == 200, process)
        (folder / "2.mp4").write_bytes(parts["2.mp4"])
        wait_until(lambda: len(trace(run)) == 230, process)
    (folder / "3.mp4").write_bytes(parts["3.mp4"])
    with running("detect", site, "--out", run, "--follow", "--resume") as process:
        wait_until(lambda: events(run, "alarm") and len(trace(run)) == 270, process)
        process.terminate()
        process.wait(60)
    assert kinds(run, "a")[:2] == ["offline", "online"] and events(run, "gap") == []
    assert summary(run)["streams"]["a"]["observations"] == 270
    assert trace(run) == trace(detect(site, out="afterwards"))
    (alarm,) = events(run, "alarm")
    waited = datetime.fromisoformat(alarm["wall_time"]) - datetime.fromisoformat(alarm["onset_wall_time"])
    assert waited.total_seconds() == pytest.approx(alarm["time"] - alarm["onset_time"], abs=0.002)


def test_variables_are_escaped_and_secrets_hidden(yard, monkeypatch):
    monkeypatch.setenv("SECRET", PASSWORD)
    assert expand("rtsp://me:${SECRET}@camera/1") == "rtsp://me:s3cr%40t%2Fword@camera/1"
    assert redact(f"see rtsp://me:{PASSWORD}@camera/1?key=abc now") == "see rtsp://***@camera/1?*** now"
    assert "ABSENT is not set" in refusal("check", write_site(yard, {"a": "rtsp://me:${ABSENT}@127.0.0.1/"}))
    assert "s3cr" not in refusal("check", write_site(yard, {"a": f"ftp://me:{PASSWORD}@127.0.0.1/"}))
