"""Working out a table's layout from a survey of it."""

import itertools
import statistics
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from scusum.errors import ScusumError
from scusum.sources.recording import Recording, TableHints
from scusum.sources.tables import labels, roles
from scusum.sources.tables.cells import Spelling, is_missing, usual_spelling
from scusum.sources.tables.clock import find_clock, place_of
from scusum.sources.tables.codes import looks_like_code
from scusum.sources.tables.delimited import Delimited, Row, name_key
from scusum.sources.tables.header import Header, find_header
from scusum.sources.tables.layout import Key, Layout, Sensor, numbered
from scusum.sources.tables.meters import counts_up, is_meter
from scusum.sources.tables.pace import Pace
from scusum.sources.tables.sheets import Sheet, open_sheet
from scusum.sources.tables.survey import survey

MOST_COLUMNS = 4096
# A column that is empty in this share of the rows, and after this share of its readings, is logged more slowly.
SPARSE_SHARE, LEAST_EMPTY = 0.1, 5
# In long format, runs of this many readings show whether a sensor counts up.
RUN = 16


def load_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except (OSError, ValueError, EOFError):
        raise ScusumError(
            f"{path}: is cut short or holds Python objects. Save a plain array with numpy.save."
        ) from None
    if array.ndim not in (1, 2) or array.dtype.kind not in "biuf" or not array.size:
        raise ScusumError(f"{path}: holds {array.dtype} of shape {array.shape}. Save numbers as (rows, sensors).")
    return array.reshape(len(array), -1)


def table_layout(recording: Recording) -> Layout:
    path, hints = recording.paths[0], recording.hints
    try:
        with path.open("rb") as file:
            head, status = file.read(8), path.stat()
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check its permissions.") from None
    if head.startswith(b"\x93NUMPY"):
        count, width = load_array(path).shape
        layout = Layout(tuple(Sensor(name, place) for place, name in enumerate(numbered(width))), False, count)
    else:
        layout = _sheet_layout(path, head, hints, status.st_size, status.st_mtime_ns)
    if layout.clock and layout.clock.problem:
        if recording.rate is None:
            raise ScusumError(f"{path}: {layout.clock.problem}")
        layout = replace(layout, clock=None, times=(), ends=())
    if len(layout.sensors) > MOST_COLUMNS:
        raise ScusumError(f"{path}: has {len(layout.sensors)} columns of values; a table may have 1 to {MOST_COLUMNS}.")
    return layout


@lru_cache(64)
def _sheet_layout(path: Path, head: bytes, hints: TableHints, *version: int) -> Layout:
    return sheet_layout(open_sheet(path, head), hints)


def sheet_layout(sheet: Sheet, hints: TableHints) -> Layout:
    path, found = sheet.path, survey(sheet)
    header = find_header(sheet, found.rows)
    above = tuple(cells for _, cells in found.rows[: header.start])
    spaced = isinstance(sheet, Delimited) and sheet.delimiter is None
    data = [(line, cells) for line, cells in found.rows[header.start :] if cells not in above]
    data = [(line, cells + [""] * sheet.width) for line, cells in data if not spaced or len(cells) == sheet.width]
    if not data:
        raise ScusumError(f"{path}: has no rows of numbers. A table needs a row for each moment.")
    rows = [cells for _, cells in data]
    columns = {n: [cells[n] for cells in rows if not is_missing(cells[n])] for n in range(sheet.width)}
    clock, timed = find_clock(sheet, header, columns, rows, hints)
    times = [clock.read(cells) if clock else float(line) for line, cells in data]
    first_line = found.rows[header.start][0]
    layout = Layout((), bool(header.names), found.count - header.start, sheet, header, above, first_line, clock)
    if clock:
        layout = replace(layout, times=tuple(each for each in times if each is not None))
        low, high = layout.sane_times
        sane = [(time, row) for time, row in zip(times, rows, strict=True) if time is not None and low <= time <= high]
        ends = (min(sane)[1][: sheet.width], max(sane)[1][: sheet.width]) if sane else ()
        layout = replace(layout, ends=ends, hold_for=hints.hold_for)

    titles = header.names or [""] * sheet.width
    spellings = {n: usual_spelling(cells, sheet) for n, cells in columns.items() if cells and n not in timed}
    numbers = {
        place: [value for cell in columns[place] if (value := own.value(cell, sheet)) is not None]
        for place, own in spellings.items()
        if own
    }
    ordinary = {n: values for n, values in numbers.items() if not _is_no_sensor(layout, data, n, values)}
    # A row of totals has neither a time nor a name.
    own_rows = [row for row, time in zip(rows, times, strict=True) if time is not None]
    own_times = [time for time in times if time is not None]
    if hints.name_columns is not None:
        keys = [place_of(sheet, header, name, "name_column") for name in hints.name_columns]
    else:
        texts = [place for place, own in spellings.items() if own is None]
        keys = roles.name_columns(titles, own_rows, own_times, texts, ordinary) if clock and own_rows else []
        quantities = len(ordinary.keys() - set(keys))
        for place in list(keys):
            own_labels = [row[place] for row in own_rows]
            folded = own_labels if labels.kept_apart(own_labels, own_times) else list(map(name_key, own_labels))
            if labels.has_only_slips(folded, own_times, quantities):
                keys.remove(place)
                layout = replace(layout, sole_labels=(*layout.sole_labels, (place, statistics.mode(own_labels))))
    if keys:
        places = [place for place in ordinary if place not in keys and place not in dict(layout.sole_labels)]
        readings = [place for place in places if roles.is_reading(titles[place])]
        apart = frozenset().union(*(labels.kept_apart([row[n] for row in own_rows], own_times) for n in keys))
        return _tallied(replace(layout, name_places=tuple(keys), apart=apart), readings or places)

    sensors, runs = [], _runs(data)
    for place in range(sheet.width):
        role = "a time" if place in timed else "empty" if not columns[place] else "" if place in numbers else "text"
        name = layout.title(place) if place not in header.unnamed or _follows_a_name(header, place) else ""
        sensor = Sensor(name, place, spellings.get(place) or Spelling(), role)
        if place in numbers and place not in ordinary:
            sensor = replace(sensor, left_out=_is_no_sensor(layout, data, place, numbers[place]))
        elif place in numbers and header.names and not header.commented:
            sensor = _as_counted(layout, sensor, [[cells[place] for cells in run] for run in runs])
        if name and (titles[place] or columns[place]):
            sensors.append(sensor)
    worded = tuple(place for place, own in spellings.items() if own is None and 2 * len(columns[place]) > len(rows))
    layout = replace(layout, columns=tuple(sensors), worded=worded)
    if len({name_key(name) for name in layout.names}) < len(layout.names):
        raise ScusumError(f"{path}: two columns have the same name. Give each sensor its own.")
    if hints.hold_for or _is_sparse(layout, rows):
        return _tallied(replace(layout, hold_for=hints.hold_for), [each.place for each in layout.columns])
    read = (np.array(numbers[each.place]) for each in layout.sensors)
    return replace(layout, whole=all(len(each) == len(rows) and not looks_like_code(each).any() for each in read))


def _runs(data: Sequence[Row]) -> list[list[list[str]]]:
    """The surveyed rows, split where the survey has passed over some."""
    runs: list[list[list[str]]] = []
    for (before, _), (line, cells) in itertools.pairwise([(-RUN, []), *data]):
        runs += [[]] * (line - before >= RUN)
        runs[-1].append(cells)
    return runs


def _as_counted(layout: Layout, sensor: Sensor, runs: Sequence[Sequence[str]]) -> Sensor:
    """As a meter or a counter, if these runs of its cells count up."""
    assert layout.sheet is not None
    order = -1 if layout.newest_first else 1
    read = ((sensor.spelling.value(cell, layout.sheet) for cell in run[::order]) for run in runs[::order])
    values = [[each for each in run if each is not None] for run in read]
    # A slow meter may move only between the runs.
    if not (counts_up(values) or counts_up(values := [list(itertools.chain(*values))])):
        return sensor
    resets = any(later < earlier for earlier, later in itertools.pairwise(itertools.chain(*values)))
    if is_meter(sensor.name, values):
        return replace(sensor, meter="resetting" if resets else "rising")
    return replace(sensor, left_out="a counter")


def _is_sparse(layout: Layout, rows: Sequence[list[str]]) -> bool:
    """Whether some sensor is logged more slowly than the others. One that fails is empty for whole stretches."""
    filled = np.array([[not is_missing(cells[each.place]) for each in layout.sensors] for cells in rows], bool)
    filled = filled[filled.any(1)]
    pauses = (filled[:-1] != filled[1:]).sum(0) >= SPARSE_SHARE * filled.sum(0)
    return bool((pauses & ((~filled).sum(0) >= max(SPARSE_SHARE * len(filled), LEAST_EMPTY))).any())


def _follows_a_name(header: Header, place: int) -> bool:
    """Unnamed columns before all the named ones hold the rows' names or numbers."""
    return any((header.names or ())[:place])


def _is_no_sensor(layout: Layout, data: Sequence[Row], place: int, values: Sequence[float]) -> str:
    """What else the column is, if it is something else."""
    header = layout.header
    name = header.names[place] if header and header.names else None
    name = None if header and name == "" and _follows_a_name(header, place) else name
    if name and roles.is_label(name, values):
        return "a label"
    lines = [line for line, cells in data if layout.sheet and layout.sheet.number(cells[place]) is not None]
    whole = len(values) == len(lines) >= len(data) - 1
    return "a counter" * (name == "" or (whole and roles.is_row_number(name, values, lines)))


def _tallied(layout: Layout, places: Sequence[int]) -> Layout:
    """For a table whose sensors are not all in every row. A rare sensor shows only in a pass over all of it."""
    sheet, clock, header, path = layout.sheet, layout.clock, layout.header, layout.sheet and layout.sheet.path
    assert sheet is not None and header is not None
    paces: dict[tuple[Key, int], Pace] = {}
    samples: dict[tuple[Key, int], list[list[str]]] = defaultdict(list)
    spelled: dict[Key, Counter[Key]] = defaultdict(Counter)
    low, high = layout.sane_times if clock else (0, np.inf)
    with suppress(ScusumError):
        for number, (_, cells) in enumerate(layout.data()):
            cells += [""] * (sheet.width - len(cells))
            if (time := clock.read(cells) if clock else number) is None or not low <= time <= high:
                continue
            spelled[key := layout.key_of(cells)][tuple(cells[place] for place in layout.name_places)] += 1
            for own in ((key, place) for place in places if not is_missing(cells[place])):
                if own in paces:
                    paces[own].add(time, cells[own[1]])
                else:
                    paces[own] = Pace((time, cells[own[1]]), time, (time, cells[own[1]]))
                run, within = divmod(paces[own].count - 1, RUN)
                if layout.name_places and run.bit_count() <= 2:
                    samples[own] += [[]] * (not within)
                    samples[own][-1].append(cells[own[1]])
            if len(paces) > 4 * MOST_COLUMNS:
                break
    if not paces:
        raise ScusumError(f"{path}: has no row with both a time and a value. Check input.time_column.")
    length = max(each.end for each in paces.values()) - min(each.first[0] for each in paces.values())

    def timed(sensor: Sensor) -> Sensor:
        if (pace := paces.get((sensor.key, sensor.place))) is None:
            return replace(sensor, interval=length or 1.0, hold=length)
        sensor = replace(sensor, interval=pace.interval(length), first=pace.first, readings=pace.count)
        return replace(sensor, hold=(hold := pace.hold(length)), rest=pace.rest(hold))

    sensors = list(layout.columns)
    usual = {key: own.most_common(1)[0][0] for key, own in spelled.items()}
    rows = {" ".join(key): own.total() for key, own in spelled.items()}
    for key, place in sorted(paces, key=lambda own: (usual[own[0]], own[1])) if layout.name_places else ():
        quantity = [layout.title(place)] * (len(places) > 1)
        spelling = usual_spelling(list(itertools.chain(*samples[key, place])), sheet)
        role = (
            "unnamed"
            if not any(key)
            else "misspelt"
            if labels.is_slip(" ".join(key), rows)
            else "text" * (not spelling)
        )
        sensor = Sensor(" ".join([*usual[key], *quantity]), place, spelling or Spelling(), role, key)
        sensors.append(sensor if role else _as_counted(layout, sensor, samples[key, place]))
    respelled = tuple(" ".join(usual[key]) for key, own in spelled.items() if len(own) > 1)
    named = layout.named or bool(layout.name_places)
    columns = tuple(map(timed, sensors))
    count = max((each.readings for each in columns if not each.left_out), default=0)
    return replace(layout, columns=columns, named=named, count=count, held=True, respelled=respelled)
