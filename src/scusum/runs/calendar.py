"""The format of dates.jsonl, which ties each stream's clock to real time.

A line says that from some `time` on, a stream's clock runs with real time from some date. A line that a resume writes
again takes the place of the first, so the file needs no part in the run's commits.
"""

import bisect
import json
from collections import defaultdict
from contextlib import suppress
from pathlib import Path

from scusum.dates import HOUR, Date, parse_iso
from scusum.durations import describe_clock
from scusum.runs.events import Record
from scusum.runs.folder import DATES
from scusum.storage import write_bytes, writing

# Stills need a line each. Beyond this many, every other one of a stream's older half is dropped.
MOST_LINES = 200_000
TOLERANCE = 1e-3
# A smaller step back is files that overlap, or a clock that is corrected.
SET_BACK_SECONDS = 600.0


class Calendar:
    def __init__(self, folder: Path) -> None:
        self.path, self.unsaved, self.thinned = folder / DATES, list[str](), False
        self.times: dict[str, list[float]] = defaultdict(list)
        self.zeros: dict[str, list[Date | None]] = defaultdict(list)
        self.read_to = 0
        self.catch_up()

    def catch_up(self) -> None:
        """Read what another process has added."""
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(self.read_to if self.read_to <= self.path.stat().st_size else 0)
            while (line := file.readline()).endswith(b"\n"):
                self.read_to = file.tell()
                with suppress(ValueError, KeyError, TypeError):
                    own = json.loads(line)
                    date = own["wall_time"] and parse_iso(own["wall_time"])
                    self._add(own["stream"], own["time"], date and date.after(-own["time"]))

    def _add(self, stream: str, time: float, zero: Date | None) -> None:
        place = bisect.bisect_left(self.times[stream], time)
        self.times[stream][place:], self.zeros[stream][place:] = [time], [zero]

    def _zero(self, stream: str, time: float) -> Date | None:
        place = bisect.bisect_right(self.times.get(stream, ()), time + 1e-6)
        return self.zeros[stream][place - 1] if place else None

    def _line(self, stream: str, time: float, zero: Date | None) -> str:
        return json.dumps({"stream": stream, "time": time, "wall_time": zero and zero.after(time).iso()}) + "\n"

    def note(self, stream: str, time: float, zero: Date | None, tolerance: float = TOLERANCE) -> None:
        """`zero` is the date at which the stream's clock would have read zero."""
        known = self._zero(stream, time)
        alike = known and zero and known.zoned == zero.zoned and abs(known.seconds - zero.seconds) <= tolerance
        if known == zero or alike:
            return
        self._add(stream, time, zero)
        self.unsaved.append(self._line(stream, time, zero))
        if len(self.times[stream]) > MOST_LINES:
            del self.times[stream][1 : MOST_LINES // 2 : 2], self.zeros[stream][1 : MOST_LINES // 2 : 2]
            self.thinned = True

    def save(self) -> None:
        if self.thinned:
            lines = (
                self._line(name, *each)
                for name, own in self.times.items()
                for each in zip(own, self.zeros[name], strict=True)
            )
            write_bytes(self.path, "".join(lines).encode())
        elif self.unsaved:
            with writing(self.path), self.path.open("ab") as file:
                # A kill may have left half a line.
                file.write(b"\n" * (file.tell() > self.read_to) + "".join(self.unsaved).encode())
        else:
            return
        self.unsaved, self.thinned, self.read_to = [], False, self.path.stat().st_size

    def date_at(self, stream: str, time: float) -> Date | None:
        return zero.after(time) if (zero := self._zero(stream, time)) else None

    def _with_zone(self, stream: str, time: float, date: Date) -> Date:
        """In an hour that this machine's zone repeats, it is the second if the stream's dates have just gone back."""
        first, second = date.with_zone(True), date.with_zone(True, fold=True)
        times, zeros = self.times[stream], self.zeros[stream]
        for place in range(bisect.bisect_right(times, time + 1e-6) - 1, 0, -1) if second > first else ():
            before, after = zeros[place - 1], zeros[place]
            if not (before and after) or after.seconds + times[place] < date.seconds - 2 * HOUR:
                break
            if before.seconds - after.seconds > SET_BACK_SECONDS:
                return second
        return first

    def describe(self, stream: str, time: float) -> str:
        return date.described() if (date := self.date_at(stream, time)) else describe_clock(time)

    def describe_span(self, stream: str, seconds: float) -> str:
        """From its first date to this time; or the length of a stream without dates."""
        if not self.date_at(stream, seconds):
            return describe_clock(seconds)
        return f"{self.describe(stream, self.times[stream][0])} to {self.describe(stream, seconds)}"

    def is_sparse(self, stream: str, observations: int) -> bool:
        """Whether most observations have a date of their own, as stills do, whose clock only counts them."""
        return 2 * len(self.times.get(stream, ())) > min(observations, MOST_LINES / 2)

    def real_seconds(self, stream: str, start: float, end: float) -> float:
        """Between two of the stream's times."""
        first, last = self.date_at(stream, start), self.date_at(stream, end)
        if not (first and last):
            return end - start
        # The clocks may have changed between them, if the dates are in this machine's zone. The stream's clock tells.
        local = self._with_zone(stream, end, last).seconds - self._with_zone(stream, start, first).seconds
        spans = [each for each in (last.seconds - first.seconds, local) if each >= 0]
        return round(min(spans, key=lambda each: abs(each - (end - start))), 3) if spans else end - start

    def time_at(self, stream: str, date: Date) -> float | None:
        """The stream's first time at or after this date; None if it has no dates."""
        times, found = self.times.get(stream, []), None
        for time, zero, end in zip(times, self.zeros[stream], [*times[1:], float("inf")], strict=False):
            if zero and (found := max(time, round(date.with_zone(zero.zoned).seconds - zero.seconds, 3))) < end:
                return found
        return found

    def stamp(self, event: Record, zoned: bool) -> None:
        """Add its dates. With `zoned`, those that have no zone get this machine's."""
        for key, time in (("wall_time", event["time"]), ("onset_wall_time", event.get("onset_time"))):
            if time is not None and (date := self.date_at(event["stream"], time)):
                event[key] = (self._with_zone(event["stream"], time, date) if zoned else date).iso()
