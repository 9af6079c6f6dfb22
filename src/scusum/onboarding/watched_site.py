"""The site file that `scusum watch` writes, and the record by which the same command finds it again."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from pathlib import Path

import yaml

from scusum.errors import ScusumError
from scusum.onboarding.first_site import quoted
from scusum.onboarding.watched_sources import WatchedSource, shown_of, watched_sources
from scusum.planning.beginnings import USUAL_PICTURES, Beginning, usual_interval
from scusum.site.kept_beginning import READINGS, SENSOR_COLUMN
from scusum.site.schema import Site, load_site
from scusum.sources.live.subscription import rows_a_second, subscribed_layout
from scusum.sources.recording import Footage, Recording, TableHints
from scusum.sources.tables.text import open_text
from scusum.storage import read_document, write_bytes, write_document

WATCH_VERSION = 1
# Live sensors get no fewer rows between false alarms than a table does.
USUAL_ROWS = 10_000
RECORD, SITE, FOOTAGE, RUN = "watch.json", "site.yaml", "footage", "run"

_TEMPLATE = """\
# An ordinary site file, which `scusum watch` wrote. It only ever adds a stream to it. Paths are relative to it.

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


def _shown(sources: Sequence[WatchedSource]) -> list[str]:
    return [shown for shown, _ in groupby(each.shown for each in sources)]


def _arranged(folder: Path, arguments: Sequence[str], earlier: list[str]) -> list[WatchedSource]:
    """Names and variables go by a source's place, so those of the earlier commands keep theirs."""
    site = load_site(folder / SITE) if (folder / SITE).exists() else None
    known = {**site.streams, **site.newcomers} if site else {}
    streams = {name: os.path.abspath(own.source[0].path) for name, own in known.items()}
    if _shown(sources := watched_sources(arguments, streams, earlier))[: len(earlier)] == earlier:
        return sources
    given = {shown_of(each): each for each in arguments}
    if len(given) == len(arguments) and len(set(earlier)) == len(earlier):
        places = [given.get(shown, shown) for shown in dict.fromkeys([*earlier, *given])]
        sources = watched_sources(places, streams, earlier)
        absent = {each.name for each in sources if each.shown not in given}
        if not absent or (site and absent.isdisjoint(streams)):
            return sources
    raise ScusumError(
        f"{folder}: belongs to other sources ({', '.join(earlier)}). Give those first and any new ones after them, "
        f"or another --out. To leave one out, remove its stream from {SITE}."
    )


def claim(folder: Path, arguments: Sequence[str]) -> list[WatchedSource]:
    """The folder must be new, or one in which some of these sources were watched. Gives those that are to be."""
    earlier = []
    if (folder / RECORD).exists():
        record = read_document(folder / RECORD, _Record, WATCH_VERSION, "Restore it, or give another --out.")
        if any(path.name != RECORD and path.is_file() for path in folder.rglob("[!.]*")):
            earlier = record.sources
    elif any(folder.glob("[!.]*")):
        raise ScusumError(f"{folder}: is not empty, and `scusum watch` did not make it. Give another --out.")
    given = set(map(shown_of, arguments))
    sources = _arranged(folder, arguments, earlier)
    write_document(folder / RECORD, _Record(_shown(sources)), WATCH_VERSION)
    return [each for each in sources if each.shown in given]


def unknown_sources(site: Site, sources: Sequence[WatchedSource]) -> list[WatchedSource]:
    """The user may have renamed a stream, or given it another address."""
    streams = {**site.streams, **site.newcomers}
    known = {*streams, *site.regimes, *(each.source[0].path for each in streams.values())}
    return [each for each in sources if known.isdisjoint([each.name, each.path])]


def _relative(path: str, folder: Path) -> str:
    return quoted(Path(os.path.relpath(path, folder.resolve())).as_posix())


def add_stream(folder: Path, source: WatchedSource, learn: str | None) -> None:
    """As the first of the streams. All else stays as the user left it."""
    with open_text(folder / SITE) as file:
        text = file.read().rstrip("\x1a").replace("\xa0", " ")
    root = yaml.compose(text, yaml.SafeLoader)
    assert root is not None
    streams = next(own for key, own in root.value if key.value == "streams")
    first, address = (
        streams.value[0][0].start_mark,
        quoted(source.path) if source.live else _relative(source.path, folder),
    )
    amount = f", learn: {quoted(learn)}" if learn else ""
    entry = f"{quoted(source.name)}: {{source: {address}{amount}}}{',' * bool(streams.flow_style)}"
    write_bytes(
        folder / SITE,
        f"{text[: first.index]}{entry}\n{' ' * first.column}{text[first.index :]}".encode(errors="replace"),
    )


def write_watched_site(
    folder: Path, sources: Sequence[WatchedSource], beginnings: Mapping[str, Beginning], interval: str | None
) -> None:
    relative = partial(_relative, folder=folder)

    def entry(footage: Footage) -> str:
        return f"{{path: {relative(footage.path)}, end: {footage.end}}}" if footage.end else relative(footage.path)

    regimes, streams, rates = [], [], [own.real_rate for own in beginnings.values()]
    for source in sources:
        name, beginning = quoted(source.name), beginnings.get(source.name)
        entries = map(entry, beginning.footage) if beginning else [quoted(f"{FOOTAGE}/{source.name}")]
        if source.topics:
            table = f"{FOOTAGE}/{source.name}/{READINGS}"
            regimes += [f"  {name}:", f"    footage: [{quoted(table)}]", f"    input: {{name_column: {SENSOR_COLUMN}}}"]
            normal = Recording("table", (folder / table,), hints=TableHints(name_columns=(SENSOR_COLUMN,)))
            rates.append(rows_a_second(subscribed_layout(normal, None)) * USUAL_PICTURES / USUAL_ROWS)
        else:
            regimes += [f"  {name}:", *(f"    - {each}" for each in entries)]
        streams += [f"  {name}:", f"    source: {relative(source.path) if beginning else quoted(source.path)}"]
        if source.live and source.path != source.shown and source.path.startswith("${SCUSUM"):
            streams[-1] += "  # its address has a secret: export it under this name for `scusum detect`"
        streams += [f"    normal: {name}", "    changes: [unknown]"]
        if beginning:
            streams.append(f"    watch_from: {beginning.seconds}  # what comes before is learned from")
    usual = usual_interval(any(each.table for each in beginnings.values()), rates)
    text = _TEMPLATE.format(
        interval=quoted(interval) if interval else usual, regimes="\n".join(regimes), streams="\n".join(streams)
    )
    write_bytes(folder / SITE, text.encode())
