"""What a table holds: its clock, its sensors, and the guesses that led there."""

import itertools
import statistics
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

import numpy as np

from scusum.dates import DAY, Date
from scusum.durations import describe_seconds
from scusum.errors import ScusumError, some, suggest
from scusum.sources.tables.cells import Spelling
from scusum.sources.tables.clock import RowClock
from scusum.sources.tables.delimited import Row, name_key
from scusum.sources.tables.header import Header
from scusum.sources.tables.sheets import Sheet, Workbook
from scusum.sources.tables.text import UNDECODABLE

Key = tuple[str, ...]


@dataclass(frozen=True)
class Sensor:
    name: str
    place: int
    spelling: Spelling = field(default_factory=Spelling)
    left_out: str = ""
    """What it is taken for, if not for a sensor. It is then read only where it is asked for by name."""
    key: Key = ()
    """In long format, what its rows hold in the columns of names."""
    interval: float = 0.0
    """In a table whose values are held, the mean seconds between its readings, and below, its first one."""
    first: tuple[float, str] = (0.0, "")
    readings: int = 0
    hold: float = 0.0
    rest: tuple[str, float] = ("", 0.0)
    """The seconds for which its value stands; and a cell at which it falls silent for longer, with those seconds."""
    meter: Literal["", "rising", "resetting"] = ""


@dataclass(frozen=True)
class Layout:
    columns: tuple[Sensor, ...]
    named: bool
    count: int
    """About how many observations it gives."""
    sheet: Sheet | None = None
    header: Header | None = None
    above: tuple[list[str], ...] = ()
    """The rows above the data, which a logger may write again when it restarts."""
    first_line: int = 0
    clock: RowClock | None = None
    times: tuple[float, ...] = ()
    """Of the surveyed rows, in the file's order."""
    ends: tuple[list[str], ...] = ()
    """The cells of the earliest and the latest of those."""
    name_places: tuple[int, ...] = ()
    apart: frozenset[str] = frozenset()
    """The labels in those columns whose case and spacing count."""
    respelled: tuple[str, ...] = ()
    """Those that are spelled in several ways."""
    sole_labels: tuple[tuple[int, str], ...] = ()
    """Columns that would name sensors, were it not for having one label in nearly every row."""
    worded: tuple[int, ...] = ()
    """The columns that hold words in most rows."""
    whole: bool = False
    """Whether each sensor has a reading in every surveyed row."""
    held: bool = False
    hold_for: float | None = None

    @property
    def sensors(self) -> list[Sensor]:
        return [each for each in self.columns if not each.left_out]

    @property
    def names(self) -> tuple[str, ...]:
        """Numbered from 1 if the table has no header."""
        return tuple(each.name for each in self.sensors) if self.named else numbered(len(self.sensors))

    @property
    def falling_share(self) -> float:
        steps = [later < earlier for earlier, later in itertools.pairwise(self.times) if later != earlier]
        return sum(steps) / max(len(steps), 1)

    @property
    def newest_first(self) -> bool:
        return self.falling_share > 0.8

    @property
    def sane_times(self) -> tuple[float, float]:
        """Beyond these a date is a clock that was not set."""
        low, high = np.quantile(self.times, [0.1, 0.9], method="nearest") if self.times else (0, 0)
        margin = max(365 * DAY, 2 * (high - low))
        return low - margin, high + margin

    def hold_limit(self, sensor: Sensor, resting: bool = False) -> float:
        return self.hold_for or max(sensor.hold, sensor.rest[1] * resting)

    def key_of(self, cells: Sequence[str]) -> Key:
        labels = (unicodedata.normalize("NFC", cells[place]) for place in self.name_places)
        return tuple(each if each in self.apart else name_key(each) for each in labels)

    def title(self, place: int) -> str:
        if not (self.header and self.header.names):
            return str(place + 1)
        return self.header.names[place] or f"column {place + 1}"

    def _namings(self) -> Iterator[list[tuple[str, Sensor]]]:
        """Its columns by name. A stored model may know them by another line of the header, or with their label."""
        yield [(each.name, each) for each in self.columns]
        label = " ".join(label for _, label in self.sole_labels)
        if label and not self.name_places:
            yield [(f"{label} {each.name}" if len(self.sensors) > 1 else label, each) for each in self.sensors]
        for cells in self.above if not self.name_places else ():
            if not all(map(str.isdecimal, filter(None, cells[1:]))):
                yield [(cells[each.place], each) for each in self.sensors if each.place < len(cells)]

    def data(self) -> Iterator[Row]:
        assert self.sheet is not None
        return ((line, row) for line, row in self.sheet.rows() if line >= self.first_line and row not in self.above)

    def choose(self, path: Path, wanted: Sequence[str] | None) -> list[Sensor]:
        """The wanted columns: by name, or by position when either side has no names. Each must be there."""
        if wanted is None and not self.sensors:
            passed = some([f"'{each.name}' is {each.left_out}" for each in self.columns])
            raise ScusumError(f"{path}: has no column of sensor values ({passed}). Name any in input.columns.")
        if wanted is None:
            return self.sensors
        for naming in self._namings() if self.named else ():
            exact = {unicodedata.normalize("NFC", name): each for name, each in naming}
            known = {name_key(name): each for name, each in naming}
            if all(name_key(name) in known for name in wanted):
                return [exact.get(unicodedata.normalize("NFC", name), known[name_key(name)]) for name in wanted]
        known = {name_key(each.name): each for each in self.columns}
        if self.named and tuple(wanted) != numbered(len(wanted)) and not (self.header and self.header.commented):
            missing = next(name for name in wanted if name_key(name) not in known)
            legacy = any(UNDECODABLE in name for name in (missing, *self.names))
            remedy = "Save the tables as UTF-8." if legacy else suggest(missing, self.names)
            raise ScusumError(f"{path}: has no column '{missing}'. {remedy}")
        # A model may have been trained on a counter or on epochs, or a sensor may rise throughout this one file.
        kinds = (("",), ("", "a counter", "a label"), ("", "a counter", "a label", "a time"), ("", "empty"))
        choices = [[each for each in self.columns if each.left_out in roles] for roles in kinds]
        for found in ([each for each in self.sensors if each.meter != "rising"], *choices):
            if len(found) == len(wanted):
                return found
        raise ScusumError(
            f"{path}: has {len(self.sensors)} columns of values where {len(wanted)} are expected. Every table needs "
            "the same sensors, with a row for each moment; transpose it if it has a row for each sensor."
        )

    def present(self, path: Path, wanted: Sequence[str] | None) -> tuple[list[Sensor], dict[int, str]]:
        """Those of the wanted columns that it has, which must be some; and by their places, why the others lack."""
        try:
            return self.choose(path, wanted), {}
        except ScusumError:
            known = {name_key(each.name) for each in self.columns if self.named}
            found = [name for name in wanted or () if name_key(name) in known]
            if not wanted or not found or tuple(wanted) == numbered(len(wanted)):
                raise
        sensors = self.choose(path, found)
        others = some([f"'{each.name}'" for each in self.sensors if each not in sensors])
        cause = f"is no column of {path.name}" + f", which has {others} instead" * bool(others)
        return sensors, {place: cause for place, name in enumerate(wanted) if name not in found}

    def _header_notes(self) -> Iterator[str]:
        if not (header := self.header) or not self.sheet:
            return
        if not header.names and (self.above or self.sheet.comments()):
            yield (
                f"nothing above {self.sheet.row_word} {self.first_line} fits the columns as their names, so they are "
                "numbered; give the header one name for each column"
            )
        if header.shifted:
            yield "the header is one name short, and its names are taken to begin at the second column"
        named = {each.place for each in self.columns} | set(self.clock.places if self.clock else ())
        if unnamed := [str(place + 1) for place in header.unnamed if place in named]:
            yield f"the header has no name for column {some(unnamed)}"
        if not self.name_places and (passed := [str(place + 1) for place in header.unnamed if place not in named]):
            yield f"column {some(passed)} has no name, and is taken for the rows' names or numbers"

    def notes(self, chosen: Sequence[Sensor]) -> Iterator[str]:
        """Every guess, with the key that overrules it."""
        titles = list(map(self.title, range(self.sheet.width if self.sheet else 0)))
        yield from self._header_notes()
        if isinstance(self.sheet, Workbook) and len(self.sheet.names) > 1:
            yield f"of the workbook's {len(self.sheet.names)} sheets the largest is read, '{self.sheet.sheet.name}'"
        if isinstance(self.sheet, Workbook) and self.sheet.hidden:
            yield f"hidden sheets are not read: {some(self.sheet.hidden)}"
        if (clock := self.clock) and self.ends:
            how = f" ({clock.guess}; input.time_format overrules that)" * bool(clock.guess)
            first, last = (Date(clock.read(each) or 0, clock.zoned).described() for each in self.ends)
            order = "; the newest row is first, so it is read backwards" * self.newest_first
            columns = " and ".join(f"'{titles[place]}'" for place in clock.places)
            yield f"the time is column {columns}{how}{f', from {first} to {last}' * clock.dated}{order}"
        if self.name_places:
            columns = " and ".join(f"'{titles[place]}'" for place in self.name_places)
            yield f"each row is a reading of the sensor that column {columns} names (input.name_column overrules that)"
        if single := [f"'{each.name}'" for each in chosen if each.key and each.readings == 1]:
            yield f"only one row is of {some(single)}; if that is no sensor, list the others in input.columns"
        if self.respelled:
            yield f"names that differ only in case, spacing or Unicode form are one sensor's: {some(self.respelled)}"
        for place, label in self.sole_labels:
            yield (
                f"column '{titles[place]}' is taken to say '{label}' throughout, and so names no sensors "
                "(input.name_column overrules that)"
            )
        if self.held:
            limits = sorted(
                {describe_seconds(each(self.hold_limit(own, True) for own in chosen)) for each in (min, max)}
            )
            yield f"a sensor keeps its value until its next reading, for at most {' or '.join(limits)} (input.hold_for)"
        passed = [each for each in self.columns if each.left_out and each not in chosen and each.name]
        if passed := [each for each in passed if not (clock and each.place in clock.places)]:
            listed = some([f"'{each.name}' ({each.left_out})" for each in passed])
            yield f"not taken for sensors: {listed}; input.columns overrules that"
        if doubtful := [f"'{each.name}' ({each.left_out})" for each in chosen if each.left_out]:
            yield f"watched, although they look like no sensors in this file: {some(doubtful)}"
        if garbled := [f"'{each.name}'" for each in chosen if UNDECODABLE in each.name]:
            yield f"the name of column {some(garbled)} is not UTF-8, and shows wrongly; save the table as UTF-8"
        spelled = [(each.name, each.spelling) for each in chosen if each.spelling != Spelling()]
        if spelled:
            yield "read " + some(
                [f"'{name}' {f'in {own.unit}' if own.unit else 'as 1 and 0'}" for name, own in spelled]
            )


def numbered(count: int) -> tuple[str, ...]:
    return tuple(str(number + 1) for number in range(count))


def usual_step(times: Sequence[float]) -> float:
    steps = [abs(later - earlier) for earlier, later in itertools.pairwise(times) if later != earlier]
    return statistics.median(steps) if steps else 1.0
