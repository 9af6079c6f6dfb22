"""Copying the tables that a stream learns from, while a logger is at work. A model is stale once its table changes."""

import os
import shutil
import time
from dataclasses import replace
from pathlib import Path

from scusum.dates import DAY
from scusum.errors import ScusumError
from scusum.planning.beginnings import Beginning
from scusum.sources.discovery.recordings import discover
from scusum.sources.recording import Recording
from scusum.sources.tables.inference import table_layout
from scusum.storage import replacing


def _is_current(table: Recording) -> bool:
    """Whether its last row is of today, in any zone."""
    try:
        layout = table_layout(table)
    except ScusumError:
        return False
    if not (layout.clock and layout.clock.dated and layout.ends):
        return False
    return abs((layout.clock.read(layout.ends[1]) or 0.0) - time.time()) < DAY


def with_copied_tables(beginning: Beginning, folder: Path, follow: bool) -> Beginning:
    """With its tables copied into this folder, if they may yet grow or be rotated."""
    if not beginning.table:
        return beginning
    tables = [discover([each])[0] for each in beginning.footage]
    if not (follow or _is_current(tables[-1])):
        return beginning
    home = os.path.commonpath([each.name.parent for each in tables])
    copies = [folder.absolute() / each.name.relative_to(home) for each in tables]
    for table, copy in zip(tables, copies, strict=True):
        with replacing(copy) as temporary:
            shutil.copyfile(table.name, temporary)
    footage = [replace(each, path=str(copy)) for each, copy in zip(beginning.footage, copies, strict=True)]
    return replace(beginning, footage=footage)
