"""Logging in through a proxy that speaks TLS on a port of its own."""

import contextlib
import http.server
import shutil
import ssl
import subprocess
import threading
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright
from servers import CHROMIUM, needs_chromium
from test_server import TOKEN, served

NAME = "cameras.example"
FLAGS = ["--disable-quic", f"--host-resolver-rules=MAP {NAME} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(Path(__file__).parents[1] / "formats/v1/site/run", tmp_path / "run")


@contextlib.contextmanager
def tls_proxy(folder, ask, host):
    """`host` gives the Host header that it passes on, from the browser's."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            body = self.rfile.read(int(self.headers["Content-Length"])) if self.command == "POST" else None
            headers = dict(self.headers) | {"Host": host(self.headers["Host"]), "Accept-Encoding": "identity"}
            response = ask(self.path, headers, body)
            self.send_response_only(response.status)
            for header in response.getheaders():
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(response.text.encode())

        do_POST = do_GET

    key, certificate = folder / "key.pem", folder / "certificate.pem"
    command = f"openssl req -x509 -newkey rsa:2048 -nodes -subj /CN={NAME}".split()
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    (context := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True, do_handshake_on_connect=False)
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_port
        finally:
            server.shutdown()


@pytest.mark.long
@needs_chromium
@pytest.mark.parametrize(
    ("name", "host"),
    [
        pytest.param(NAME, lambda _: "127.0.0.1:8464", id="the page's own address"),
        pytest.param(NAME, lambda given: given.partition(":")[0], id="the name without its port"),
        pytest.param("127.0.0.1", lambda _: "127.0.0.1", id="this machine without its port"),
    ],
)
def test_a_browser_logs_in_whatever_host_the_proxy_passes_on(run, name, host):
    with served(run, TOKEN, (NAME,)) as ask, tls_proxy(run.parent, ask, host) as port, sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=CHROMIUM, args=FLAGS).new_page(ignore_https_errors=True)
        page.goto(address := f"https://{name}:{port}/")
        page.fill("input[name=token]", TOKEN)
        with page.expect_navigation():
            page.press("input[name=token]", "Enter")
        assert page.url == address
        assert [each["secure"] for each in page.context.cookies()] == [True]
        assert page.evaluate("fetch('live').then(each => each.status)") == 200


def test_only_the_allowed_name_is_taken_on_any_port(run):
    def status(origin, site=None):
        return ask("/login", {"Origin": origin} | ({"Sec-Fetch-Site": site} if site else {}), f"token={TOKEN}").status

    with served(run, TOKEN, (NAME.title(),)) as ask:
        assert status(f"https://{NAME}:8443") == status(f"http://{NAME}:8080") == status(f"https://{NAME}") == 303
        assert status(f"https://{NAME}:9443", "same-site") == status("https://127.0.0.1:8443") == 403
        assert status(f"https://{NAME}.other.example:8443") == status("https://other.example", "same-origin") == 403
