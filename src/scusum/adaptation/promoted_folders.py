"""Where a site keeps what was promoted, and taking that back."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from scusum.errors import ScusumError, suggest
from scusum.runs.folder import stream_folder_name
from scusum.site.schema import Site
from scusum.storage import writing


def promoted_folder(site: Site, stream: str) -> Path:
    return site.checkpoints / f"{site.path.stem}.promoted" / stream_folder_name(stream)


def chosen_streams(site: Site, streams: Sequence[str]) -> Sequence[str]:
    for name in (each for each in streams if each not in site.streams):
        raise ScusumError(f"{site.path}: there is no stream '{name}'. {suggest(name, site.streams)}")
    return streams or list(site.streams)


def demote(site: Site, streams: Sequence[str]) -> list[str]:
    names = [name for name in chosen_streams(site, streams) if promoted_folder(site, name).exists()]
    for name in names:
        with writing(folder := promoted_folder(site, name)):
            shutil.rmtree(folder)
    return names
