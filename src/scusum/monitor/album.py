"""When each alarm gets its pictures: a live one as soon as its clip is complete, and the others at the end."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from scusum.monitor.alarm_frames import AlarmFrames
from scusum.monitor.alarm_pictures import Window, footage_file, footage_window, margin
from scusum.monitor.tracker import StreamTracker
from scusum.monitor.workers.cluster import Cluster, WorkerGoneError
from scusum.planning.stream_plans import StreamPlan
from scusum.runs.events import Record, as_event, read_events
from scusum.runs.folder import alarm_folder
from scusum.runs.writer import RunWriter
from scusum.storage import write_bytes

# The footage of each alarm on a recording is read again, so only this many of the first and of the last get pictures.
MOST_PICTURED_ALARMS = 100


class Album:
    def __init__(
        self,
        writer: RunWriter,
        plans: Mapping[str, StreamPlan],
        trackers: Mapping[str, StreamTracker],
        cluster: Cluster,
    ) -> None:
        self.writer, self.plans, self.trackers, self.cluster = writer, plans, trackers, cluster
        self.alarms = [event for event in read_events(writer.folder) if event["event"] == "alarm"]
        self.times = [alarm["time"] for alarm in self.alarms]
        # Those whose pictures were still to be made when the last process ended.
        numbers = range(1, len(self.alarms) + 1)
        self.unshown = {number: 0.0 for number in numbers if AlarmFrames(writer.folder, number).path.exists()}
        self.gathering: dict[int, Window] = {}
        """The alarms whose footage is still to be kept, with its stretch of their stream's time."""

    def add(self, events: Sequence[Record], room: bool) -> None:
        """Before the alarms are saved, so that no kill leaves a live one without the makings of its pictures."""
        alarms, first = [event for event in events if event["event"] == "alarm"], len(self.alarms) + 1
        self.alarms += alarms
        self.times += [alarm["time"] for alarm in alarms]
        for number, alarm in enumerate(alarms, first):
            plan = self.plans[alarm["stream"]]
            if room and (plan.source.live or number <= MOST_PICTURED_ALARMS):
                self.gathering[number] = footage_window(as_event(alarm), plan.clock_rate)
            if room and plan.source.live:
                frames = AlarmFrames(self.writer.folder, number)
                frames.discard()
                with suppress(WorkerGoneError):
                    frames.save(self.cluster.remembered(alarm["stream"], alarm["onset_time"] - margin(plan.clock_rate)))
                self.unshown[number] = time.monotonic() + self._clip_end(alarm)

    def _clip_end(self, alarm: Record) -> float:
        """In seconds after the alarm."""
        rate = self.plans[alarm["stream"]].clock_rate
        return min(margin(rate), 20 / (rate or 1))

    def _show(self, number: int) -> None:
        alarm, frames = as_event(self.alarms[number - 1]), AlarmFrames(self.writer.folder, number)
        with suppress(WorkerGoneError):
            if not alarm_folder(self.writer.folder, number).exists():
                starts, rate = self.trackers[alarm.stream].state.starts, self.plans[alarm.stream].clock_rate
                self.writer.add_alarm_files(number, self.cluster.alarm_files(alarm, starts, rate, frames.load()))
            frames.discard()
        if not self.plans[alarm.stream].source.live:
            self.gathering.pop(number, None)

    def gather(self, ending: bool, eager: bool) -> None:
        """Keep the footage that has all come. Recordings are read again for it only for someone who is `eager`."""
        for number, (start, end) in list(self.gathering.items()):
            stream, folder = self.alarms[number - 1]["stream"], alarm_folder(self.writer.folder, number)
            tracker, live = self.trackers[stream], self.plans[stream].source.live
            over = tracker.state.tally.seconds >= end or tracker.offline or tracker.ended
            if not live and eager and over:
                self._show(number)
            elif live and (ending or over) and number not in self.unshown:
                del self.gathering[number]
                with suppress(WorkerGoneError):
                    own = [each for each in self.cluster.remembered(stream, start - 1e-3) if each.time < end]
                    for name, content in footage_file(own).items() if folder.exists() else ():
                        write_bytes(folder / name, content)

    def show_live(self, now: float) -> None:
        for number, deadline in list(self.unshown.items()):
            alarm = self.alarms[number - 1]
            # A followed folder's backlog passes faster than the clock, and a camera that has failed not at all.
            reached = self.trackers[alarm["stream"]].state.tally.seconds
            if now >= deadline or reached >= alarm["time"] + self._clip_end(alarm):
                del self.unshown[number]
                self._show(number)

    def show_first_of(self, stream: str) -> None:
        """A recorded stream's alarms so far, where they are among the run's first."""
        for number, alarm in enumerate(self.alarms[:MOST_PICTURED_ALARMS], 1):
            if alarm["stream"] == stream and not self.plans[stream].source.live:
                self._show(number)

    def show_recorded(self, hurried: Callable[[], bool]) -> None:
        for number, alarm in enumerate(self.alarms, 1):
            pictured = min(number, len(self.alarms) + 1 - number) <= MOST_PICTURED_ALARMS
            if pictured and not (self.plans[alarm["stream"]].source.live or hurried()):
                self._show(number)
