"""Who may see the page. It shows private cameras, and any site that the user visits can send requests to loopback."""

import hashlib
import hmac
import ipaddress
import re
import socket
from collections.abc import Collection
from dataclasses import dataclass
from urllib.parse import urlencode

from starlette.datastructures import MutableHeaders
from starlette.requests import Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from scusum.errors import ScusumError

TOKEN_VARIABLE, LEAST_TOKEN = "SCUSUM_TOKEN", 16
# These show nothing of the site.
_OPEN = {"/health", "/login", "/logout", "/style.css"}
_HOST = re.compile(r"(\[[\da-f:.]+\]|[\w.-]+)(?::(\d{1,5}))?", re.IGNORECASE | re.ASCII)
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def split_address(text: str) -> tuple[str, int | None] | None:
    match = _HOST.fullmatch(text)
    return (match[1].strip("[]").lower(), int(match[2]) if match[2] else None) if match else None


@dataclass(frozen=True)
class Access:
    host: str
    port: int
    token: str | None = None
    names: Collection[str] = ()
    """By which the page may be reached, beside the machine's own."""

    def __post_init__(self) -> None:
        if (self.names or not is_loopback(self.host)) and not self.token:
            flag = "--allow-host" if is_loopback(self.host) else f"--listen {self.host}"
            raise ScusumError(
                f"{flag}: would show your cameras to other machines, and so needs a token. "
                f"Export {TOKEN_VARIABLE} with a secret of at least {LEAST_TOKEN} characters."
            )
        if self.token and len(self.token) < LEAST_TOKEN:
            raise ScusumError(f"{TOKEN_VARIABLE}: is too short to be safe. Give it at least {LEAST_TOKEN} characters.")

    @property
    def cookie(self) -> tuple[str, str]:
        """Browsers share cookies between a host's ports, so it is named by the token, and does not give that away."""
        digest = hmac.new((self.token or "").encode(errors="replace"), b"scusum page", hashlib.sha256).hexdigest()
        return f"scusum_{digest[:8]}", digest[8:]

    def is_token(self, text: str) -> bool:
        return hmac.compare_digest(text.encode(errors="replace"), (self.token or "").encode(errors="replace"))


def _to_login(path: str, query: str) -> Response:
    """Both addresses are relative, since a proxy may serve the page below a path of its own."""
    asked = path[1:] + f"?{query}" * bool(query)
    login = "../" * path[1:].count("/") + "login"
    return RedirectResponse(f"{login}?{urlencode({'next': asked})}" if asked else login, 303)


class Guard:
    def __init__(self, app: ASGIApp, access: Access) -> None:
        self.app, self.access = app, access
        machine = () if is_loopback(access.host) else (own := socket.gethostname().lower(), f"{own}.local")
        self.names = {access.host, *machine, *(each.lower() for each in access.names)}

    def _is_ours(self, host: str, scope: Scope) -> bool:
        """A foreign name that resolves to this machine is how a web page gets at loopback."""
        name = (split_address(host) or ("",))[0]
        return is_loopback(name) or name in self.names or name == (scope.get("server") or (None,))[0]

    def _is_own_origin(self, request: Request) -> bool:
        """A proxy may give its own idea of the host, or leave out the port that the browser used."""
        headers = request.headers
        if "origin" not in headers:
            return True
        scheme, _, address = headers["origin"].partition("://")
        allowed = (split_address(address) or ("",))[0] in map(str.lower, self.access.names)
        vouched = headers.get("sec-fetch-site") == "same-origin" and self._is_ours(address, request.scope)
        return scheme in ("http", "https") and (address == headers["host"] or allowed or vouched)

    def _refusal(self, request: Request) -> Response | None:
        headers, access, path = request.headers, self.access, request.scope["path"]
        if not self._is_ours(headers.get("host", ""), request.scope):
            return PlainTextResponse("This host name is not the page's. Allow it with --allow-host.", 421)
        embedded = headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        followed_link = headers.get("sec-fetch-dest") == "document" and request.method == "GET"
        if not self._is_own_origin(request) or (embedded and not followed_link):
            return PlainTextResponse("Requests from other sites are refused. Name a proxy with --allow-host.", 403)
        if not access.token or path in _OPEN:
            return None
        (name, value), (scheme, _, given) = access.cookie, headers.get("authorization", "").partition(" ")
        known = hmac.compare_digest(request.cookies.get(name, "").encode(errors="replace"), value.encode())
        if known or (scheme.lower() == "bearer" and access.is_token(given)):
            return None
        if path == "/" or (request.method == "GET" and "text/html" in headers.get("accept", "")):
            return _to_login(path, request.scope["query_string"].decode(errors="replace"))
        return PlainTextResponse("This needs the token.", 401, {"WWW-Authenticate": "Bearer"})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if scope["type"] == "http":
            await (self._refusal(Request(scope)) or self.app)(scope, receive, send_guarded)
