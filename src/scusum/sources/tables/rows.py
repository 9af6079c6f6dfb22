"""Reading sensor tables, a row at a time: CSV, TSV, whitespace tables and .npy."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scusum.sources.recording import End, Fault, Frame, Recording
from scusum.sources.tables.layout import clock_time, load_array, table_layout

Row = tuple[str, float | None, np.ndarray | str]
"""Where it stands, its time if the table has times, and its values or what is wrong with it."""


def _rows(path: Path, wanted: Sequence[str] | None) -> Iterator[Row]:
    layout = table_layout(path)
    places = layout.choose(path, wanted)
    names = dict(zip(layout.places, layout.names, strict=True))
    if (text := layout.text) is None:
        for number, row in enumerate(load_array(path)):
            values = row[places].astype(np.float64)
            yield f"row {number}", None, values if np.isfinite(values).all() else "a value is NaN or infinite"
        return
    for line, cells in text.rows():
        if line < layout.first_line:
            continue
        extra = any(cells[text.width :]) or (text.delimiter is None and len(cells) != text.width)
        problem = f"has {len(cells)} cells where {text.width} are usual" if extra else None
        cells += [""] * (text.width - len(cells))
        time = None
        for place in layout.times:
            part = clock_time(cells[place]) if ":" in cells[place] else text.number(cells[place])
            part = clock_time(cells[place]) if part is None else part
            if part is None or not math.isfinite(part):
                time, problem = None, f"'{cells[place][:40]}' is not a time"
                break
            time = (time or 0.0) + part * layout.time_unit
        numbers = [text.number(cells[place]) for place in places]
        for place, value in zip(places, numbers, strict=True):
            if value is None or not math.isfinite(value):
                content = f"holds '{cells[place][:40]}', not a plain number" if cells[place] else "is empty"
                problem = problem or f"column '{names[place]}' {content}"
        yield f"line {line}", time, problem or np.array(numbers, np.float64)


def read_table(recording: Recording, wanted: Sequence[str] | None) -> Iterator[Frame | Fault | End]:
    """Rows without times come one a second, unless the recording states a rate."""
    path = recording.paths[0]
    period, shift, last, found = 1 / (recording.rate or 1.0), None, None, False
    for number, (where, stamp, values) in enumerate(_rows(path, wanted)):
        time = number * period if shift is None or last is None else last + period
        if stamp is not None and recording.rate is None:
            if shift is None or (last is not None and stamp + shift < last):
                shift = time - stamp
            time = stamp + shift
            period = time - last if last is not None and time > last else period
        last = time
        if recording.end is not None and time >= recording.end - 1e-9:
            yield End(recording.end)
            return
        if time >= recording.start - 1e-9:
            found = True
            unread = isinstance(values, str)
            yield Fault(time, f"{where}: {values}", str(path), True) if unread else Frame(time, values, str(path))  # type: ignore[arg-type]
    if found:
        yield End((last or 0.0) + period)
    else:
        yield Fault(recording.start, f"has no rows from {recording.start:g} s on", str(path))
