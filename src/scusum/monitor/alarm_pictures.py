"""When one stream's alarms get their pictures: a live one as soon as its clip is complete, the others at the end.

Its routine events get theirs in the same way.
"""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from scusum.monitor.shared import Shared
from scusum.monitor.workers.drawing import Window, footage_file, footage_window, margin
from scusum.monitor.workers.interface import WorkerLostError
from scusum.planning.stream_plans import StreamPlan
from scusum.runs.alarm_frames import AlarmFrames
from scusum.runs.events import Record, as_event, describe_number
from scusum.runs.folder import Number, alarm_folder, ordinal
from scusum.runs.state import StreamState
from scusum.sources.video.tracks import cause
from scusum.storage import WriteError, write_bytes

# The footage of each alarm on a recording is read again, so only this many of the first and of the last get pictures.
MOST_PICTURED_ALARMS = 100
RETRY_SECONDS = 2.0


class AlarmPictures:
    def __init__(self, name: str, state: StreamState, earlier: Sequence[Record], shared: Shared) -> None:
        self.name, self.state, self.shared, self.folder = name, state, shared, shared.writer.folder
        self.alarms = {each["number"]: each for each in earlier}
        """Those that its present footage could show."""
        self.live, self.rate = False, 1.0
        # Those whose pictures were still to be made when the last process ended.
        self.unshown = {number: 0.0 for number in self.alarms if AlarmFrames(self.folder, number).path.exists()}
        self.gathering: dict[Number, Window] = {}
        """The alarms whose footage is still to be kept, with its stretch of the stream's time."""

    def follow(self, plan: StreamPlan) -> None:
        self.live, self.rate = plan.source.live, plan.clock_rate or 1.0

    @contextmanager
    def _sparing(self, number: Number) -> Iterator[None]:
        """An alarm that cannot be drawn is still an alarm."""
        try:
            with self.shared.space.tolerating():
                yield
        except WriteError:
            raise
        except WorkerLostError:
            if AlarmFrames(self.folder, number).path.exists():
                self.unshown[number] = time.monotonic() + RETRY_SECONDS
        except Exception as error:
            self.alarms.pop(number, None)
            self.gathering.pop(number, None)
            title = describe_number(number)
            self.shared.troubles.say(f"{title}, on '{self.name}', could not be drawn ({cause(error)}).")

    def add(self, number: Number, alarm: Record) -> None:
        """Before the alarm is saved, so that no kill leaves a live one without the makings of its pictures."""
        self.alarms[number], room = alarm, not self.shared.space.full
        if room and (self.live or ordinal(number) <= MOST_PICTURED_ALARMS):
            self.gathering[number] = footage_window(as_event(alarm), self.rate)
        if room and self.live:
            with self._sparing(number):
                (frames := AlarmFrames(self.folder, number)).discard()
                frames.save(self.shared.dealer.ask(self.name, "remembered", alarm["onset_time"] - margin(self.rate)))
                self.unshown[number] = time.monotonic() + self._clip_seconds

    @property
    def _clip_seconds(self) -> float:
        """After the alarm."""
        return min(margin(self.rate), 20 / self.rate)

    def show(self, number: Number) -> None:
        frames = AlarmFrames(self.folder, number)
        with self._sparing(number):
            if not alarm_folder(self.folder, number).exists():
                asked = as_event(self.alarms[number]), self.state.starts, self.rate, frames.load()
                files = self.shared.dealer.ask(self.name, "alarm_files", *asked)
                # A live alarm's footage is never only in memory, since it may be taught with at any moment.
                start, _ = footage_window(asked[0], self.rate)
                kept = self._gathered(number) or footage_file([each for each in asked[3] if each.time >= start])
                self.shared.writer.add_alarm_files(number, kept | files)
            frames.discard()
        if not self.live:
            self.gathering.pop(number, None)

    def show_first(self) -> None:
        """A recorded stream's alarms so far, where they are among the run's first."""
        for number in [each for each in self.alarms if ordinal(each) <= MOST_PICTURED_ALARMS and not self.live]:
            self.show(number)

    def advance(self, silent: bool, ending: bool, eager: bool) -> None:
        """Draw and keep what has all come. Recordings are read again for it only for someone who is `eager`."""
        reached = self.state.tally.seconds
        for number, deadline in list(self.unshown.items()):
            # A followed folder's backlog passes faster than the clock, and a camera that has failed not at all.
            passed = not silent and reached >= self.alarms[number]["time"] + self._clip_seconds
            if ending or passed or time.monotonic() >= deadline:
                del self.unshown[number]
                self.show(number)
        for number, (_, end) in list(self.gathering.items()):
            over = reached >= end or silent
            if not self.live and eager and over:
                self.show(number)
            elif self.live and (ending or over) and number not in self.unshown:
                self.save_footage(number)
                self.gathering.pop(number, None)

    def _gathered(self, number: Number) -> dict[str, bytes]:
        if not (self.live and number in self.gathering):
            return {}
        start, end = self.gathering[number]
        own = self.shared.dealer.ask(self.name, "remembered", start - 1e-3)
        return footage_file([each for each in own if each.time < end])

    def save_footage(self, number: Number) -> bool:
        """Put what has come of it into the alarm's folder. Whether that is all."""
        if number in self.gathering and self.name in self.shared.dealer.streams:
            if not self.live:
                self.show(number)
            elif (folder := alarm_folder(self.folder, number)).exists():
                with self._sparing(number):
                    for name, content in self._gathered(number).items():
                        write_bytes(folder / name, content)
        return number not in self.gathering
