"""Each kind of live camera, at the reader's level, against servers on loopback and stand-ins for devices."""

import contextlib
import errno
import http.server
import io
import itertools
import threading
import time
from types import SimpleNamespace

import av
import cv2
import numpy as np
import pytest
from scenes import EVERY_FRAME, read, scene, write_video
from servers import http_server

from scusum.sources.live import camera as live
from scusum.sources.observations import NewReason, Notice, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader

FRAMES = scene(("calm", 20))
FRAGMENTS = {"movflags": "frag_keyframe+empty_moov"}


@pytest.fixture(autouse=True)
def quick_retries(monkeypatch):
    monkeypatch.setattr(live, "FIRST_RETRY", 0.01)


def encoded(container_format, options=None, frames=FRAMES, sound_seconds=0, target=None):
    """As a camera would send it: nothing is filled in afterwards."""
    sent = io.BytesIO()
    target = target or SimpleNamespace(write=sent.write)
    with av.open(target, "w", format=container_format, container_options=options or {}) as container:
        video = container.add_stream("libx264", 5, {"g": "5", "tune": "zerolatency"}, width=64, height=64)
        sound = container.add_stream("mp2", 32000, layout="mono", bit_rate=32000) if sound_seconds else None
        for picture in frames:
            container.mux(video.encode(av.VideoFrame.from_ndarray(picture, format="rgb24")))
        container.mux(video.encode(None))
        for second in range(sound_seconds):
            silence = av.AudioFrame.from_ndarray(np.zeros((1, 32000), np.int16), layout="mono")
            silence.sample_rate, silence.pts = 32000, 32000 * second
            container.mux(sound.encode(silence))
    return sent.getvalue()


@contextlib.contextmanager
def serving(answer):
    """`answer(number, path)` gives a request's body and stated length. A body may come in parts, without end."""
    numbers, done = itertools.count(), threading.Event()

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body, length = answer(next(numbers), self.path)
            self.send_response(503 if body is None else 200)
            if length == "chunked":
                self.send_header("Transfer-Encoding", "chunked")
                body = b"%x\r\n%s\r\n0\r\n\r\n" % (len(body), body)
            elif length is not None:
                self.send_header("Content-Length", str(length))
            self.end_headers()
            with contextlib.suppress(OSError):
                for part in [body] if isinstance(body, bytes) else body or []:
                    self.wfile.write(part)
                    if not isinstance(body, bytes) and done.wait(0.01):
                        break

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            done.set()
            server.shutdown()


def watch(address, until=None, count=200, timeout=30, preprocessing=EVERY_FRAME, rate=None, verify=False):
    """The camera and its items, up to the first of the kind `until`."""
    camera, items = live.Camera(address, rate, StreamReader(preprocessing), timeout, threading.Event(), verify), []
    # A camera that stays silent fails the test instead of hanging it.
    (rescue := threading.Timer(60, camera.stop.set)).start()
    try:
        for item in itertools.islice(camera, count):
            items.append(item)
            if kind(item) == until:
                break
    finally:
        rescue.cancel()
    return camera, items


def kind(item):
    return "picture" if isinstance(item, Observation) else item.event


def kinds(items):
    return [kind(item) for item in items]


@pytest.mark.parametrize(
    ("container_format", "options"),
    [
        ("mp4", FRAGMENTS),
        ("mp4", {"movflags": "frag_keyframe"}),
        ("flv", {}),
        ("mpegts", {}),
        ("matroska", {}),
    ],
)
@pytest.mark.parametrize("length", [None, "chunked"])
def test_a_stream_that_ends_is_offline_and_reconnected(container_format, options, length):
    body = encoded(container_format, options)
    with serving(lambda *_: (body, length)) as address:
        camera, items = watch(address, count=27)
    assert kinds(items) == ["picture"] * 20 + ["offline", "online"] + ["picture"] * 5
    times = [item.time for item in items if kind(item) == "picture"]
    assert not camera.finite and times == sorted(set(times))


@pytest.mark.parametrize(
    ("name", "sized"),
    [*((f"a.{ending}", True) for ending in ("ts", "flv", "mp4", "h264", "mjpeg")), ("a.mp4", False), ("a.mkv", False)],
)
def test_a_whole_file_is_read_once(tmp_path, name, sized):
    path = tmp_path / name
    if name == "a.mp4":
        encoded("mp4", FRAGMENTS if sized else {"movflags": "faststart"}, target=str(path))
    else:
        write_video(path, FRAMES, **({"codec": "mjpeg", "pixels": "yuvj420p"} if name == "a.mjpeg" else {}))
    body = path.read_bytes()
    with serving(lambda *_: (body, len(body) if sized else "chunked")) as address:
        camera, items = watch(f"{address}/{name}")
    assert camera.finite and kinds(items) == ["picture"] * 20
    for item, local in zip(items, read(path)[0], strict=True):
        assert item.time == local.time and np.array_equal(item.values, local.values)


@pytest.mark.parametrize("container_format", ["mpegts", "flv", "matroska"])
def test_a_download_that_breaks_off_is_a_gap(container_format):
    body = encoded(container_format, frames=FRAMES * 3)
    with serving(lambda *_: (body[: len(body) // 2 // 188 * 188], len(body))) as address:
        camera, items = watch(address)
    assert camera.finite and set(kinds(items)) == {"picture", "gap"}


@pytest.mark.slow
@pytest.mark.parametrize("segments", ["mpegts", "fmp4"])
def test_a_playlist_is_a_file_only_if_it_was_closed_from_the_start(tmp_path, segments):
    options = {"hls_time": "1", "hls_list_size": "0", "hls_segment_type": segments}
    encoded("hls", options, target=str(playlist := tmp_path / "a.m3u8"))

    def answer(number, path):
        body = (tmp_path / path[1:]).read_bytes()
        body = body.replace(b"#EXT-X-ENDLIST", b"") if number in still_open else body
        return body, len(body)

    still_open = []
    with serving(answer) as address:
        camera, items = watch(f"{address}/{playlist.name}")
    assert camera.finite and kinds(items) == ["picture"] * 20

    still_open = [0]
    with serving(answer) as address:
        camera, items = watch(f"{address}/{playlist.name}", until="offline")
        assert not camera.finite and kinds(items)[-2:] == ["picture", "offline"]
        # One more connection, which finds the playlist closed.
        camera.stop.wait = lambda _: camera.stop.set()
        assert [each.reason for each in camera] == ["it now serves a finished recording"] and not camera.finite


def transport_packets(body, identifier):
    packets = (body[place : place + 188] for place in range(0, len(body), 188))
    return [packet for packet in packets if int.from_bytes(packet[1:3]) & 0x1FFF == identifier]


@pytest.mark.slow
@pytest.mark.parametrize("goes_on", ["sound", "an unannounced track", "padding"])
def test_pictures_stop_and_something_else_goes_on(goes_on):
    body = encoded("mpegts", sound_seconds=6)
    rest = b"".join(transport_packets(body, 0x101))
    if goes_on != "sound":
        identifier = 0x1FFF if goes_on == "padding" else 0x200
        rest = b"".join(
            each[:1] + (each[1] << 8 & 0xE000 | identifier).to_bytes(2) + each[3:]
            for each in transport_packets(body, 0x101)
        )
    with serving(lambda number, _: (body if number else itertools.chain([body], itertools.repeat(rest)), None)) as url:
        items = watch(url, until="online", timeout=0.7)[1]
    assert kinds(items)[-3:] == ["picture", "offline", "online"] and "0.7 s" in items[-2].reason


@pytest.mark.parametrize("container_format", ["mpegts", "matroska"])
@pytest.mark.parametrize(("sound_seconds", "gaps"), [(6, 0), (20, 1)])
def test_a_recording_that_ends_in_sound_alone_has_a_gap(tmp_path, container_format, sound_seconds, gaps):
    encoded(container_format, sound_seconds=sound_seconds, target=str(path := tmp_path / "a"))
    observations, notices = read(path)
    assert len(observations) == 20 and ["only sound" in each.reason for each in notices] == [True] * gaps
    with serving(lambda *_: (path.read_bytes(), path.stat().st_size)) as address:
        assert kinds(watch(address)[1]) == ["picture"] * 20 + ["gap"] * gaps


def test_packets_that_never_decode_are_offline():
    body = encoded("flv")
    # A tag of 100 bytes that holds an H.264 frame of nonsense.
    tag = b"\x09\x00\x00\x64\x00\x10\x00" + bytes(4) + b"\x27\x01\x00\x00\x00" + b"\xff" * 95 + (111).to_bytes(4)
    with serving(lambda *_: (itertools.chain([body], itertools.repeat(tag)), None)) as address:
        items = watch(address, until="offline", timeout=0.7)[1]
    assert kinds(items) == ["picture"] * 20 + ["gap", "offline"] and "no picture for 0.7 s" in items[-1].reason


@pytest.mark.slow
def test_a_reader_that_falls_behind_says_so_and_starts_afresh(monkeypatch):
    monkeypatch.setattr("scusum.sources.live.connection.MOST_LAG_SECONDS", 0.3)
    observe = StreamReader.observe
    # Each picture lasts 0.2 s, and takes longer.
    monkeypatch.setattr(StreamReader, "observe", lambda *own: (time.sleep(0.4) or each for each in observe(*own)))
    with serving(lambda *_: (encoded("mpegts"), None)) as address:
        _, items = watch(address, until="online")
    assert kinds(items)[-2:] == ["offline", "online"] and "s behind" in items[-2].reason


@pytest.mark.slow
def test_pictures_that_are_not_sampled_keep_a_camera_online():
    jpegs = [cv2.imencode(".jpg", frame)[1].tobytes() for frame in FRAMES]
    with serving(lambda *_: (itertools.cycle(jpegs), None)) as address:
        items = watch(address, count=2, timeout=1, preprocessing=Preprocessing(fps=0.7))[1]
    assert kinds(items) == ["picture"] * 2


@pytest.mark.parametrize(
    ("path", "ending", "sized", "fps"),
    [("/snap.jpg", ".jpg", True, 20), ("/cgi?channel=1", ".jpg", False, 20), ("/snap", ".png", True, None)],
)
def test_a_snapshot_url_is_polled_once_a_slot(path, ending, sized, fps):
    def answer(number, _):
        body = cv2.imencode(ending, FRAMES[number][..., ::-1])[1].tobytes()
        return body, len(body) if sized else None

    with serving(answer) as address:
        camera, items = watch(address + path, count=6, preprocessing=Preprocessing(fps, "motion"), rate=20)
    assert kinds(items) == ["picture"] * 6 and not camera.finite
    slots = [int((item.time + 0.002) * 20) for item in items]
    assert slots == sorted(set(slots))
    # Every request gave an observation, and motion is measured from one request to the next.
    shown = [np.abs(np.stack(FRAMES).astype(int) - item.picture).sum((1, 2, 3)).argmin() for item in items]
    assert shown == list(range(6)) and [item.values is None for item in items] == [True] * 2 + [False] * 4


@pytest.mark.parametrize("bad", [None, b"<html>Please log in.</html>", 400])
def test_snapshots_that_fail_are_one_outage(bad):
    def answer(number, _):
        body = cv2.imencode(".jpg", FRAMES[number])[1].tobytes()
        return (body[:bad] if bad == 400 else bad) if number in (2, 3) else body, None

    with serving(answer) as address:
        items = watch(address, count=6, preprocessing=Preprocessing(fps=50))[1]
    assert kinds(items) == ["picture", "picture", "offline", "online", "picture", "picture"]


def test_each_new_reason_of_an_outage_is_told():
    statuses, jpeg = iter([404, 404, 401, 401, 404, 200, 404]), cv2.imencode(".jpg", FRAMES[0])[1].tobytes()

    def respond(request):
        # FFmpeg's own requests ask for a range; the inquiry after a 401 does not.
        request.send_response(status := next(statuses) if "Range" in request.headers else 401)
        request.end_headers()
        request.wfile.write(jpeg * (status == 200))

    with http_server(respond) as host:
        items = watch(f"http://{host}/snapshot", count=6)[1]
    assert kinds(items) == ["offline"] * 3 + ["online", "picture", "offline"]
    told = [(type(each), "401" in each.reason) for each in items if kind(each) == "offline"]
    assert told == [(Notice, False), (NewReason, True), (NewReason, False), (Notice, False)]


class Device:
    """Like AVFoundation, has nothing ready before each frame. After the last it hangs, or has nothing for ever."""

    def __init__(self, hang=None):
        self.container, self.hang = open_container(io.BytesIO(encoded("matroska"))), hang
        self.packets = (packet for packet in self.container.demux() if packet.size)

    def __getattr__(self, name):
        return getattr(self.container, name)

    def demux(self):
        if (packet := next(self.packets, None)) is not None:
            yield packet
        elif self.hang:
            self.hang.wait(60)
        raise av.error.BlockingIOError(errno.EAGAIN, "Resource temporarily unavailable")


open_container = av.open


def plug_in(monkeypatch, platform, rates=(None,), hang=None):
    opened, device = [], Device(hang)

    def open_device(name, _, format, container_options=None, **__):
        opened.append((name, format, rate := (container_options or {}).get("framerate")))
        if rate not in rates:
            raise av.error.OSError(errno.EIO, "Input/output error")
        return device

    monkeypatch.setattr(live, "sys", SimpleNamespace(platform=platform))
    monkeypatch.setattr(av, "open", open_device)
    return opened


@pytest.mark.parametrize(("offered", "rate"), [("30", None), ("15", None), ("7.5", 7.5)])
def test_a_macos_webcam_gets_a_rate_that_it_offers(monkeypatch, offered, rate):
    opened = plug_in(monkeypatch, "darwin", [offered])
    assert kinds(watch("webcam:0", count=20, rate=rate)[1]) == ["picture"] * 20
    assert opened[-1] == ("0", "avfoundation", offered)


def test_a_macos_webcam_that_does_not_open_says_what_to_do(monkeypatch):
    plug_in(monkeypatch, "darwin", [])
    (notice,) = watch("webcam:0", until="offline")[1]
    assert "Privacy" in notice.reason and "`rate`" in notice.reason


@pytest.mark.slow
@pytest.mark.parametrize("hangs", [False, True])
def test_a_webcam_that_falls_silent_is_offline(monkeypatch, hangs):
    plug_in(monkeypatch, "linux", hang=(unplugged := threading.Event()) if hangs else None)
    items = watch("webcam:0", until="offline", timeout=0.5)[1]
    if hangs:
        unplugged.set()
    assert kinds(items) == ["picture"] * 20 + ["offline"] and "no picture for 0.5 s" in items[-1].reason


def test_a_windows_webcam_is_opened_by_name(monkeypatch):
    opened = plug_in(monkeypatch, "win32")
    devices = [
        SimpleNamespace(name="@device_cm_1", description="Microphone", media_types=["audio"]),
        SimpleNamespace(name="@device_pnp_2", description="Desk Camera", media_types=["video"]),
    ]
    monkeypatch.setattr(av, "enumerate_input_devices", {"dshow": devices}.get, raising=False)
    assert kinds(watch("webcam:0", count=1)[1]) == ["picture"]
    assert "webcam:0 is Desk Camera" in watch("webcam:1", count=1)[1][0].reason
    monkeypatch.delattr(av, "enumerate_input_devices")
    assert "webcam:NAME" in watch("webcam:0", count=1)[1][0].reason
    assert opened == [("video=@device_pnp_2", "dshow", None)]

    monkeypatch.setattr(av, "open", open_container)
    opened = plug_in(monkeypatch, "win32")
    assert kinds(watch("webcam:Desk Camera", count=1)[1]) == ["picture"]
    assert opened == [("video=Desk Camera", "dshow", None)]
