"""Serving the page: in this process, or in one beside detection."""

import os
import pickle
import socket
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from scusum.errors import ScusumError
from scusum.processes import start_module
from scusum.web.guard import TOKEN_VARIABLE, Access, split_address

DEFAULT_HOST, DEFAULT_PORT = "127.0.0.1", 8464
RESTART_SECONDS, LONGEST_START_SECONDS = 5.0, 30.0
NICENESS = 5


def access_for(listen: str | None, names: Sequence[str]) -> Access:
    text = f"{DEFAULT_HOST}:{listen.lstrip(':')}" if listen and listen.lstrip(":").isdecimal() else listen
    if not (address := split_address(text or DEFAULT_HOST)) or (address[1] or 0) > 65535:
        raise ScusumError(f"--listen {listen}: is not an address. Write it like 8464, 0.0.0.0:8464 or [::1]:8464.")
    for name in (each for each in names if split_address(each) != (each.lower(), None)):
        raise ScusumError(f"--allow-host {name}: is not a host's name. Write it like cameras.example, with no port.")
    port = DEFAULT_PORT if address[1] is None else address[1]
    return Access(address[0], port, os.environ.get(TOKEN_VARIABLE, "").strip() or None, tuple(names))


def listening(access: Access) -> socket.socket:
    try:
        return socket.create_server(
            (access.host, access.port), family=socket.AF_INET6 if ":" in access.host else socket.AF_INET
        )
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else "no such host"
        raise ScusumError(
            f"cannot listen on {access.host}:{access.port} ({cause}). Give another with --listen."
        ) from None


def address_of(access: Access, port: int) -> str:
    host = socket.gethostname() if access.host in ("0.0.0.0", "::") else access.host
    return f"http://{f'[{host}]' if ':' in host else host}:{port}/"


def serve(folder: Path, access: Access, listener: socket.socket, ready: Callable[[], None]) -> None:
    import uvicorn

    from scusum.web.app import create_app

    options = {"access_log": False, "proxy_headers": False, "server_header": False, "timeout_graceful_shutdown": 2}
    config = uvicorn.Config(create_app(folder, access), log_level="error", lifespan="off", ws="none", **options)  # type: ignore[arg-type]
    config.load()
    ready()
    uvicorn.Server(config).run([listener])


@contextmanager
def served_beside(folder: Path, access: Access, warn: Callable[[str], None]) -> Iterator[str]:
    """Gives the page's address once it answers. Its process has a low priority, and is started again if it ends."""
    with listening(access) as trial:
        access = replace(access, port=trial.getsockname()[1])
    done, starting, processes = threading.Event(), threading.Lock(), list[subprocess.Popen[bytes]]()
    started = threading.Event()

    def keep_serving() -> None:
        while True:
            with starting:
                if done.is_set():
                    return
                processes.append(
                    process := start_module(__name__, NICENESS, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
                )
            with suppress(OSError), process:
                assert process.stdin and process.stdout
                pickle.dump((folder, access), process.stdin)
                process.stdin.flush()
                process.stdout.readline()
                started.set()
                process.wait()
            started.set()
            if not done.is_set() and len(processes) == 1:
                warn(
                    f"The page's process ended with status {process.returncode}. Watching goes on, and it is restarted."
                )
            del processes[1:-1]
            done.wait(RESTART_SECONDS)

    (thread := threading.Thread(target=keep_serving, daemon=True)).start()
    try:
        started.wait(LONGEST_START_SECONDS)
        yield address_of(access, access.port)
    finally:
        with starting:
            done.set()
            for process in processes:
                process.kill()
        thread.join()


def _serve_for_parent() -> None:
    folder, access = pickle.load(sys.stdin.buffer)

    def end_with_parent() -> None:
        os.read(sys.stdin.fileno(), 1)
        os._exit(0)

    threading.Thread(target=end_with_parent, daemon=True).start()
    try:
        serve(folder, access, listening(access), lambda: print(flush=True))
    except ScusumError:
        sys.exit(2)


if __name__ == "__main__":
    _serve_for_parent()
