"""Which columns of the normal tables are watched, and which of them by their increase."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from scusum.errors import ScusumError, some, suggest
from scusum.sources.observations import Notice
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording
from scusum.sources.tables.delimited import name_key
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.layout import usual_step
from scusum.sources.tables.watched_values import LEAST_SHARE


def require_columns(recordings: Sequence[Recording], columns: Sequence[str]) -> None:
    """Each table must have some of the columns, and each column must be in some table."""
    lacking = [table_layout(each).present(each.name, columns)[1].keys() for each in recordings]
    for place in set(lacking[0]).intersection(*lacking):
        table_layout(recordings[0]).choose(recordings[0].name, [columns[place]])


def _shares_present(recordings: Sequence[Recording], preprocessing: Preprocessing) -> np.ndarray:
    columns = preprocessing.columns or ()
    layouts = ((each, table_layout(each)) for each in recordings)
    if all(own.whole and set(columns) <= set(own.names) and not preprocessing.missing for _, own in layouts):
        return np.ones(len(columns))
    counts, rows = np.zeros(len(columns)), 0
    for recording in recordings:
        for item in StreamReader(preprocessing).read_in_bulk(recording):
            if not isinstance(item, Notice):
                values = np.atleast_2d(np.asarray(item.values))
                counts, rows = counts + np.isfinite(values).sum(0), rows + len(values)
    # Footage without any row is refused when it is decoded, with the cause.
    return counts / counts.max() if rows else np.ones(len(columns))


def _stated_meters(stated: Sequence[str], columns: Sequence[str]) -> list[str]:
    known = {name_key(name): name for name in columns}
    for name in (each for each in stated if name_key(each) not in known):
        raise ScusumError(f"input.meters: '{name}' is not among the watched columns. {suggest(name, columns)}")
    return [known[name_key(name)] for name in stated]


def choose_sensors(recordings: Sequence[Recording], asked: Preprocessing) -> tuple[Preprocessing, list[str]]:
    """What the site file leaves open, with a note on each guess. The first table says what its columns are."""
    layout, notes = table_layout(first := recordings[0]), []
    sensors, lacking = layout.present(first.name, asked.columns)
    columns = asked.columns or layout.names
    require_columns(recordings, columns)
    if asked.meters is None:
        found = (name for place, name in enumerate(columns) if place not in lacking)
        meters = [name for name, each in zip(found, sensors, strict=True) if each.meter]
    else:
        meters = _stated_meters(asked.meters, columns)
    shares = _shares_present(recordings, replace(asked, columns=columns, meters=None))
    if scarce := [name for name, share in zip(columns, shares, strict=True) if share < LEAST_SHARE]:
        listed = (
            some([f"'{name}'" for name in scarce]) + f" is absent from over {1 - LEAST_SHARE:.0%} of the normal rows"
        )
        if asked.columns or not layout.named:
            raise ScusumError(f"{first.name}: column {listed}. Leave it out with input.columns, or give other footage.")
        notes.append(f"{first.name}: {listed}, and so is not watched")
    columns, meters = tuple(name for name in columns if name not in scarce), [n for n in meters if n not in scarce]
    if meters and asked.meters is None:
        listed = some([f"'{name}'" for name in meters])
        notes.append(f"{first.name}: watched by their increase, as meters: {listed}; input.meters overrules that")
    step = (1 / first.rate if first.rate else usual_step(layout.times)) if meters else None
    return replace(asked, columns=columns, meters=tuple(meters) or None, meter_step=step), notes
