"""Whole rows from readings that come a few sensors at a time."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from scusum.durations import describe_seconds
from scusum.sources.tables.blocks import Line, PartialRow
from scusum.sources.tables.layout import Layout, Sensor


def held_rows(lines: Iterable[Line], layout: Layout, sensors: Sequence[Sensor]) -> Iterator[Line]:
    """Readings join one row until a sensor is read again, so the rows come at the pace of the fastest sensor.

    Each line holds pairs of a sensor's number and its value, or why it has none.
    """
    sheet, longest = layout.sheet, min(each.interval for each in sensors)
    assert sheet is not None
    usual, resting = (np.array([layout.hold_limit(each, rests) for each in sensors]) for rests in (False, True))
    rests = np.array([each.spelling.value(each.rest[0], sheet) for each in sensors], float)
    # A sensor's first value also stands for the moments just before it.
    values = np.array([each.spelling.value(each.first[1], sheet) for each in sensors], float)
    read_at = np.array([each.first[0] for each in sensors])
    problems: dict[int, str] = {}
    row: Line | None = None
    members: set[int] = set()

    def finished(row: Line) -> Line:
        limits = np.where(values == rests, resting, usual)
        lacking = np.isnan(values) | (np.abs(row.time - read_at) > limits)
        causes = {
            number: problems.get(number)
            or f"has had no reading for over {describe_seconds(limits[number])} (input.hold_for)"
            for number in np.flatnonzero(lacking).tolist()
        }
        held = tuple(number for number in range(len(sensors)) if number not in members)
        own = np.where(lacking, np.nan, values)
        return row._replace(content=PartialRow(own.tolist(), causes, held) if causes or held else own)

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
        if not line.content:
            # An empty row is nothing new, until it shows that every sensor has fallen silent.
            if not row and len((empty := finished(line)).content.causes) == len(sensors):
                yield empty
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
