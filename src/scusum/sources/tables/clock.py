"""Which of a table's columns tell the time, and how they are read."""

import itertools
import math
import re
import statistics
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, cast, get_args

from scusum.dates import DAY, EPOCH_SECONDS, Order, Stamp, day_start, read_any_stamp, read_by_pattern, read_stamp
from scusum.errors import ScusumError, suggest
from scusum.sources.named_dates import day_in_name
from scusum.sources.recording import TableHints
from scusum.sources.tables.delimited import name_key
from scusum.sources.tables.header import Header
from scusum.sources.tables.roles import LEAST_RISES
from scusum.sources.tables.sheets import Seconds, Sheet
from scusum.sources.tables.time_names import UNITS, is_time_name, mentions_time, unit_in, words_of

SPREADSHEET, ORDERS = "spreadsheet", get_args(Order)
# Spreadsheets count days, and 1970 begins with this one.
_SPREADSHEET_EPOCH = 25569
_EPOCH_UNITS = {1.0: "seconds", 1e3: "milliseconds", 1e6: "microseconds", 1e9: "nanoseconds"}
LEAST_DURATIONS = 8
_CALENDAR_COLUMNS = ("year", "month", "day", "hour", "minute", "second")
_REMEDY = "Set input.time_format to day-first, month-first, spreadsheet, a unit such as ms, or a pattern like %d.%m.%Y."
Columns = Mapping[int, list[str]]
"""Each column's sampled cells that are not empty."""


@dataclass(frozen=True)
class RowClock:
    places: tuple[int, ...]
    parse: Callable[[str], float | None]
    """From the cells of these columns, joined by spaces, to seconds."""
    kind: Literal["moment", "day", "time of day", "elapsed"]
    dated: bool = False
    zoned: bool = False
    guess: str = ""
    problem: str = ""
    """Why its times cannot be used."""
    per_second: float | None = None
    """If its cells are plain counts of time, how many make a second."""
    pattern: str = ""
    """If they are read by strptime."""

    def text(self, cells: Sequence[str]) -> str:
        return cells[self.places[0]] if len(self.places) == 1 else " ".join(cells[place] for place in self.places)

    def read(self, cells: Sequence[str]) -> float | None:
        return self.parse(self.text(cells))


def is_time_format(text: str) -> bool:
    if "%" not in text:
        return text.lower() in (SPREADSHEET, *ORDERS, *UNITS)
    return set(re.findall("%(.?)", text)) <= set("aAbBdfHIjmMpSyYzZ%")


def _stamp_seconds(text: str, order: Order) -> float | None:
    return stamp.seconds if (stamp := read_stamp(text, order)) else None


def _stamp_clock(places: tuple[int, ...], read: Callable[[str], Stamp | None], stamps: Sequence[Stamp]) -> RowClock:
    """Where only some times have a known zone, as with GMT and IST, all are kept as they are written."""
    zones = [each.zoned for each in stamps if each.clock]
    # A last row that is cut short lacks its zone too.
    zoned = zones.count(False) <= 1 and 2 * sum(zones) > len(zones)

    def parse(text: str) -> float | None:
        return stamp.seconds + (0 if zoned else stamp.offset) if (stamp := read(text)) else None

    guess = "without zones, since some are missing or have several meanings" * (any(zones) and not zoned)
    return RowClock(places, parse, "moment", bool(stamps) and stamps[len(stamps) // 2].year, zoned, guess)


def _most(found: Sequence[object]) -> bool:
    return 2 * sum(each is not None for each in found) > len(found)


def _order(sheet: Sheet, cells: Sequence[str]) -> tuple[Order | None, str]:
    """The order of day and month, if the file settles it, and how it does."""
    orders = ORDERS if any(re.match(r"\d\d-\d\d-\d\d\b", cell) for cell in cells[:3]) else ORDERS[:2]
    readings = {each: [s for cell in cells if (s := _stamp_seconds(cell, each)) is not None] for each in orders}
    if all(each == readings["day-first"] for each in readings.values()):
        return "day-first", ""
    most = max(map(len, readings.values()))
    possible = {order: seconds for order, seconds in readings.items() if len(seconds) == most}
    spans = sorted((max(seconds) - min(seconds), order) for order, seconds in possible.items())
    named = [order for order, seconds in possible.items() if day_in_name(sheet.path) in {s - s % DAY for s in seconds}]
    if len(possible) == 1 or len({tuple(each) for each in possible.values()}) == 1:
        return spans[0][1], "since no other order fits"
    if len(named) == 1:
        return named[0], "as the file's name has it"
    # Rows that run through midnight go on a day later, not a month. Daily rows might be monthly ones.
    if 4 * spans[0][0] < spans[1][0] and len({seconds % DAY for seconds in possible[spans[0][1]]}) > 1:
        return spans[0][1], "since the days then follow each other"
    if re.match(r"\d\d?\.", cells[0]) and "day-first" in possible:
        return "day-first", "as is usual with dots"
    return None, ""


def _text_clock(sheet: Sheet, places: tuple[int, ...], cells: Sequence[str], stated: str | None) -> RowClock | None:
    if not _most([read_any_stamp(cell) for cell in cells[:: len(cells) // 32 + 1]]):
        return None
    order, reason = (cast(Order, stated), "") if stated in ORDERS else _order(sheet, cells)
    read = partial(read_stamp, order=order or "day-first")
    clock = _stamp_clock(places, read, stamps := list(filter(None, map(read, cells))))
    if not stamps:
        return replace(clock, problem=f"the time '{cells[0]}' is not {order}. {_REMEDY}")
    usual, timed = stamps[len(stamps) // 2], any(each.clock and each.seconds % DAY for each in stamps)
    clock = replace(clock, kind=("moment" if timed else "day") if usual.day else "time of day")
    if order is None:
        remedy = "Set input.time_format to day-first or month-first."
        return replace(clock, problem=f"the time '{cells[0]}' cannot be read without guessing. {remedy}")
    return replace(clock, guess=", ".join(filter(None, (reason and f"{order}, {reason}", clock.guess))))


def _counted(sheet: Sheet, per_second: float, origin: float = 0.0) -> Callable[[str], float | None]:
    def parse(text: str) -> float | None:
        value = sheet.number(text)
        return (value - origin) / per_second if value is not None and math.isfinite(value) else None

    return parse


def _counting_clock(sheet: Sheet, places: tuple[int, ...], per_second: float) -> RowClock:
    return RowClock(places, _counted(sheet, per_second), "elapsed", per_second=per_second)


def runs_one_way(values: Sequence[float]) -> bool:
    steps = [later > earlier for earlier, later in itertools.pairwise(values) if later != earlier]
    return max(sum(steps), len(steps) - sum(steps)) >= 0.8 * len(steps)


def _number_clock(sheet: Sheet, place: int, cells: list[str], name: str, unit: str, stated: bool) -> RowClock | None:
    values = [value for cell in cells if (value := sheet.number(cell)) is not None and math.isfinite(value)]
    named = stated or is_time_name(name)
    if 2 * len(values) <= len(cells):
        problem = f"the time '{cells[0][:60]}' cannot be read without guessing. {_REMEDY}"
        return RowClock((place,), lambda _: None, "moment", problem=problem) if named and len(name) > 1 else None
    usual, steady = statistics.median(values), runs_one_way(values)
    if isinstance(cells[len(cells) // 2], Seconds):
        # Its type gives the unit, whatever its name says. A duration that goes up and down is a sensor.
        runs = values in (sorted(values), sorted(values, reverse=True)) and len(set(values)) >= LEAST_DURATIONS
        return _counting_clock(sheet, (place,), 1.0) if stated or runs or (named and steady) else None
    epoch = next((each for each in _EPOCH_UNITS if EPOCH_SECONDS[0] < usual / each < EPOCH_SECONDS[1]), None)
    per_second = unit_in(f"{name} {unit}")
    likely = named or mentions_time(name) or (place == 0 and steady and values[0] != values[-1])
    # A logger's own count of milliseconds passes through the range of epochs in seconds after a week.
    contradicted = (per_second or 0) > (epoch or 0) and abs(values[-1] - values[0]) / (per_second or 1) > 1e-4 * len(
        values
    )
    if epoch and likely and not contradicted:
        guess = f"{_EPOCH_UNITS[epoch]} since 1970"
        return replace(_counting_clock(sheet, (place,), epoch), kind="moment", dated=True, zoned=True, guess=guess)
    # A lone t may be a temperature; a time goes up, but for one odd cell.
    rises = sum(later < earlier for earlier, later in itertools.pairwise(values)) <= (len(set(values)) > LEAST_RISES)
    if not named or not (stated or (rises if len(name) == 1 else steady)):
        return None
    clock = _counting_clock(sheet, (place,), per_second or (1e3 if usual > 1e11 else 1.0))
    # Spreadsheets save a time as days since 1900, whose steps are no round fractions.
    step = 1000 * next((each - values[0] for each in values if each != values[0]), 0)
    if not per_second and 30_000 < usual < 60_000 and (abs(step - round(step)) > 0.005 or "date" in name.lower()):
        remedy = "Set input.time_format to spreadsheet if these are days since 1900, or to s if they are seconds."
        return replace(clock, problem=f"the time '{cells[0]}' cannot be read without guessing. {remedy}")
    if per_second and not epoch:
        return clock
    return replace(clock, guess="the unit in its name" if per_second else "milliseconds" if usual > 1e11 else "seconds")


def _stated_clock(sheet: Sheet, places: tuple[int, ...], form: str, rows: Sequence[list[str]]) -> RowClock:
    if "%" in form:
        read, texts = partial(read_by_pattern, pattern=form), (" ".join(cells[n] for n in places) for cells in rows)
        return replace(_stamp_clock(places, read, list(filter(None, map(read, texts)))), pattern=form)
    if form == SPREADSHEET:
        days = _counted(sheet, 1 / DAY, _SPREADSHEET_EPOCH)
        return RowClock(places, lambda text: None if (each := days(text)) is None else round(each, 2), "moment", True)
    return _counting_clock(sheet, places, UNITS[form])


def _single(
    sheet: Sheet, place: int, cells: list[str], header: Header, form: str | None, stated: bool
) -> RowClock | None:
    name = header.names[place] if header.names else ""
    if sheet.number(usual := cells[len(cells) // 2]) is None:
        found = _text_clock(sheet, (place,), cells, form)
    elif isinstance(usual, Seconds):
        found = None
    else:
        # Digits such as 20260301100000 are a date only if they all are one.
        compact = stated or place == 0 or mentions_time(name)
        compact = compact and sum(read_stamp(cell) is None for cell in cells) <= len(cells) // 20
        found = _text_clock(sheet, (place,), cells, form) if compact else None
    return found or _number_clock(sheet, place, cells, name, header.units[place], stated)


def _paired(day: RowClock, other: RowClock, cells: Sequence[str]) -> RowClock:
    """A date in one column, and the time of day in another: 10:00:30, 100030, 1000 or seconds."""
    own, guess = other.parse, ""
    if other.kind == "elapsed" and all(re.fullmatch(r"\d{1,6}(\.\d+)?", cell) for cell in cells):
        digits = 4 if all(len(cell) <= 4 for cell in cells) else 6

        def compact(text: str) -> float | None:
            whole, point, fraction = text.partition(".")
            spelled = ":".join(re.findall("..", whole.zfill(digits))) + point + fraction
            return seconds if (seconds := _stamp_seconds(spelled, "day-first")) is None or seconds <= DAY else None

        if other.guess and all(compact(cell) is not None for cell in cells):
            own, guess = compact, f"the time of day as {'HHMMSS'[:digits]}"

    def parse(text: str) -> float | None:
        # Either part may hold spaces of its own.
        for cut in (match.start() for match in re.finditer(" ", text)):
            if (start := day.parse(text[:cut])) is not None and (seconds := own(text[cut + 1 :])) is not None:
                return start + seconds
        return None

    guess = ", ".join(filter(None, (day.guess, guess)))
    return RowClock(day.places + other.places, parse, "moment", day.dated, other.zoned, guess, day.problem)


def _calendar_clock(columns: Columns, names: Sequence[str]) -> RowClock | None:
    """A column each for the year, the month and so on."""
    known = {name_key(name).removesuffix("s"): place for place, name in enumerate(names) if columns.get(place)}
    known |= {full: known[short] for short, full in (("min", "minute"), ("sec", "second")) if short in known}
    places = tuple(known[each] for each in itertools.takewhile(known.__contains__, _CALENDAR_COLUMNS))
    # Or they are named as in a date's pattern.
    if not places and (match := re.match(r"(?i)yy(yy)? mm dd( hh( m[mn]( ss)?)?)?( |$)", " ".join(names))):
        places = tuple(range(len(match[0].split())))

    def parse(text: str) -> float | None:
        try:
            year, month, day, *clock = map(float, text.split(" "))
            start = day_start(int(year) + (0 if year > 99 else 2000 if year < 70 else 1900), int(month), int(day))
        except (ValueError, OverflowError):
            return None
        return None if start is None else start + sum(a * b for a, b in zip(clock, (3600, 60, 1), strict=False))

    return RowClock(places, parse, "moment", True) if len(places) >= 3 else None


def _axis_clock(sheet: Sheet, header: Header, columns: Columns) -> RowClock | None:
    """An instrument's first column, if it rises in every row and has a unit of time, or is the x axis of its plot."""
    if not header.names or (place := next(iter(columns), None)) is None:
        return None
    values = [value for cell in columns[place] if (value := sheet.number(cell)) is not None]
    falls = sum(later <= earlier for earlier, later in itertools.pairwise(values))
    if len(values) < LEAST_DURATIONS or falls > len(values) // 20:
        return None
    name, unit = header.names[place], header.units[place].rpartition(" ")[2]
    bracketed = re.search(r"[(\[](\w+)[)\]]$", name)
    per_second = UNITS.get((bracketed[1] if bracketed else unit.strip("()[]")).lower())
    axis = words_of(name)[:1] == ["x"] and any(map(mentions_time, header.units))
    if not per_second and not axis:
        return None
    return replace(_counting_clock(sheet, (place,), per_second or 1.0), guess="" if per_second else "seconds")


def _best(found: Sequence[RowClock], columns: Columns, rows: Sequence[list[str]]) -> RowClock | None:
    """The one that moves most. A real date is worth a coarser clock."""
    days = [each for each in found if each.kind == "day"]
    candidates = [
        _paired(day, other, columns[other.places[0]])
        for day in sorted(days, key=lambda each: -len(set(columns[each.places[0]])))[:1]
        for other in found
        if other.kind in ("time of day", "elapsed") and not other.problem
        if other.kind != "elapsed" or all((other.parse(cell) or 0) < 240_000 for cell in columns[other.places[0]])
    ]

    def merit(clock: RowClock) -> float:
        distinct = len({clock.text(cells) for cells in rows})
        return (distinct - 0.99) * (16 if clock.dated else 1) * (1e-6 if clock.problem and not clock.dated else 1)

    return max([*candidates, *found], key=merit, default=None)


def find_clock(
    sheet: Sheet, header: Header, columns: Columns, rows: Sequence[list[str]], hints: TableHints
) -> tuple[RowClock | None, set[int]]:
    """The table's clock, and every column that holds times."""
    form = hints.time_format and (hints.time_format if "%" in hints.time_format else hints.time_format.lower())
    stated = [place_of(sheet, header, name, "time_column") for name in hints.time_columns or ()]
    filled = {place: cells for place, cells in columns.items() if cells}
    singles = (_single(sheet, place, cells, header, form, place in stated) for place, cells in filled.items())
    found = [each for each in singles if each]
    found += filter(None, [_calendar_clock(columns, header.names or ())])
    found = found or list(filter(None, [_axis_clock(sheet, header, filled)]))
    timed = {place for each in found for place in each.places}.union(stated)
    if hints.time_columns == ():
        return None, timed
    clock = _best([each for each in found if not stated or set(each.places) <= set(stated)], columns, rows)
    places = tuple(stated) or (clock.places if clock else ())
    if form and form not in ORDERS and places:
        clock = _stated_clock(sheet, places, form, rows)
        if not _most(times := [clock.read(cells) for cells in rows]):
            problem = f"the time '{clock.text(rows[0])[:60]}' does not fit input.time_format '{form}'. Mend that key."
            return replace(clock, problem=problem), timed
        if clock.kind == "elapsed" and EPOCH_SECONDS[0] < max(each or 0 for each in times) < EPOCH_SECONDS[1]:
            clock = replace(clock, dated=True, zoned=True)
    elif clock is None and (stated or form):
        raise ScusumError(f"{sheet.path}: no times were found. Name their column with input.time_column. {_REMEDY}")
    return clock, timed


def place_of(sheet: Sheet, header: Header, name: str, key: str) -> int:
    """By its name or, failing that, by its number from 1."""
    names = header.names or []
    if name_key(name) in (keys := list(map(name_key, names))):
        return keys.index(name_key(name))
    if name.isdecimal() and 0 < int(name) <= sheet.width:
        return int(name) - 1
    remedy = suggest(name, filter(None, names)) if names else "It has no header, so give the column's number."
    raise ScusumError(f"{sheet.path}: has no column '{name}', which input.{key} names. {remedy}")
