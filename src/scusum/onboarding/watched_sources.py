"""The sources that `scusum watch` is given: their names, and addresses that are safe to write down."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from scusum.errors import redact
from scusum.sources.discovery.cameras import cameras_in
from scusum.sources.discovery.recordings import files_under
from scusum.sources.discovery.selection import select
from scusum.sources.live.address import expand, is_live, webcam_of
from scusum.sources.named_dates import plain_name

# A password may stand before the host, in a query or in the path. One that is a variable already is safe.
_SECRET = re.compile(r"[?=]|://(?!(?:[^:/@]*:)?\$\{\w+\}@[^@]*$).*@")


@dataclass(frozen=True)
class WatchedSource:
    name: str
    path: str
    """As the site file has it."""
    shown: str
    """As it was given, without any secret."""

    @property
    def live(self) -> bool:
        return is_live(self.path)


def _host(address: str) -> str:
    return "webcam" if webcam_of(address) else re.split("[:/?]", redact(address).rpartition("@")[2].split("://")[-1])[0]


def _recorded(path: Path) -> dict[str, str]:
    """A recorder's folder may hold several cameras."""
    if not path.is_dir():
        return {plain_name(path)[0].stem: str(path)}
    cameras = cameras_in(selection, path) if (selection := select(files_under(path))) else {}
    return {name: str(pattern) for name, pattern in cameras.items()} or {path.name: str(path)}


def watched_sources(arguments: Sequence[str]) -> list[WatchedSource]:
    """An address with a secret goes into a variable of this process, and only that variable's name is kept."""
    sources: list[WatchedSource] = []
    for number, argument in enumerate(arguments, 1):
        if is_live(argument):
            expand(argument)
            stem, path, shown = _host(argument), argument, redact(argument)
            if _SECRET.search(argument):
                os.environ[variable := f"SCUSUM_CAMERA_{number}"] = expand(argument)
                path, shown = f"${{{variable}}}", re.sub(r"(://(?:\*\*\*@)?[^/?]*[/?]).*=.*", r"\1***", shown)
            found = {stem: path}
        else:
            shown = os.path.abspath(os.path.expanduser(argument))
            found = _recorded(Path(shown))
        for stem, path in found.items():
            stem = re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:60] or "stream"
            taken = {"unknown", "null", *(each.name.casefold() for each in sources)}
            names = (stem if count == 1 else f"{stem}-{count}" for count in range(1, len(sources) + 4))
            sources.append(WatchedSource(next(name for name in names if name.casefold() not in taken), path, shown))
    return sources
