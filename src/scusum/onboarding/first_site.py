"""A first site file, guessed from how the folders are named."""

import json
import os
import re
from pathlib import Path

from scusum.detection.evidence.interface import UNKNOWN
from scusum.errors import ScusumError
from scusum.sources.discovery import files_under, natural_key, select
from scusum.sources.recording import Kind
from scusum.storage import write_bytes

_REGIME_PARENTS = {"footage", "regimes", "train", "training"}
_STREAM_PARENTS = {"recordings", "streams", "cameras", "sensors", "test"}
_OUR_FOLDERS = {"checkpoints", "wandb"}
_NORMAL = re.compile(r"(?i)normal|calm|quiet|usual|baseline|^day")
Groups = dict[str, tuple[Path, Kind]]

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

# wandb: {{project: cameras}}
"""
_VIDEO_INPUT = """
input:
  fps: 5  # observations a second, or all
  # crop: [0, 0.1, 1, 1]        # left, top, right, bottom, as fractions
  # masks: [[0, 0, 0.4, 0.06]]  # blanked, such as a burnt-in clock
"""


def quoted(text: str) -> str:
    plain = re.fullmatch(r"\w[\w./-]*", text) and text.lower() != "null"
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())


def _groups(folder: Path) -> Groups:
    """The name, path and kind of each subfolder with footage or, without any, of each recording."""
    folders = [path for path in folder.glob("[!.]*") if path.is_dir() and path.name not in _OUR_FOLDERS]
    folders = sorted((path for path in folders if not (path / "events.jsonl").exists()), key=natural_key)
    if groups := {path.name: (path, found[0]) for path in folders if (found := select(files_under(path)))}:
        return groups
    kind, paths = select(path for path in folder.glob("[!.]*") if path.is_file()) or ("video", [])
    return {folder.resolve().name: (folder, kind)} if kind == "images" else {path.stem: (path, kind) for path in paths}


def write_first_site(folder: Path, path: Path, overwrite: bool) -> Path:
    if not folder.is_dir():
        raise ScusumError(f"{folder}: is not a folder. Give the folder that holds the recordings.")
    if path.exists() and not overwrite:
        raise ScusumError(f"{path}: already exists. Use --overwrite, or another --out.")
    regimes: Groups = {}
    streams: Groups = {}
    others: Groups = {}
    for name, (child, kind) in _groups(folder).items():
        if child.is_dir() and name.casefold() in _REGIME_PARENTS:
            regimes |= _groups(child)
        elif child.is_dir() and name.casefold() in _STREAM_PARENTS:
            streams |= _groups(child)
        else:
            others[name] = child, kind
    regimes, streams = regimes or others or streams, streams or others or regimes
    if not regimes:
        raise ScusumError(f"{folder}: holds no video, images or tables. Give the folder that holds the recordings.")
    regimes = {f"{name}_footage" if name == UNKNOWN else name: group for name, group in regimes.items()}

    def relative(target: Path) -> str:
        return quoted(Path(os.path.relpath(target, path.parent)).as_posix())

    def size(name: str) -> int:
        target = regimes[name][0]
        return sum(
            each.stat().st_size for each in (files_under(target) if target.is_dir() else [target]) if each.exists()
        )

    # Failing a telling name, the regime with the most footage is the likeliest to be normal.
    usual = next(filter(_NORMAL.search, regimes), None) or max(regimes, key=size)
    lines = []
    for name, (target, kind) in streams.items():
        normal = name if name in regimes else usual
        named = [each for each in regimes if each != normal and each not in streams and regimes[each][1] == kind]
        changes = ", ".join(map(quoted, [*named, UNKNOWN]))
        lines.append(
            f"  {quoted(name)}: {{source: {relative(target)}, normal: {quoted(normal)}, changes: [{changes}]}}"
        )
    tables = any(kind == "table" for _, kind in regimes.values())
    text = _TEMPLATE.format(
        interval="10000" if tables else "8h",
        input="" if tables else _VIDEO_INPUT,
        regimes="\n".join(f"  {quoted(name)}: [{relative(target)}]" for name, (target, _) in regimes.items()),
        streams="\n".join(lines),
    )
    write_bytes(path, text.encode())
    return path
