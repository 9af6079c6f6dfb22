"""The page's routes."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

from starlette.applications import Starlette
from starlette.background import BackgroundTask
from starlette.concurrency import run_in_threadpool
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, HTMLResponse, JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route
from starlette.types import ASGIApp

from scusum.errors import ScusumError
from scusum.reporting.html.pages import PICTURES
from scusum.runs.folder import ALARMS, ROUTINE, alarm_folder, routine_number
from scusum.runs.lessons import PICTURE
from scusum.runs.status import latest_picture
from scusum.web.guard import Access, Guard
from scusum.web.metrics import metrics
from scusum.web.page import Page
from scusum.web.view import Viewer
from scusum.web.zones import change_zone

_ALARM_FILES = {"clip.mp4", *(f"{name}.jpg" for name in PICTURES)}
LARGEST_REQUEST, COOKIE_SECONDS = 4096, 90 * 86400


async def _body(request: Request) -> bytes:
    content = b""
    async for part in request.stream():
        if len(content := content + part) > LARGEST_REQUEST:
            raise ScusumError("the request is too large.")
    return content


def _within(path: Path, folder: Path) -> bool:
    """A link in the folder could lead anywhere."""
    return path.resolve().is_relative_to(folder.resolve()) and path.is_file()


class _Routes:
    def __init__(self, folder: Path, access: Access) -> None:
        self.folder, self.access, self.viewer, self.page = (
            folder,
            access,
            Viewer(folder),
            Page(folder, locked=bool(access.token)),
        )

    def show(self, request: Request) -> Response:
        with self.viewer.lock:
            text = self.page.render(self.viewer.view(), request.query_params, whole=request.scope["path"] == "/")
        return HTMLResponse(text.encode(errors="replace"))

    def asset(self, request: Request) -> Response:
        style = (name := request.scope["path"][1:]) == "style.css"
        text = self.page.templates.get_template("page.css" if style else name).render()
        return Response(text, media_type="text/css" if style else "text/javascript")

    def _file(self, path: Path, folder: Path) -> Response:
        return FileResponse(path) if _within(path, folder) else PlainTextResponse("Not Found", 404)

    def alarm_file(self, request: Request) -> Response:
        number, name = request.path_params["number"], request.path_params["name"]
        if name not in _ALARM_FILES or number >= 10**9:
            return PlainTextResponse("Not Found", 404)
        number = routine_number(number) if request.scope["path"].startswith(f"/{ROUTINE}/") else number
        return self._file(alarm_folder(self.folder, number) / name, self.folder)

    def latest(self, request: Request) -> Response:
        path = latest_picture(self.folder, request.query_params.get("stream", ""))
        if not _within(path, self.folder):
            return Response(status_code=404)
        # Read whole, since it is replaced every second.
        return Response(path.read_bytes(), media_type="image/jpeg")

    def health(self, request: Request) -> Response:
        try:
            with self.viewer.lock:
                healthy, sentence = self.viewer.view().health
        except ScusumError:
            healthy, sentence = False, "The run folder cannot be read."
        return PlainTextResponse(sentence, 200 if healthy else 503)

    def metrics(self, request: Request) -> Response:
        with self.viewer.lock:
            return Response(metrics(self.viewer.view()), media_type="text/plain; version=0.0.4; charset=utf-8")

    def lesson_picture(self, request: Request) -> Response:
        with self.viewer.lock:
            review = self.viewer.view().review
        for lesson in review.in_time_order:
            if review.lessons and lesson.key == request.path_params["key"]:
                return self._file(review.lessons.folder(lesson) / PICTURE, review.lessons.root)
        return PlainTextResponse("Not Found", 404)

    def _teach(self, asked: Any) -> None:
        match asked:
            # By its key, since a page that was left open may show an earlier run.
            case {"action": str(action), "alarm": str(key)} if isinstance(name := asked.get("name", ""), str):
                with self.viewer.lock:
                    self.viewer.view(fresh=True).review.act(action, key, name)
                    self.viewer.view(fresh=True)
            case _:
                raise ScusumError("there is no such action. Reload the page.")

    def _renew_report(self) -> None:
        """The lesson holds even where the run folder cannot be written to."""
        with suppress(ScusumError, OSError):
            self.viewer.renew_report()

    def _change_zone(self, asked: Any) -> None:
        with self.viewer.lock:
            change_zone(self.viewer.view(fresh=True), asked)

    async def write(self, request: Request) -> Response:
        # A form on another site cannot send this type without asking first.
        if request.headers.get("content-type", "").partition(";")[0] != "application/json":
            return PlainTextResponse("Send JSON.", 415)
        try:
            asked = json.loads(await _body(request))
        except (ValueError, RecursionError):
            raise ScusumError("the request is not JSON.") from None
        if request.scope["path"] == "/zones":
            await run_in_threadpool(self._change_zone, asked)
            return JSONResponse({})
        await run_in_threadpool(self._teach, asked)
        return JSONResponse({}, background=BackgroundTask(self._renew_report))

    async def login(self, request: Request) -> Response:
        sent = request.method == "POST"
        given = parse_qs((await _body(request)).decode(errors="replace")).get("token", [""])[0] if sent else ""
        if self.access.token and not self.access.is_token(given.strip()):
            return HTMLResponse(self.page.templates.get_template("login.html").render(wrong=sent), 401 if sent else 200)
        # Whatever follows "./" stays on this host.
        response = RedirectResponse(f"./{request.query_params.get('next', '')}", 303)
        secure = request.headers.get("origin", "").startswith("https")
        response.set_cookie(*self.access.cookie, COOKIE_SECONDS, httponly=True, samesite="lax", secure=secure)
        return response

    def logout(self, request: Request) -> Response:
        (response := RedirectResponse("login", 303)).delete_cookie(self.access.cookie[0])
        return response


def create_app(folder: Path, access: Access) -> ASGIApp:
    own, packed = _Routes(folder, access), [Middleware(GZipMiddleware, compresslevel=1)]
    routes = [
        *(Route(path, own.show, middleware=packed) for path in ("/", "/live")),
        *(Route(path, own.asset) for path in ("/style.css", "/page.js", "/zones.js")),
        *(Route(f"/{name}/{{number:int}}/{{name}}", own.alarm_file) for name in (ALARMS, ROUTINE)),
        Route("/lessons/{key}.jpg", own.lesson_picture),
        Route("/latest.jpg", own.latest),
        Route("/health", own.health),
        Route("/metrics", own.metrics),
        *(Route(path, own.write, methods=["POST"]) for path in ("/teach", "/zones")),
        Route("/login", own.login, methods=["GET", "POST"]),
        Route("/logout", own.logout, methods=["POST"]),
    ]

    def refused(request: Request, error: Exception) -> Response:
        text = str(error) if isinstance(error, ScusumError) else "A file of the run cannot be read."
        return PlainTextResponse(text.encode(errors="replace"), 400 if request.method == "POST" else 503)

    return Guard(Starlette(routes=routes, exception_handlers={ScusumError: refused, OSError: refused}), access)
