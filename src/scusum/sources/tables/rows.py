"""Reading a sensor table, a row at a time."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from scusum.dates import Date
from scusum.errors import ScusumError, some
from scusum.sources.recording import End, Fault, Frame, Recording
from scusum.sources.tables.cells import is_missing
from scusum.sources.tables.delimited import Delimited
from scusum.sources.tables.holding import held_rows
from scusum.sources.tables.inference import load_array, table_layout
from scusum.sources.tables.layout import Key, Layout, Sensor, usual_step
from scusum.sources.tables.order import SHUFFLED_SHARE, Line, RepeatedHours, repaired, spooled

# A mapped array's pages count as memory until it is opened anew.
MAPPED_ROWS = 100_000


def _array_lines(recording: Recording, count: int, places: list[int]) -> Iterator[Line]:
    rows = max(MAPPED_ROWS // len(places), 1)
    for start in range(0, count, rows):
        block = load_array(recording.paths[0])[start : start + rows, places].astype(np.float64)
        for number, values in enumerate(block, start):
            yield Line(number, None, values.copy() if np.isfinite(values).all() else "a value is NaN or infinite")


def _sheet_lines(layout: Layout, sensors: Sequence[Sensor], failures: list[ScusumError]) -> Iterator[Line]:
    """A failure to read on is put off, until the rows before it have come out of their queues."""
    sheet, clock = layout.sheet, layout.clock
    assert sheet is not None
    spaced = isinstance(sheet, Delimited) and sheet.delimiter is None
    by_key: dict[Key, list[tuple[int, Sensor]]] = defaultdict(list)
    for number, sensor in enumerate(sensors):
        by_key[sensor.key].append((number, sensor))

    def reading(sensor: Sensor, cell: str) -> float | str:
        if (value := sensor.spelling.value(cell, sheet)) is not None:
            return value
        return f"column '{sensor.name}' " + (f"holds '{cell[:40]}', not a plain number" if cell else "is empty")

    try:
        for count, (number, cells) in enumerate(layout.data()):
            extra = len(cells) != sheet.width and (spaced or any(cells[sheet.width :]))
            content: object = f"has {len(cells)} cells where {sheet.width} are usual" if extra else None
            cells += [""] * (sheet.width - len(cells))
            time = clock.read(cells) if clock else float(count) if layout.held else None
            if clock and time is None:
                content = f"'{clock.text(cells)[:40]}' is not a time"
            elif content is None and layout.held:
                own = by_key.get(tuple(cells[place] for place in layout.name_places), ())
                content = [
                    (n, reading(each, cells[each.place])) for n, each in own if not is_missing(cells[each.place])
                ]
            elif content is None:
                values = [reading(each, cells[each.place]) for each in sensors]
                content = next((each for each in values if isinstance(each, str)), values)
            if content:
                yield Line(number, time, content)
    except ScusumError as error:
        failures.append(error)


def _lines(recording: Recording, layout: Layout, sensors: list[Sensor], note: Callable[[str], None]) -> Iterator[Line]:
    if layout.sheet is None:
        yield from _array_lines(recording, layout.count, [each.place for each in sensors])
        return
    failures: list[ScusumError] = []
    moved: list[int] = []
    lines: Iterable[Line] = _sheet_lines(layout, sensors, failures)
    if layout.clock:
        unsorted = layout.falling_share > (0 if layout.name_places else SHUFFLED_SHARE) and len(layout.times) > 8
        lines = spooled(lines, backwards=True) if layout.newest_first else lines
        if layout.name_places and (unsorted or layout.newest_first):
            local = layout.clock.kind == "moment" and not layout.clock.zoned
            lines = spooled(lines, backwards=False, hours=RepeatedHours() if local else None)
        elif unsorted and not layout.newest_first:
            lines = spooled(lines, backwards=False)
        lines = repaired(lines, usual_step(layout.times), layout.sane_times, moved)
    yield from held_rows(lines, layout, sensors) if layout.held else lines
    if moved:
        numbers = some(list(map(str, dict.fromkeys(moved))))
        note(
            f"{recording.name}: times that were out of order or absurd were mended at {layout.sheet.row_word} {numbers}"
        )
    if failures:
        raise failures[0]


def read_table(
    recording: Recording, wanted: Sequence[str] | None, note: Callable[[str], None] = lambda text: None
) -> Iterator[Frame | Fault | End]:
    """Rows without times come one a second, unless the recording states a rate."""
    layout, file = table_layout(recording), str(recording.paths[0])
    clock, word = layout.clock, layout.sheet.row_word if layout.sheet else "row"
    period, shift, last, found, zero = 1 / (recording.rate or 1.0), None, None, False, None
    lines = _lines(recording, layout, layout.choose(recording.paths[0], wanted), note)
    for count, (number, stamp, values) in enumerate(lines):
        time = count * period if shift is None or last is None else last + period
        if clock and stamp is not None:
            if recording.rate is None:
                if shift is None or (last is not None and stamp + shift < last):
                    shift = time - stamp
                time = stamp + shift
                period = time - last if last is not None and time > last else period
            if clock.dated and not (zero and math.isclose(zero.seconds, stamp - time, rel_tol=0, abs_tol=1e-3)):
                zero = Date(stamp - time, clock.zoned)
        last = time
        if recording.end is not None and time >= recording.end - 1e-9:
            yield End(recording.end)
            return
        if time >= recording.start - 1e-9:
            found = True
            if isinstance(values, str):
                yield Fault(time, f"{word} {number}: {values}", file, True, zero)
            else:
                yield Frame(time, np.asarray(values, np.float64), file, zero)
    if found:
        yield End((last or 0.0) + period)
    else:
        yield Fault(recording.start, f"has no rows from {recording.start:g} s on", file)
