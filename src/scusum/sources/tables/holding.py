"""Whole rows from readings that come a few sensors at a time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from scusum.durations import describe_seconds
from scusum.sources.tables.blocks import Line
from scusum.sources.tables.layout import Layout, Sensor


def held_rows(lines: Iterable[Line], layout: Layout, sensors: Sequence[Sensor]) -> Iterator[Line]:
    """Readings join one row until a sensor is read again, so the rows come at the pace of the fastest sensor.

    Each line holds pairs of a sensor's number and its value, or what is wrong with that.
    """
    assert layout.sheet is not None
    limits, longest = np.array(list(map(layout.hold_limit, sensors))), min(each.interval for each in sensors)
    # A sensor's first value also stands for the moments just before it.
    values = np.array([each.spelling.value(each.first[1], layout.sheet) for each in sensors], float)
    read_at = np.array([each.first[0] for each in sensors])
    problems: dict[int, str] = {}
    row: Line | None = None
    members: set[int] = set()

    def finished(row: Line) -> Line:
        lacking = np.flatnonzero(np.isnan(values) | (np.abs(row.time - read_at) > limits)).tolist()
        if not lacking:
            return row._replace(content=values.copy())
        silent = f"'{sensors[lacking[0]].name}' has no value within {describe_seconds(limits[lacking[0]])}"
        return row._replace(content=problems.get(lacking[0], f"{silent}; input.hold_for sets that limit"))

    for line in lines:
        whole = isinstance(line.content, str) or line.time is None
        step = line.time - row.time if row and row.time is not None and line.time is not None else 0.0
        if row and (whole or not 0 <= step < longest or not members.isdisjoint(dict(line.content))):
            yield finished(row)
            # The clock may have been set back.
            read_at += min(step, 0.0)
            row, members = None, set()
        if whole:
            yield line._replace(content=line.content if isinstance(line.content, str) else "has no usable time")
            continue
        row = row or line
        for number, value in line.content:
            members.add(number)
            problems.pop(number, None)
            if isinstance(value, str):
                problems[number], value = value, np.nan
            values[number], read_at[number] = value, line.time
    if row:
        yield finished(row)
