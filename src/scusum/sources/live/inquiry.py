"""Asking a camera what FFmpeg does not pass on: where it redirects to, and why it was not let in."""

import errno
import http.client
import re
import socket
import ssl
from contextlib import ExitStack
from email.message import Message
from urllib.parse import urljoin, urlsplit

import av

from scusum.sources.live.certificates import Verification, tls_context
from scusum.sources.video.tracks import cause

_PORTS = {"http": 80, "https": 443, "rtsp": 554, "rtsps": 322}
_MOST_REDIRECTS = 8
_UNANSWERED = (OSError, ValueError, http.client.HTTPException)
MD5_ONLY = av.library_versions["libavformat"] < (63, 16)
"""Whether this FFmpeg knows no other digest."""


def _headers(address: str, verify: Verification, timeout: float) -> Message:
    """The request has no credentials, so it does not count towards locking an account."""
    url = urlsplit(address)
    if url.scheme not in _PORTS or not url.hostname:
        raise ValueError("not a camera's address")
    host, path = url.netloc.rpartition("@")[2], (url.path or "/") + f"?{url.query}" * bool(url.query)
    if url.scheme.startswith("rtsp"):
        request = f"DESCRIBE {url.scheme}://{host}{path} RTSP/1.0\r\nCSeq: 1\r\nAccept: application/sdp\r\n\r\n"
    else:
        request = f"GET {path} HTTP/1.1\r\nHost: {host}\r\nConnection: close\r\n\r\n"
    with ExitStack() as opened:
        link = opened.enter_context(socket.create_connection((url.hostname, url.port or _PORTS[url.scheme]), timeout))
        if url.scheme.endswith("s"):
            link = opened.enter_context(tls_context(verify).wrap_socket(link, server_hostname=url.hostname))
        link.sendall(request.encode())
        answer = opened.enter_context(link.makefile("rb"))
        answer.readline(1024)
        return http.client.parse_headers(answer)


def _follow(address: str, verify: Verification, timeout: float) -> tuple[str, Message]:
    for _ in range(_MOST_REDIRECTS):
        if "Location" not in (headers := _headers(address, verify, timeout)):
            return address, headers
        address = urljoin(address, headers["Location"])
    raise ValueError("too many redirects")


def destination(address: str, verify: Verification, timeout: float) -> str:
    """After any redirects. A failure is left for FFmpeg to meet."""
    try:
        return _follow(address, verify, timeout)[0]
    except _UNANSWERED:
        return address


def explain(error: av.FFmpegError, address: str, verify: Verification, timeout: float) -> str:
    """FFmpeg reports a bad certificate as an input/output error, and a digest that it lacks as a wrong password."""
    refused = isinstance(error, av.HTTPUnauthorizedError)
    if not ((refused and MD5_ONLY) or (verify and error.errno == errno.EIO)):
        return cause(error)
    try:
        challenges = _follow(address, verify, timeout)[1].get_all("WWW-Authenticate", [])
    except ssl.SSLCertVerificationError as failure:
        return (
            f"its certificate is not trusted: {failure.verify_message.rstrip('.')}; "
            "set verify_certificates to the file of its authority, or to false"
        )
    except _UNANSWERED:
        return cause(error)
    # Of several digests, FFmpeg answers the last.
    digests = [each for each in challenges if each.lower().startswith("digest")]
    if refused and digests and (found := re.search(r'algorithm="?(SHA[\w-]{1,16})', digests[-1], re.IGNORECASE)):
        return (
            f"it asks for a {found[1]} digest, and PyAV {av.__version__} can log in only with MD5; "
            "set the camera's digest algorithm to MD5, or install PyAV 19.1 or later, which needs Python 3.12"
        )
    return cause(error)
