"""The site file that `scusum watch` writes, and the record by which the same command finds it again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from scusum.errors import ScusumError
from scusum.onboarding.beginnings import Beginning, usual_interval
from scusum.onboarding.first_site import quoted
from scusum.onboarding.watched_sources import WatchedSource
from scusum.sources.recording import Footage
from scusum.storage import read_document, write_bytes, write_document

WATCH_VERSION = 1
RECORD, SITE, FOOTAGE, RUN = "watch.json", "site.yaml", "footage", "run"

_TEMPLATE = """\
# An ordinary site file, which `scusum watch` wrote and will not change. Paths are relative to it.

# For the whole site: a duration such as 8h, or a number of observations.
false_alarm_every: {interval}

# What is normal. Footage of other days and hours makes for fewer false alarms: add it here.
regimes:
{regimes}

# `unknown` is anything that is not normal. A regime that you add above can be listed in `changes` too.
streams:
{streams}
"""


@dataclass(frozen=True)
class _Record:
    sources: list[str]


def claim(folder: Path, sources: Sequence[WatchedSource]) -> None:
    """The folder must be new, or the one in which these same sources were watched."""
    record = _Record([shown for shown, _ in groupby(each.shown for each in sources)])
    if (folder / RECORD).exists():
        earlier = read_document(folder / RECORD, _Record, WATCH_VERSION, "Restore it, or give another --out.")
        if earlier != record and any(path.name != RECORD and path.is_file() for path in folder.rglob("[!.]*")):
            raise ScusumError(f"{folder}: belongs to other sources ({', '.join(earlier.sources)}). Give another --out.")
    elif any(folder.glob("[!.]*")):
        raise ScusumError(f"{folder}: is not empty, and `scusum watch` did not make it. Give another --out.")
    write_document(folder / RECORD, record, WATCH_VERSION)


def write_watched_site(
    folder: Path, sources: Sequence[WatchedSource], beginnings: Mapping[str, Beginning], interval: str | None
) -> None:
    def relative(path: str) -> str:
        return quoted(Path(os.path.relpath(path, folder.resolve())).as_posix())

    def entry(footage: Footage) -> str:
        return f"{{path: {relative(footage.path)}, end: {footage.end}}}" if footage.end else relative(footage.path)

    regimes, streams = [], []
    for source in sources:
        name, beginning = quoted(source.name), beginnings.get(source.name)
        entries = map(entry, beginning.footage) if beginning else [quoted(f"{FOOTAGE}/{source.name}")]
        regimes += [f"  {name}:", *(f"    - {each}" for each in entries)]
        streams += [f"  {name}:", f"    source: {relative(source.path) if beginning else quoted(source.path)}"]
        if source.live and source.path != source.shown and source.path.startswith("${SCUSUM"):
            streams[-1] += "  # its address has a secret: export it under this name for `scusum detect`"
        streams += [f"    normal: {name}", "    changes: [unknown]"]
        if beginning:
            streams.append(f"    watch_from: {beginning.seconds}  # what comes before is learned from")
    usual = usual_interval(
        any(each.table for each in beginnings.values()), (own.real_rate for own in beginnings.values())
    )
    text = _TEMPLATE.format(
        interval=quoted(interval) if interval else usual, regimes="\n".join(regimes), streams="\n".join(streams)
    )
    write_bytes(folder / SITE, text.encode())
