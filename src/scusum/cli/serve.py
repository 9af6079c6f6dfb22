"""scusum serve, and --serve"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from scusum.cli.terminal import say, warn
from scusum.errors import ScusumError
from scusum.runs.folder import STATUS
from scusum.runs.summary import read_summary


def run_server(run: Path, listen: str | None, names: Sequence[str]) -> None:
    from scusum.web.server import access_for, address_of, listening, serve

    access = access_for(listen, names)
    if not (run / STATUS).exists():
        read_summary(run)
    with listening(access) as listener, suppress(KeyboardInterrupt):
        address = address_of(access, listener.getsockname()[1])
        serve(run, access, listener, lambda: say(f"The page is at {address}"))


@contextmanager
def page_beside(run: Path, wanted: bool, listen: str | None, names: Sequence[str]) -> Iterator[None]:
    if not wanted:
        if listen or names:
            raise ScusumError("--listen and --allow-host are for the page. Add --serve.")
        yield
        return
    from scusum.web.server import access_for, served_beside

    with served_beside(run, access_for(listen, names), warn) as address:
        say(f"The page is at {address}")
        yield
