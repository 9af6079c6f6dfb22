"""The detection loop: blocks of evidence in, events and a run folder out."""

import threading
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path

from scusum.detection.calibration.fitting import Calibration
from scusum.machine import core_count
from scusum.monitor.alarm_frames import AlarmFrames
from scusum.monitor.alarm_pictures import margin
from scusum.monitor.merge import Merger, StreamEnd
from scusum.monitor.tracker import StreamTracker
from scusum.monitor.workers.cluster import Cluster, WorkerGoneError
from scusum.monitor.workers.local_cluster import LocalCluster
from scusum.monitor.workers.worker import WorkerPlan, block_lengths
from scusum.planning.explanation import explain
from scusum.planning.setup import Setup
from scusum.runs.events import Record, as_event, read_events
from scusum.runs.folder import alarm_folder
from scusum.runs.listener import Listener
from scusum.runs.summary import StreamSummary, Summary
from scusum.runs.writer import RunWriter
from scusum.sources.observations import Item, Notice, Observation, Position
from scusum.storage import fingerprint

SAVE_EVERY_SECONDS = 2.0
LIVE_ROUND_SECONDS = 0.04
# The footage of each alarm on a recording is read again at the end of the run, so their number is bounded.
MOST_PICTURED_ALARMS = 100


@dataclass(frozen=True)
class Options:
    resume: bool = False
    stop_at_first: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    listeners: Sequence[Listener] = ()
    cluster: Callable[[WorkerPlan, Mapping[str, Position]], Cluster] = LocalCluster


def _run_fingerprint(setup: Setup, stop_at_first: bool) -> str:
    recordings = [
        [
            (
                each.name.name,
                [path.exists() and path.stat().st_size for path in each.paths],
                each.start,
                each.end,
                each.rate,
            )
        ]
        for plan in setup.streams.values()
        for each in plan.source.recordings
    ]
    return fingerprint(setup.fingerprint, recordings, setup.site.freeze_after, stop_at_first)


class Run:
    """The caller holds the folder's lock."""

    def __init__(self, setup: Setup, calibration: Calibration, folder: Path, options: Options) -> None:
        self.setup, self.calibration, self.options = setup, calibration, options
        self.writer = RunWriter(folder, _run_fingerprint(setup, options.stop_at_first), options.resume)
        saved, freeze_after = self.writer.state.streams, setup.site.freeze_after
        self.trackers = {
            name: StreamTracker(name, calibration, freeze_after, saved.get(name)) for name in setup.streams
        }
        for event in read_events(folder):
            self.trackers[event["stream"]].recall(event)
        self.explanation = explain(calibration, setup)
        self.live = setup.live
        self.ending = "running" if self.writer.state.ending == "interrupted" else self.writer.state.ending
        self.alarms = sum(tracker.state.tally.alarms for tracker in self.trackers.values())
        self.unshown: deque[tuple[float, int, Record]] = deque()
        self.next_save = 0.0

    def summary(self) -> Summary:
        streams = {
            name: StreamSummary(**asdict(tracker.state.tally), changes=tracker.rule.changes, rate=plan.rate)
            for (name, tracker), plan in zip(self.trackers.items(), self.setup.streams.values(), strict=True)
        }
        complete = self.ending in ("finished", "first alarm")
        return Summary(self.setup.site.path.name, complete, self.ending, self.live, streams, self.explanation)

    def run(self) -> Summary:
        self._commit(self._downtime())
        setup, sources = self.setup, {name: plan.source for name, plan in self.setup.streams.items()}
        plan = WorkerPlan(
            sources, setup.models, self.calibration, setup.scoring, setup.site.scoring.device, core_count()
        )
        positions = {name: tracker.state.position for name, tracker in self.trackers.items()}
        with closing(self.options.cluster(plan, positions)) as cluster:
            self._show_kept_alarms(cluster)
            merger = Merger(block_lengths(sources), ordered=not self.live)
            if self.ending == "running":
                cluster.request(merger.wanted())
            while self.ending == "running":
                began = time.monotonic()
                released = merger.release(cluster.collect())
                if not (wanted := merger.wanted()):
                    self.ending = "finished"
                elif self.options.stop.is_set():
                    self.ending = "interrupted"
                elif not self.live:
                    cluster.request(wanted)
                cluster.settle()
                self._take(released, cluster)
                if self.live and self.ending == "running":
                    self._show_live_alarms(cluster, time.monotonic())
                    time.sleep(max(0.0, began + LIVE_ROUND_SECONDS - time.monotonic()))
                    cluster.request(wanted)
            self._show_live_alarms(cluster, float("inf"))
            self._show_recorded_alarms(cluster)
        return self.summary()

    def _downtime(self) -> list[Record]:
        """A camera went on while no process was watching it."""
        events: list[Record] = []
        away = max(0.0, time.time() - self.writer.state.saved_at)
        for name, state in self.writer.state.streams.items():
            if self.setup.streams[name].source.camera and self.ending == "running":
                cursor = state.position.cursor
                self.trackers[name].notice(
                    Notice("gap", cursor.index, cursor.time, "detection was not running"), events
                )
                state.position = Position(replace(cursor, time=cursor.time + away))
        return events

    def _take(self, released: Mapping[str, list[Item | StreamEnd]], cluster: Cluster) -> None:
        events: list[Record] = []
        rows: list[str] = []
        timeline = [(item, self.trackers[name]) for name, items in released.items() for item in items]
        timeline.sort(key=lambda entry: round(entry[0].time, 6))
        first_alarm, seen = None, 0
        for item, tracker in timeline:
            if first_alarm is not None and round(item.time, 6) > first_alarm:
                break
            if isinstance(item, Observation):
                tracker.observe(item, events, rows)
            elif isinstance(item, StreamEnd):
                tracker.pause(item.time, events)
            elif isinstance(item, Notice):
                tracker.notice(item, events)
            elif item.file is None:
                tracker.state.starts[item.recording :] = [item.time]
            if self.options.stop_at_first and any(event["event"] == "alarm" for event in events[seen:]):
                first_alarm = item.time
            seen = len(events)
        for name, items in released.items():
            state = self.trackers[name].state
            taken = [item for item in items if not isinstance(item, StreamEnd)]
            state.position = self.setup.streams[name].source.position_after(state.position, taken)
        if self.live and self.ending == "interrupted":
            for tracker in self.trackers.values():
                tracker.pause(tracker.state.tally.seconds, events)

        # Of alarms at one moment the largest statistic comes first: it is the paper's diagnosis D.
        events.sort(key=lambda event: (event["time"], event["event"] == "alarm", -event.get("statistic", 0)))
        if first_alarm is not None:
            self.ending = "first alarm"
            for other in [event for event in events if event["event"] == "alarm"][1:]:
                events.remove(other)
                self.trackers[other["stream"]].state.tally.alarms -= 1
        self.writer.add_rows(rows)
        self._keep_frames(cluster, events)
        if events or self.ending != "running" or time.monotonic() > self.next_save:
            self._commit(events)
        states = {name: self.trackers[name].state for name in released}
        for listener in self.options.listeners:
            listener.progress(states)

    def _keep_frames(self, cluster: Cluster, events: Sequence[Record]) -> None:
        """Before the alarms are saved, so that no kill leaves one without the makings of its pictures."""
        for number, alarm in enumerate((event for event in events if event["event"] == "alarm"), self.alarms + 1):
            if (plan := self.setup.streams[alarm["stream"]]).source.live:
                frames = AlarmFrames(self.writer.folder, number)
                frames.discard()
                with suppress(WorkerGoneError):
                    frames.save(cluster.remembered(alarm["stream"], alarm["onset_time"] - margin(plan.rate)))

    def _commit(self, events: list[Record]) -> None:
        began = time.monotonic()
        for event in events:
            plan = self.setup.streams[event["stream"]]
            self.alarms += event["event"] == "alarm"
            if plan.source.live:
                event["wall_time"] = datetime.now(UTC).isoformat(timespec="milliseconds")
                if event["event"] == "alarm":
                    self.unshown.append((began + min(margin(plan.rate), 20 / (plan.rate or 1)), self.alarms, event))
        self.writer.commit({name: tracker.state for name, tracker in self.trackers.items()}, events, self.summary())
        # With thousands of streams saving is slow, and may still take only a small share of the time.
        self.next_save = time.monotonic() + max(SAVE_EVERY_SECONDS, 50 * (time.monotonic() - began))
        for event in events:
            for listener in self.options.listeners:
                listener.event(event)

    def _show(self, cluster: Cluster, number: int, record: Record) -> None:
        alarm, name = as_event(record), record["stream"]
        frames = AlarmFrames(self.writer.folder, number)
        with suppress(WorkerGoneError):
            if not alarm_folder(self.writer.folder, number).exists():
                starts, rate = self.trackers[name].state.starts, self.setup.streams[name].rate
                self.writer.add_alarm_files(number, cluster.alarm_files(alarm, starts, rate, frames.load()))
            frames.discard()

    def _saved_alarms(self) -> list[tuple[int, Record]]:
        return list(enumerate((event for event in read_events(self.writer.folder) if event["event"] == "alarm"), 1))

    def _show_kept_alarms(self, cluster: Cluster) -> None:
        """Those whose pictures were still to be made when the last process ended."""
        for number, alarm in self._saved_alarms():
            if AlarmFrames(self.writer.folder, number).path.exists():
                self._show(cluster, number, alarm)

    def _show_live_alarms(self, cluster: Cluster, now: float) -> None:
        while self.unshown and self.unshown[0][0] <= now:
            self._show(cluster, *self.unshown.popleft()[1:])

    def _show_recorded_alarms(self, cluster: Cluster) -> None:
        for number, alarm in self._saved_alarms()[:MOST_PICTURED_ALARMS]:
            # A run with live streams ends only by a stop, so there a stop may not skip the pictures.
            hurried = self.options.stop.is_set() and not self.live
            if not (self.setup.streams[alarm["stream"]].source.live or hurried):
                self._show(cluster, number, alarm)
