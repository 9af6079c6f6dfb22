"""Certificates and logins, against servers on loopback. Each PyAV must behave alike."""

import contextlib
import functools
import hashlib
import http.server
import itertools
import re
import socket
import socketserver
import ssl
import subprocess
import sys
import threading
from dataclasses import replace
from pathlib import Path

import av
import pytest
from rtsp import needs_rtsp, rtsp_server
from scenes import EVERY_FRAME, scene, write_site, write_video
from servers import http_server
from sessions import scusum
from test_cameras import encoded, kinds, watch

from scusum.errors import ScusumError
from scusum.planning.stream_plans import plan_streams
from scusum.site.schema import load_site
from scusum.sources.feed import open_feed
from scusum.sources.live import inquiry, network
from scusum.sources.live.camera import Camera
from scusum.sources.observations import Cursor, Position
from scusum.sources.reader import StreamReader

KNOWS_SHA = tuple(map(int, av.__version__.split(".")[:2])) >= (19, 1)


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Footage, and three self-signed certificates, of which `misnamed` is for another machine."""
    folder = tmp_path_factory.mktemp("camera")
    for name, host in (("own", "IP:127.0.0.1"), ("other", "IP:127.0.0.1"), ("misnamed", "DNS:camera.example")):
        command = f"openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name}"
        command += f" -addext subjectAltName={host} -keyout {name}.key -out {name}.crt"
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
        (folder / f"{name}.pem").write_text("".join((folder / f"{name}.{e}").read_text() for e in ("key", "crt")))
    write_video(folder / "a.mkv", scene(("calm", 100)), rate=100, g="5", tune="zerolatency")
    for name, options in {"a": {}, "mp4": {"hls_segment_type": "fmp4"}, "ranges": {"hls_flags": "single_file"}}.items():
        encoded("hls", {"hls_time": "1", "hls_list_size": "0"} | options, target=str(folder / f"{name}.m3u8"))
    return folder


class Files(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def do_GET(self):
        if self.path.startswith("/moved/"):
            self.send_response(302)
            self.send_header("Location", self.path.removeprefix("/moved/"))
            return self.end_headers()
        if not (path := Path(self.directory, self.path[1:].replace("live", "a.m3u8"))).is_file():
            return self.send_error(404)
        body, part = path.read_bytes(), re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers.get("Range", ""))
        self.send_response(206 if part else 200)
        if part:
            self.send_header("Content-Range", f"bytes {part[1]}-{part[2]}/{len(body)}")
            body = body[int(part[1]) : int(part[2]) + 1]
        self.send_header("Content-Type", "application/vnd.apple.mpegurl" if path.suffix == ".m3u8" else "video/x")
        self.send_header("Content-Length", len(body))
        self.end_headers()
        return self.wfile.write(body)


@contextlib.contextmanager
def running(server):
    with server:
        server.daemon_threads, server.handle_error = True, lambda *_: None
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_address[1]}"
        finally:
            server.shutdown()


def web(files, certificate=None):
    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), functools.partial(Files, directory=files))
    if certificate:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(files / f"{certificate}.pem")
        server.socket = context.wrap_socket(server.socket, server_side=True)
    return running(server)


def first(address, verify=False):
    """'picture', or why there is none."""
    (item,) = watch(address, count=1, verify=verify)[1]
    return getattr(item, "reason", "picture")


@contextlib.contextmanager
def camera(files, certificate, address):
    if address == "rtsps":
        with rtsp_server(files / "a.mkv", certificate=files / f"{certificate}.pem") as port:
            yield f"rtsps://127.0.0.1:{port}/camera"
    else:
        with web(files, certificate) as secure, web(files) as plain:
            yield address.format(secure=f"https://{secure}", plain=f"http://{plain}")


@pytest.mark.parametrize(
    "address",
    [
        pytest.param("rtsps", marks=[needs_rtsp, pytest.mark.slow]),
        "{secure}/a.mkv",
        "{secure}/a.m3u8",
        "{secure}/live",
        "{secure}/moved//a.m3u8",
        "{plain}/moved/{secure}/a.mkv",
        "{plain}/moved/{secure}/a.m3u8",
    ],
)
def test_certificates_are_checked_only_when_asked(files, address, monkeypatch):
    with camera(files, "own", address) as url:
        assert first(url) == first(url, files / "own.crt") == "picture"
        for verify in (True, files / "other.crt"):
            assert re.search("not trusted: self.signed.*verify_certificates", first(url, verify))
        monkeypatch.setenv("SSL_CERT_FILE", str(files / "own.crt"))
        assert first(url, True) == "picture"
    with camera(files, "misnamed", address) as url:
        assert first(url) == "picture"
        assert "not valid for '127.0.0.1'" in first(url, files / "misnamed.crt")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a", "mp4", "ranges"])
@pytest.mark.parametrize("checks_by_default", [False, True])
def test_a_playlist_is_read_whole_with_any_default(files, name, checks_by_default, monkeypatch):
    monkeypatch.setattr(network, "_CHECKS_BY_DEFAULT", network._CHECKS_BY_DEFAULT or checks_by_default)
    with web(files, "own") as host:
        for verify in (False, files / "own.crt"):
            source, items = watch(f"https://{host}/{name}.m3u8", verify=verify)
            assert source.finite and kinds(items) == ["picture"] * 20


@pytest.mark.slow
def test_an_open_playlist_is_followed(files):
    whole = (files / "a.m3u8").read_text()
    (files / "open.m3u8").write_text(whole[: whole.rindex("#EXTINF")])
    with web(files, "own") as host:
        reader = StreamReader(EVERY_FRAME)
        items = iter(Camera(f"https://{host}/open.m3u8", None, reader, 30, threading.Event(), files / "own.crt"))
        seen = [next(items)]
        (files / "closed.m3u8").write_text(whole)
        (files / "closed.m3u8").replace(files / "open.m3u8")
        seen += itertools.islice(items, 20)
    assert kinds(seen) == ["picture"] * 20 + ["offline"]


def test_a_playlists_segments_are_checked_and_are_never_local_files(files, capfd):
    playlist = (files / "a.m3u8").read_text()
    with web(files, "own") as host, web(files, "other") as elsewhere:
        (files / "elsewhere.m3u8").write_text(re.sub(r"a\d\.ts", rf"https://{elsewhere}/\g<0>", playlist))
        (files / "local.m3u8").write_text(re.sub(r"a\d\.ts", rf"file:{files}/\g<0>", playlist))
        assert first(f"https://{host}/elsewhere.m3u8") == "picture"
        for name in ("elsewhere", "local"):
            assert first(f"https://{host}/{name}.m3u8", files / "own.crt").startswith("cannot connect")
        assert "404" in first(f"https://{host}/missing.m3u8", files / "own.crt")
    assert not capfd.readouterr().err


@pytest.mark.slow
def test_opening_a_camera_warns_of_nothing(files):
    script = "import sys; from scusum.sources.live.camera import connect; connect(sys.argv[1], None, 30).close()"
    with web(files) as host:
        done = subprocess.run([sys.executable, "-c", script, f"http://{host}/a.mkv"], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def planned(folder, url, own="", setting=""):
    (folder / "site.yaml").write_text(
        f"false_alarm_every: 8h\nverify_certificates: {setting}\nregimes: {{calm: a.mkv}}\n"
        f"streams:\n  door:\n    source: {url}\n    normal: calm\n    verify_certificates: {own}\n"
    )
    return plan_streams(load_site(folder), {"calm": EVERY_FRAME})["door"]


@pytest.mark.parametrize(
    ("setting", "own", "opens"),
    [("", "", True), ("true", "", False), ("true", "off", True), ("true", "own.crt", True), ("other.crt", "", False)],
)
def test_the_setting_reaches_the_camera_and_nothing_else(files, setting, own, opens):
    with web(files, "own") as host:
        plan, usual = (planned(files, f"https://{host}/a.mkv", *each) for each in ((own, setting), ()))
        feed = open_feed(plan.source, Position(Cursor()), 1, "cpu", None)
        with contextlib.closing(feed):
            while not (items := feed.take(1)[0]):
                feed.stop.wait(0.01)
        feed.wait()
    assert kinds(items)[0] == ("picture" if opens else "offline")
    assert replace(plan, source=replace(plan.source, verify=False)) == usual


@pytest.mark.parametrize(
    ("setting", "problem"),
    [("ture", "ture cannot be read"), ("a.mkv", "holds no certificate"), ("[a]", "line 2.*true, false or the path")],
)
def test_a_bad_setting_is_named(files, setting, problem):
    with pytest.raises(ScusumError, match=problem) as refusal:
        planned(files, "rtsps://127.0.0.1/camera", setting=setting)
    assert "verify_certificates" in str(refusal.value)


@pytest.mark.slow
def test_the_setting_keeps_a_calibration_and_a_run_and_is_obeyed_by_check(files, yard):
    from scusum.planning.setup import Setup

    prints = set()
    with web(files, "own") as host:
        for settings in ({}, {"verify_certificates": True}):
            site = write_site(yard, {"door": f"https://{host}/a.mkv"}, **settings)
            setup = Setup.load(load_site(site), print)
            prints.add((setup.fit_key("door"), setup.fingerprint("door")))
        assert "not trusted" in scusum("check", site, "--quick").output
    assert len(prints) == 1


def challenges(algorithms):
    return [f'Digest realm="camera", nonce="abc", algorithm="{each}"' for each in algorithms]


def logged_in(method, authorization, algorithms):
    """By RFC 7616 without qop, as admin with the password `secret`."""
    given = dict(re.findall(r'(\w+)="?([^",]*)', authorization))
    if (algorithm := given.get("algorithm", "MD5")) not in algorithms or "uri" not in given:
        return False

    def digest(text):
        return hashlib.new(algorithm.replace("-", ""), text.encode()).hexdigest()

    request = digest(f"{method}:{given['uri']}")
    return given["response"] == digest(f"{digest('admin:camera:secret')}:abc:{request}")


@contextlib.contextmanager
def http_login(files, algorithms):
    def respond(request):
        allowed = logged_in("GET", request.headers.get("Authorization", ""), algorithms)
        body = (files / "a.mkv").read_bytes() * allowed
        request.send_response(200 if allowed else 401)
        for each in () if allowed else challenges(algorithms):
            request.send_header("WWW-Authenticate", each)
        request.send_header("Content-Length", len(body))
        request.end_headers()
        with contextlib.suppress(OSError):
            request.wfile.write(body)

    with http_server(respond) as host:
        yield f"http://{{}}@{host}/a.mkv"


@contextlib.contextmanager
def rtsp_login(files, algorithms):
    """GStreamer's server knows only MD5, so the login is checked in front of it."""

    class Gate(socketserver.StreamRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as behind:
                threading.Thread(target=self.pass_back, args=(behind,), daemon=True).start()
                while request := b"".join(iter(lambda: self.rfile.readline().lstrip(b"\r\n"), b"")).decode("latin-1"):
                    headers = dict(re.findall(r"(?m)^(\w+): (.*)\r", request))
                    if logged_in(request.split()[0], headers.get("Authorization", ""), algorithms):
                        behind.sendall(f"{request}\r\n".encode())
                    else:
                        asked = "".join(f"WWW-Authenticate: {each}\r\n" for each in challenges(algorithms))
                        self.wfile.write(
                            f"RTSP/1.0 401 Unauthorized\r\nCSeq: {headers['CSeq']}\r\n{asked}\r\n".encode()
                        )

        def pass_back(self, behind):
            with contextlib.suppress(OSError):
                while piece := behind.recv(65536):
                    self.request.sendall(piece)

    with rtsp_server(files / "a.mkv") as port, running(socketserver.ThreadingTCPServer(("127.0.0.1", 0), Gate)) as host:
        yield f"rtsp://{{}}@{host}/camera"


@pytest.mark.parametrize("login", [http_login, pytest.param(rtsp_login, marks=[needs_rtsp, pytest.mark.slow])])
@pytest.mark.parametrize("algorithms", [["MD5"], ["SHA-256"], ["MD5", "SHA-256"], ["SHA-256", "MD5"]], ids="+".join)
def test_a_digest_logs_in_or_is_named(files, login, algorithms):
    with login(files, algorithms) as url:
        right, wrong = first(url.format("admin:secret")), first(url.format("admin:wrong"))
    if KNOWS_SHA or algorithms[-1] == "MD5":
        assert right == "picture" and "401" in wrong and "digest" not in wrong
    else:
        assert re.search("SHA-256 digest.*to MD5, or install PyAV 19.1", right) and "secret" not in right


@pytest.mark.parametrize("md5_only", [False, True])
def test_the_digest_is_blamed_only_where_ffmpeg_lacks_it(files, md5_only, monkeypatch):
    monkeypatch.setattr(inquiry, "MD5_ONLY", md5_only)
    with http_login(files, ["SHA-256"]) as url:
        assert ("SHA-256" in first(url.format("admin:wrong"))) == md5_only
