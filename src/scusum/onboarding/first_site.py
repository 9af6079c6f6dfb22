"""A first site file, guessed from how the folders are named."""

import json
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError, some
from scusum.onboarding.groups import Groups, by_camera, groups_in
from scusum.planning.beginnings import USUAL_SHARE, Beginning, beginning_of, usual_interval
from scusum.sources.discovery.probe import LARGE_PIXELS, dated_rate, estimate
from scusum.sources.discovery.recordings import discover
from scusum.sources.recording import Footage, Recording
from scusum.storage import write_bytes

_REGIME_PARENTS = {"footage", "regimes", "train", "training"}
_STREAM_PARENTS = {"recordings", "streams", "cameras", "sensors", "test"}
_NORMAL = re.compile(r"(?i)normal|calm|quiet|usual|baseline|^day")
MOST_ENTRIES = 24

_TEMPLATE = """\
# Paths are relative to this file. `scusum check` validates it and draws what the networks will see.

# For the whole site: a duration such as 8h, or a number of observations.
false_alarm_every: {interval}
{input}
# A regime is one way that a scene can look, and gets its own network. Give it only footage that looks that way,
# from several days if you can. Part of a file: {{path: clip.mp4, start: 10, end: 25}}
regimes:
{regimes}

# What to watch. These are guesses: check each stream's normal regime, and that it is not its own training footage.
# `changes` lists regimes that the stream may turn into; `unknown` is anything else that is not normal.
streams:
{streams}

training:
  preset: small  # full, on a GPU

# notify: ["ntfys://my-secret-topic"]  # any Apprise URL, or mqtt://; `scusum notify` sends a test
# wandb: {{project: cameras}}
"""
_VIDEO_INPUT = """
input:
  fps: 5  # observations a second, or all
  # idle: true                  # decode only key frames while all is quiet: many times the large cameras
  # crop: [0, 0.1, 1, 1]        # left, top, right, bottom, as fractions
  # masks: [[0, 0, 0.4, 0.06]]  # blanked, such as a burnt-in clock
"""


def quoted(text: str) -> str:
    plain = re.fullmatch(r"\w[\w./*-]*", text) and text.lower() != "null"
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def idle_advice(site: Path) -> str:
    return f"this video is large; with `input: {{idle: true}}` in {site}, a core watches several times as much of it"


def _entry(footage: Footage, folder: Path) -> str:
    path = quoted(Path(os.path.relpath(footage.path, folder)).as_posix())
    return f"{{path: {path}, end: {footage.end}}}" if footage.end else path


def _beginnings(streams: Groups) -> dict[str, Beginning]:
    """A stream with no other footage learns from its own beginning, if that is enough and short to write down."""
    found = {}
    for name, group in streams.items():
        with suppress(ScusumError):
            if len(group.selection.paths) <= MOST_ENTRIES / USUAL_SHARE or group.selection.kind == "images":
                found[name] = beginning_of(Footage(str(group.path)), USUAL_SHARE)
    return {name: each for name, each in found.items() if len(each.footage) <= MOST_ENTRIES}


def write_first_site(folder: Path, path: Path, overwrite: bool, note: Callable[[str], None]) -> Path:
    if not folder.is_dir():
        raise ScusumError(f"{folder}: is not a folder. Give the folder that holds the recordings.")
    if path.exists() and not overwrite:
        raise ScusumError(f"{path}: already exists. Use --overwrite, or another --out.")
    regimes: Groups = {}
    streams: Groups = {}
    others: Groups = {}
    for name, group in groups_in(folder.absolute(), note).items():
        if group.path.is_dir() and name.casefold() in _REGIME_PARENTS:
            regimes |= groups_in(group.path, note, name)
        elif group.path.is_dir() and name.casefold() in _STREAM_PARENTS:
            streams |= groups_in(group.path, note, name)
        else:
            others[name] = group
    others = by_camera(others)
    if regimes and streams and others:
        note(f"{folder}: left out {some(list(others))}, being neither among the regimes nor among the streams")
    regimes, streams = regimes or others or streams, streams or others or regimes
    if not regimes:
        raise ScusumError(f"{folder}: holds no video, images or tables. Give the folder that holds the recordings.")
    beginnings = _beginnings(streams) if regimes is streams and not any(map(_NORMAL.search, regimes)) else {}
    regimes = {f"{name}_footage" if name == UNKNOWN else name: group for name, group in regimes.items()}

    def size(name: str) -> int:
        return sum(each.stat().st_size for each in regimes[name].selection.paths if each.exists())

    # Failing a telling name, the regime with the most footage is the likeliest to be normal.
    usual = next(filter(_NORMAL.search, regimes), None) or max(regimes, key=size)
    stream_lines, regime_lines, rates = [], [], []
    for name, group in streams.items():
        normal, kind = name if name in regimes else usual, group.selection.kind
        named = [each for each, own in regimes.items() if each not in (normal, *streams) and own.selection.kind == kind]
        source, changes = _entry(Footage(str(group.path)), path.parent), ", ".join(map(quoted, [*named, UNKNOWN]))
        later = f", watch_from: {beginnings[name].seconds}" if name in beginnings else ""
        stream_lines.append(
            f"  {quoted(name)}: {{source: {source}, normal: {quoted(normal)}, changes: [{changes}]{later}}}"
        )
        rates.append(dated_rate(discover([Footage(str(group.path))])) if kind == "images" else None)
    for name, group in regimes.items():
        entries = beginnings[name].footage if name in beginnings else [Footage(str(group.path))]
        regime_lines.append(f"  {quoted(name)}: [{', '.join(_entry(each, path.parent) for each in entries)}]")
        if name in beginnings:
            note(f"'{name}' learns from its first {beginnings[name].described}, which is taken to be normal")
    for group in (regimes | streams).values():
        if text := group.selection.describe_left_out():
            note(f"{group.path}: {text}")
    videos = (
        Recording("video", (each.selection.paths[0],)) for each in streams.values() if each.selection.kind == "video"
    )
    if any((estimate(each, None).pixels or 0) >= LARGE_PIXELS for each in videos):
        note(idle_advice(path))
    tables = any(each.selection.kind == "table" for each in regimes.values())
    text = _TEMPLATE.format(
        interval=usual_interval(tables, rates),
        input="" if tables else _VIDEO_INPUT,
        regimes="\n".join(regime_lines),
        streams="\n".join(stream_lines),
    )
    write_bytes(path, text.encode())
    return path
