"""The sources that `scusum watch` is given: their names, and addresses that are safe to write down."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from scusum.errors import ScusumError, redact
from scusum.onboarding.groups import cameras_under
from scusum.sources.discovery.examination import examined
from scusum.sources.discovery.recordings import files_of, files_under
from scusum.sources.live.address import expand, is_broker, is_live, webcam_of
from scusum.sources.live.broker import BrokerAddress
from scusum.sources.named_dates import plain_name
from scusum.sources.recording import Footage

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

    @property
    def topics(self) -> bool:
        return is_broker(self.path)


def _stem(address: str) -> str:
    """Its host, or the last level that all of its topics share."""
    if is_broker(address):
        broker = BrokerAddress.of(address)
        return broker.roots[0].rpartition("/")[2] or broker.host
    return "webcam" if webcam_of(address) else re.split("[:/?]", redact(address).rpartition("@")[2].split("://")[-1])[0]


def shown_of(argument: str) -> str:
    """Without looking into a folder, which may be large."""
    if not is_live(argument):
        return os.path.abspath(os.path.expanduser(argument))
    expand(argument)
    if is_broker(argument):
        try:
            BrokerAddress.of(argument)
        except ScusumError as error:
            raise ScusumError(f"{redact(argument)}: {error}") from None
    shown = redact(argument)
    return re.sub(r"(://(?:\*\*\*@)?[^/?]*[/?]).*=.*", r"\1***", shown) if _SECRET.search(argument) else shown


def _recorded(path: Path, streams: Mapping[str, str]) -> dict[str, str]:
    """A recorder's folder may hold several cameras. Those that `streams` watch already stay as they are."""
    if not path.is_dir():
        return {plain_name(path)[0].stem: str(path)}
    kept = {name: own for name, own in streams.items() if Path(own).is_relative_to(path)}
    if str(path) in kept.values():
        return kept
    cameras = cameras_under(selection, path) if (selection := examined(files_under(path))) else {}
    found = {name: str(pattern) for name, pattern in cameras.items()} or {path.name: str(path)}
    if not (kept and selection):
        return kept or found
    unwatched = set(selection.paths).difference(*map(_files, kept.values()))
    return kept | {name: own for name, own in found.items() if name not in kept and unwatched.intersection(_files(own))}


def _files(path: str) -> Iterator[Path]:
    # A recorder may have deleted all of a camera's files.
    with suppress(ScusumError):
        yield from files_of(Footage(path))


def watched_sources(
    arguments: Sequence[str], streams: Mapping[str, str] | None = None, earlier: Sequence[str] = ()
) -> list[WatchedSource]:
    """An address with a secret goes into a variable of this process, and only that variable's name is kept.

    `streams` has the source of each stream that `earlier` arguments gave.
    """
    sources: list[WatchedSource] = []
    for number, argument in enumerate(arguments, 1):
        shown = shown_of(argument)
        if not is_live(argument):
            found = _recorded(Path(shown), streams if streams and shown in earlier else {})
        elif _SECRET.search(argument):
            variable = f"SCUSUM_{'BROKER' if is_broker(argument) else 'CAMERA'}_{number}"
            os.environ[variable] = expand(argument)
            found = {_stem(argument): f"${{{variable}}}"}
        else:
            found = {_stem(argument): argument}
        for stem, path in found.items():
            stem = re.sub(r"[^\w.-]+", "-", stem).strip(".-")[:60] or "stream"
            taken = {"unknown", "null", *(each.name.casefold() for each in sources)}
            names = (stem if count == 1 else f"{stem}-{count}" for count in range(1, len(sources) + 4))
            sources.append(WatchedSource(next(name for name in names if name.casefold() not in taken), path, shown))
    return sources
