"""A text table that a logger is still writing to.

Its rows are read in passes, each through one file with one layout. Whatever ends a pass, be it a rotation, a rewrite or
a restart, the next one goes on from a bookmark: the number and checksum of a line.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from scusum.dates import HOUR
from scusum.errors import ScusumError
from scusum.sources.live.arriving_rows import ABSURD_SECONDS, ArrivingRows, as_they_come
from scusum.sources.live.rotation import bookmark, line_of, rotations_from
from scusum.sources.observations import Bookmark, Cursor, Item, Notice, Position
from scusum.sources.reader import StreamReader
from scusum.sources.recording import End, Frame, Read, Recording, Rows
from scusum.sources.tables.blocks import BLOCK_ROWS, Block, Line, packed
from scusum.sources.tables.delimited import LEAST_ROWS, SAMPLE_ROWS, Delimited
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.layout import Layout
from scusum.sources.tables.lines import GrowingText
from scusum.sources.tables.order import SHUFFLED_SHARE
from scusum.sources.tables.parsing import RowParser
from scusum.sources.tables.rows import timed_rows

ROWS_A_CURSOR = 64
# A file that is being written anew gets this many looks to come to rest.
SETTLING_LOOKS = 4
LOST = "the table was emptied, replaced or deleted, so rows that were written just before may be unread"


def _size(path: Path) -> int | None:
    with suppress(OSError):
        return path.stat().st_size
    return None


def _is_unordered(layout: Layout) -> bool:
    """As a table is that has its newest row first, or all of one sensor's readings before the next one's."""
    falls = (earlier - later for earlier, later in itertools.pairwise(layout.times))
    if layout.name_places:
        return any(2 * HOUR < each < ABSURD_SECONDS for each in falls) or layout.newest_first
    return len(layout.times) > LEAST_ROWS and layout.falling_share > SHUFFLED_SHARE


def _borrowed(layout: Layout, path: Path) -> Layout | None:
    """Another table's layout for this one, if it begins alike."""
    if not isinstance(layout.sheet, Delimited):
        return None
    sheet, text, count = replace(layout.sheet, path=path), GrowingText(path), len(layout.above)
    records = (record for batch in iter(text.read, None) for record in batch.records)
    rows = list(itertools.islice(filter(any, map(sheet.cells, records)), count + 1))
    if len(rows) <= count or rows[:count][-1:] != list(layout.above[-1:]):
        return None
    first, clock = rows[-1] + [""] * sheet.width, layout.clock
    if (clock and clock.read(first) is None) or not (count or len(rows[-1]) == sheet.width):
        return None
    if not (count or clock or any(sheet.number(cell) is not None for cell in first)):
        return None
    columns = tuple(replace(each, first=(0.0, "")) for each in layout.columns)
    return replace(layout, sheet=sheet, above=tuple(rows[:count]), first_line=0, columns=columns)


class GrowingTables:
    """Those of one stream, one after another."""

    def __init__(
        self, reader: StreamReader, normal: Recording | None, position: Position, busy: Callable[[], None]
    ) -> None:
        """`normal` is a table of the normal regime, and `busy` is told while rows are being passed over."""
        self.reader, self.normal, self.position, self.busy = reader, normal, position, busy
        self.mark: Bookmark | None = position.cursor.bookmark
        self.resuming = self.mark is not None
        """Whether the marked line is the next to be read, and not the last that was."""
        self.rows = ArrivingRows()
        self.layout: Layout | None = None
        self.problem = ""
        """Why the file cannot be read yet."""
        self.seconds = 0.0
        """How far it has been read, by its own clock."""

    def _layout(self, recording: Recording) -> Layout | None:
        """A young file cannot show the order of day and month, or its slower sensors. An older one like it can."""
        path, columns, fitting = recording.paths[0], self.reader.preprocessing.columns, list[Layout]()
        self.problem = ""
        try:
            if (batch := GrowingText(path).read()) is None:
                return None
            own = table_layout(recording)
            if _is_unordered(own):
                self.problem = "its rows are not in time order, so it is read only once a later file exists"
                return None
            own.present(path, columns)
            # A half-written line could outvote so few whole ones.
            if len(batch.records) > 2:
                fitting.append(own)
        except (ScusumError, OSError) as error:
            self.problem = str(error).removeprefix(f"{path}: ").rstrip(".")
        for known in (self.layout, self.normal):
            with suppress(ScusumError, OSError):
                other = table_layout(known) if isinstance(known, Recording) else known
                if other and (borrowed := _borrowed(other, path)):
                    borrowed.present(path, columns)
                    fitting.append(borrowed)
        return max(fitting, key=self._merit, default=None)

    def _merit(self, layout: Layout) -> tuple[int, int]:
        """At best, no sensor lacks and there are rows enough to tell."""
        return -len(layout.present(Path(), self.reader.preprocessing.columns)[1]), min(layout.count, SAMPLE_ROWS)

    def _gap(self, reason: str, path: Path) -> Notice:
        reader, position = self.reader, self.position
        if self.resuming:
            reader.index, reader.time = max(reader.index, position.index), max(reader.time, position.time)
            reader.time += self.rows.patience or 1.0
        self.mark, self.resuming = None, False
        return Notice("gap", reader.index, round(reader.time, 6), reason, str(path))

    def follow(self, recording: Recording, more_may_come: Callable[[], bool]) -> Iterator[Item]:
        """`more_may_come` waits a moment, and says whether the file is still the stream's newest."""
        path, finished, began = recording.paths[0], False, self.resuming

        def waited() -> bool:
            nonlocal finished
            return not (finished := finished or not more_may_come())

        def until_it_begins() -> bool:
            return waited() and self._layout(recording) is None

        while True:
            layout = self._layout(recording)
            dated = bool(layout and layout.clock and layout.clock.dated)
            # The last row of the file before may be repeated in this one.
            line = line_of(self.mark, path, dated) if self.mark and (began or dated) else None
            moved = self.mark if began and not line else None
            if moved and (rotations := rotations_from(moved, path)):
                began = not (yield from self._rotations(recording, rotations, moved.line, until_it_begins))
            elif moved and (layout or finished):
                began = False
                yield self._gap(LOST, path)
            elif layout:
                if (yield from self._pass(recording, path, layout, line or 0, waited)):
                    return
                began = True
                for _ in range(SETTLING_LOOKS):
                    if (size := _size(path), waited())[0] == _size(path) and size:
                        break
            elif not finished:
                waited()
            else:
                if path.exists() and not began:
                    yield replace(self.reader.cursor(), file=str(path))
                    yield from self.reader.read(recording)
                elif path.exists():
                    yield self._gap(self.problem, path)
                return

    def _rotations(
        self, recording: Recording, rotations: list[Path], marked: int, waited: Callable[[], bool]
    ) -> Generator[Item, None, bool]:
        """A logger may write on into the last of them, until it opens its log anew. Gives whether all were finished."""
        for path in rotations:
            own, more = replace(recording, paths=(path,)), waited if path == rotations[-1] else lambda: False
            if layout := self._layout(own):
                if not (yield from self._pass(own, recording.paths[0], layout, marked, more)):
                    return False
            elif marked:
                yield self._gap(self.problem or LOST, path)
            marked = 0
        return True

    def _lines(self, text: GrowingText, parser: RowParser, waited: Callable[[], bool]) -> Iterator[tuple[Line, str]]:
        """With their records. They end with the file, when it is replaced, or when it may show a better layout."""
        layout, count, size = parser.layout, itertools.count(), 0
        doubtful = self._merit(layout) < (0, SAMPLE_ROWS)
        while True:
            while batch := text.read():
                for number, record in zip(*batch, strict=True):
                    cells = parser.sheet.cells(record)
                    if number >= layout.first_line and any(cells) and cells not in layout.above:
                        yield parser.line(number, cells, next(count)), record
            if text.finished or text.replaced or (doubtful and text.size > 2 * (size := size or text.size)):
                return
            text.finished = not waited()

    def _pass(
        self, recording: Recording, log: Path, layout: Layout, marked: int, waited: Callable[[], bool]
    ) -> Generator[Item, None, bool]:
        """From the `marked` line on. Gives whether it is done with the file."""
        reader, path, self.layout, self.problem = self.reader, recording.paths[0], layout, ""
        sensors, lacking = layout.present(path, reader.preprocessing.columns)
        text, first, self.resuming = GrowingText(path), marked + (not self.resuming), False
        records: dict[int, str] = {}
        mark: Bookmark | None = None
        exhausted = False

        def lines() -> Iterator[Line]:
            nonlocal exhausted
            for line, record in self._lines(text, RowParser(layout, sensors), waited):
                if line.number >= marked:
                    self.mark = bookmark(line.number, record)
                if line.content is not None:
                    records[line.number] = record
                    yield line
            exhausted = True

        def blocks() -> Iterator[Block]:
            """Earlier rows still set the clock, and the values that are held."""
            nonlocal mark
            passed: list[Line] = []
            for row in self.rows.of(as_they_come(lines(), layout), layout, sensors):
                record = records[row.number]
                for number in [each for each in records if each <= row.number]:
                    del records[number]
                if row.number >= first or len(passed) == BLOCK_ROWS:
                    self.busy()
                    yield from packed(passed, len(sensors))
                    passed = []
                if row.number < first:
                    passed.append(row)
                else:
                    mark = bookmark(row.number, record)
                    yield from packed([row], len(sensors))

        read = (each for each in timed_rows(recording, layout, sensors, lacking, blocks()) if mark)
        frames, cursors = (each for each in read if not isinstance(each, Rows)), list[Cursor]()

        def with_cursors(frames: Iterator[Read]) -> Iterator[Read]:
            since, latest = math.inf, None
            for frame in frames:
                if mark is not latest and not isinstance(frame, End) and (since := since + 1) >= ROWS_A_CURSOR:
                    time = max(reader.time, reader.sampler.origin + frame.time)
                    cursors.append(replace(reader.cursor(), time=time, file=str(log), bookmark=mark))
                    since = 0
                latest, self.seconds = mark, frame.time
                yield frame._replace(file=str(log)) if isinstance(frame, Frame) else frame

        try:
            if head := next(frames, None):
                for item in reader.observe(with_cursors(itertools.chain([head], frames)), head.time):
                    yield from cursors[-1:]
                    cursors.clear()
                    yield self.rows.excused(item)
        except ScusumError as error:
            yield self._gap(str(error).removeprefix(f"{path}: "), path)
        if exhausted:
            return text.finished and not text.replaced
        # It is damaged, or the entry's range has ended.
        while waited():
            pass
        return True
