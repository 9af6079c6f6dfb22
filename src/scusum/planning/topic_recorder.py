"""Keeping the first readings of MQTT topics as a table to train on, with a line for each reading."""

import itertools
import math
import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Generator, Iterator
from contextlib import closing, suppress
from datetime import UTC, datetime
from pathlib import Path

from scusum.durations import Amount, Interval, describe_seconds
from scusum.errors import ScusumError, some
from scusum.planning.beginnings import LEAST_OBSERVATIONS, USUAL_LIVE, require_enough
from scusum.runs.status import ProgressWriter
from scusum.site.kept_beginning import READINGS, SENSOR_COLUMN
from scusum.sources.live.broker import BrokerAddress, Heard, Lost, Message, listen
from scusum.sources.live.payloads import NO_NUMBER, readings
from scusum.sources.tables.inference import MOST_COLUMNS
from scusum.sources.tables.pace import MEAN_STEPS
from scusum.storage import replacing

# Unless a length is asked for, slow sensors are listened to until they have given this many rows.
USUAL_ROWS = 500
# With fewer readings a sensor has shown nothing of how it varies, and its next would be an alarm.
LEAST_READINGS = 10
BREAK = math.nan, "", NO_NUMBER


class TopicRecorder:
    def __init__(
        self,
        template: str,
        folder: Path,
        amount: Amount | None,
        on_outage: Callable[[str | None], None],
        own: re.Pattern[str],
        timeout: float = 10.0,
        progress: ProgressWriter | None = None,
    ) -> None:
        """It goes on from what the folder holds. `on_outage` is given None whenever readings begin to come."""
        assert amount is None or isinstance(amount, Interval)
        self.address, self.on_outage, self.own, self.timeout = BrokerAddress.of(template), on_outage, own, timeout
        self.table, self.journal, self.progress = folder / READINGS, folder / f".{READINGS}", progress
        length, self.least_rows = amount or USUAL_LIVE, LEAST_OBSERVATIONS if amount else USUAL_ROWS
        self.least_seconds = 0.0 if length.in_ticks else length.length
        if length.in_ticks:
            require_enough(length.length, template)
            self.least_rows = math.ceil(length.length)
        self.counts, self.rows, self.seconds, self.last = Counter[str](), 0, 0.0, math.nan
        """Each sensor's numbers, the most of any, the time that they took but for outages, and when the last came."""
        for line in self._journaled():
            self._count(*line)

    @property
    def described(self) -> str:
        rows = f"{self.least_rows:,} rows"
        return f"{describe_seconds(self.least_seconds)}, or {rows} if those take longer" if self.least_seconds else rows

    @property
    def wanted(self) -> float:
        """The seconds that it is likely to take."""
        return max(self.least_seconds, self.seconds * self.least_rows / max(self.rows, 1), self.seconds, 1e-3)

    @property
    def done(self) -> bool:
        return self.table.exists()

    def _journaled(self) -> Iterator[tuple[float, str, str]]:
        """A line without a name marks a break. A kill may have cut one short."""
        with suppress(FileNotFoundError), self.journal.open(encoding="utf-8", errors="replace") as file:
            for line in file:
                whole = re.fullmatch(r"([\d.]+)\t([^\t]+)\t([^\t]+)\n", line)
                yield (float(whole[1]), whole[2], whole[3]) if whole else BREAK

    def _count(self, at: float, name: str, cell: str) -> None:
        self.seconds, self.last = self.seconds + (at - self.last if at > self.last else 0.0), at
        if cell != NO_NUMBER:
            self.counts[name] += 1
            self.rows = max(self.rows, self.counts[name])

    def record(self, stop: threading.Event) -> None:
        if self.done:
            return
        news, self.last = self._readings(stop), math.nan
        # A broker that cannot be reached leaves nothing behind.
        first = list(itertools.islice(news, 1))
        try:
            self.journal.parent.mkdir(parents=True, exist_ok=True)
            with closing(news), self.journal.open("a", encoding="utf-8", buffering=1) as file:
                # Tabs spoil a line that was cut short, so that it cannot pass for whole.
                file.write("\t\t\n")
                for at, name, cell in itertools.chain(first, news):
                    file.write(f"{at:.3f}\t{name}\t{cell}\n")
                    self._count(at, name, cell)
        except OSError as error:
            raise ScusumError(f"{self.journal}: cannot be written: {error.strerror}. Free some space.") from None
        if self._has_enough:
            self._write_table()

    @property
    def _has_enough(self) -> bool:
        return self.rows >= self.least_rows and self.seconds >= self.least_seconds

    def _news(self, heard: Heard) -> list[tuple[float, str, str]]:
        """A retained message is of unknown age. Words count only as the failure of a sensor that has given numbers."""
        if not isinstance(heard, Message) or heard.retained or self.own.fullmatch(heard.topic):
            return []
        found = readings(heard.topic, heard.payload)
        return [(heard.time, name, cell) for name, cell in found if cell != NO_NUMBER or name in self.counts]

    def _readings(self, stop: threading.Event) -> Generator[tuple[float, str, str], None, None]:
        told: str | None = ""
        reached, heard_at = False, time.monotonic()
        with closing(listen(self.address, self.timeout, stop)) as heard:
            for each in heard:
                trouble = each.reason if isinstance(each, Lost) else None
                if trouble and not reached:
                    remedy = " Check its address and password, and that it is on." * ("certificate" not in trouble)
                    raise ScusumError(f"{trouble}.{remedy}")
                if trouble:
                    yield BREAK
                reached, news = True, self._news(each)
                # Until the pace is known, only the first silence is told.
                usual = MEAN_STEPS * self.seconds / (self.rows - 1) if self.rows > 1 else self.rows and math.inf
                if news:
                    heard_at = time.monotonic()
                elif time.monotonic() - heard_at > max(self.timeout, usual):
                    trouble = trouble or f"no number has come on {some(self.address.filters)}, and it goes on listening"
                if (trouble or news) and trouble != told:
                    self.on_outage(told := trouble)
                yield from news
                if len(self.counts) > MOST_COLUMNS:
                    raise ScusumError(f"has over {MOST_COLUMNS:,} sensors, which is too many. Give a narrower topic.")
                if self.progress:
                    self.progress.show("Recording what is normal", self.seconds / self.wanted)
                if self._has_enough:
                    return

    @property
    def notes(self) -> list[str]:
        rare = sorted(name for name, count in self.counts.items() if count < LEAST_READINGS)
        return [f"not watched, since they sent fewer than {LEAST_READINGS} readings: {some(rare)}"] * bool(rare)

    def _write_table(self) -> None:
        with replacing(self.table) as temporary, temporary.open("w", encoding="utf-8") as file:
            file.writelines(f"# {each}\n" for each in self.notes)
            file.write(f"time\t{SENSOR_COLUMN}\tvalue\n")
            for at, name, cell in self._journaled():
                if self.counts[name] >= LEAST_READINGS:
                    date = datetime.fromtimestamp(at, UTC).astimezone().isoformat(timespec="milliseconds")
                    file.write(f"{date}\t{name}\t{cell}\n")
        self.journal.unlink()
