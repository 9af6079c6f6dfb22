"""The detection loop: blocks of evidence in, events and a run folder out."""

import math
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

from scusum.adaptation.learned import Learned
from scusum.adaptation.taught import Taught
from scusum.dates import Date
from scusum.detection.calibration.fitting import Calibration, run_length
from scusum.machine import core_count, return_freed_memory
from scusum.monitor.adapter import Adapter
from scusum.monitor.album import Album
from scusum.monitor.bulletin import Bulletin
from scusum.monitor.merge import Merger, StreamEnd
from scusum.monitor.tracker import StreamTracker
from scusum.monitor.tutor import Tutor
from scusum.monitor.workers.cluster import Cluster, Order, WorkerGoneError
from scusum.monitor.workers.local_cluster import LocalCluster
from scusum.monitor.workers.worker import WorkerPlan, block_lengths
from scusum.planning.explanation import explain
from scusum.planning.setup import Setup
from scusum.runs.disk_space import DiskSpace
from scusum.runs.events import Record, read_events
from scusum.runs.listener import Listener
from scusum.runs.retention import Retention
from scusum.runs.status import learning
from scusum.runs.summary import StreamSummary, Summary
from scusum.runs.writer import RunWriter
from scusum.site.schema import Keep
from scusum.sources.observations import Item, Notice, Observation, Position
from scusum.sources.video.idling import LONGEST_SECONDS
from scusum.storage import fingerprint, path_from

SAVE_EVERY_SECONDS, TRIM_EVERY_SECONDS = 2.0, 10.0
# With many live streams a round is longer, so that each has a few frames for its networks to take together.
LIVE_ROUND_SECONDS, ROUND_SECONDS_A_STREAM, LONGEST_ROUND_SECONDS = 0.04, 0.01, 0.8
# A camera is dated by when its frames arrive, which is never quite even.
CAMERA_JITTER_SECONDS = 2.0


@dataclass(frozen=True)
class Options:
    resume: bool = False
    stop_at_first: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    eager: bool = False
    """Whether an alarm on a recording gets its pictures at once, and not at the end."""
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
    starts = [plan.source.watch_from for plan in setup.streams.values()]
    # A recording's saved position means something else when it idles.
    idle = [plan.source.idle and not plan.source.camera for plan in setup.streams.values()]
    later_keys = [each for each in (starts, idle) if any(each)]
    return fingerprint(setup.fingerprint, recordings, setup.site.freeze_after, stop_at_first, *later_keys)


class Run:
    """The caller holds the folder's lock."""

    def __init__(self, setup: Setup, calibration: Calibration, folder: Path, options: Options) -> None:
        self.setup, self.calibration, self.options = setup, calibration, options
        self.live, pairs = setup.live, sum(len(plan.request.changes) for plan in setup.streams.values())
        self.space = DiskSpace(folder, len(setup.streams), self.live, self._warn)
        self.space.release()
        self.writer = RunWriter(folder, _run_fingerprint(setup, options.stop_at_first), options.resume, pairs)
        freeze_after = setup.site.freeze_after
        self.trackers = {name: StreamTracker(name, calibration, freeze_after, self.writer) for name in setup.streams}
        for event in (earlier := read_events(folder)):
            self.trackers[event["stream"]].recall(event)
        for listener in options.listeners:
            listener.begin(earlier)
        self.adapter = Adapter(setup, calibration, self.trackers, folder, self._warn)
        self.tutor = Tutor(self.adapter, folder, self._warn)
        keep = setup.site.keep or (Keep() if self.live else None)
        self.retention = keep and Retention(self.writer, keep.time, keep.size)
        self.explanation = explain(calibration, setup)
        self.ending = "running" if self.writer.state.ending == "interrupted" else self.writer.state.ending
        self.run_length = run_length(plan.request for plan in setup.streams.values())
        self.site_file = path_from(folder, setup.site.path)
        self.next_save, self.saved = 0.0, False

    def _warn(self, text: str) -> None:
        for listener in self.options.listeners:
            listener.warning(text)

    def summary(self) -> Summary:
        streams = {
            name: StreamSummary(
                **asdict(own.state.tally),
                changes=own.rule.changes,
                rate=plan.rate,
                missed=own.state.learning.missed,
                notes=[*plan.notes],
                lessons=[each.key for each in self.tutor.in_use.get(name, ())],
                taught=sorted({each.name for each in self.tutor.in_use.get(name, ()) if each.name}),
            )
            for (name, own), plan in zip(self.trackers.items(), self.setup.streams.values(), strict=True)
        }
        complete, state = self.ending in ("finished", "first alarm"), self.writer.state
        # Each pair of a stream and a change has a share of the promise for every observation that it makes.
        watched = sum(each.observations * len(each.changes) for each in streams.values())
        figures = state.untraced, state.trace_start, self.site_file, round(watched / self.run_length, 6)
        return Summary(self.setup.site.path.name, complete, self.ending, self.live, streams, self.explanation, *figures)

    def run(self) -> Summary:
        with closing(self.tutor):
            with learning(self.writer.folder, list(self.trackers)):
                taught = self.tutor.prepare(self.options.stop)
            self._run(taught)
        self.space.release()
        return self.summary()

    def _run(self, taught: dict[str, list[Taught]]) -> None:
        self._commit(self._downtime())
        setup, sources = self.setup, {name: plan.source for name, plan in self.setup.streams.items()}
        scoring = setup.scoring, setup.site.scoring.device, core_count()
        learned = self.adapter.schedules, dict(self.adapter.learned), taught
        plan = WorkerPlan(sources, setup.models, self.calibration, *scoring, *learned)
        positions = {name: tracker.state.position for name, tracker in self.trackers.items()}
        indices = {name: tracker.state.learning.last for name, tracker in self.trackers.items()}
        with closing(self.options.cluster(plan, positions)) as cluster, closing(self.adapter):
            album = Album(self.writer, setup.streams, self.trackers, cluster)
            self.bulletin = Bulletin(self.writer.folder, self.trackers, cluster)
            self._watch(cluster, Merger(block_lengths(sources), not self.live, indices), album)
            self.adapter.close()

            def hurried() -> bool:
                self.bulletin.post(album.gathering)
                # A run with live streams ends only by a stop, so there a stop may not skip the pictures.
                return self.options.stop.is_set() and not self.live

            with self.space.tolerating():
                album.show_live(math.inf)
                album.gather(ending=True, eager=False)
                album.show_recorded(hurried)
            self.bulletin.end()
        if self.retention:
            self._tidy(album)
            self._commit([])

    def _watch(self, cluster: Cluster, merger: Merger, album: Album) -> None:
        def adopt(name: str, learned: Learned) -> None:
            # An alarm's map should come from the networks that raised it.
            with self.space.tolerating():
                album.show_first_of(name)
            with suppress(WorkerGoneError):
                cluster.adopt(name, learned)

        def order(name: str) -> Order:
            own = self.adapter.order(name)
            return own._replace(calm=False) if sources[name].idle and not self.trackers[name].calm else own

        sources = {name: plan.source for name, plan in self.setup.streams.items()}
        next_trim, pace = (
            0.0,
            min(max(LIVE_ROUND_SECONDS, ROUND_SECONDS_A_STREAM * len(sources)), LONGEST_ROUND_SECONDS),
        )
        if self.ending == "running":
            cluster.request(orders := merger.orders(order))
        while self.ending == "running":
            began = time.monotonic()
            released = merger.release(cluster.collect())
            if not merger.reached:
                self.ending = "finished"
            elif self.options.stop.is_set():
                self.ending = "interrupted"
            elif not self.live:
                cluster.request(orders := merger.orders(order))
            cluster.settle()
            self._take(released, album)
            if self.ending != "running":
                return
            if self.adapter.advance(adopt, merger.reached, idle=not (self.live or orders or released)):
                self._commit([])
                self._tidy(album)
            for name, lessons in self.tutor.advance(album.gathering).items():
                with suppress(WorkerGoneError):
                    cluster.teach(name, lessons)
                self.next_save = 0.0
            with self.space.tolerating():
                album.show_live(time.monotonic())
                album.gather(ending=False, eager=self.options.eager or self.bulletin.viewed)
            self.bulletin.post(album.gathering)
            if self.live:
                if began > next_trim:
                    return_freed_memory()
                    next_trim = began + TRIM_EVERY_SECONDS
                time.sleep(max(0.0, began + pace - time.monotonic()))
                cluster.request(merger.orders(order))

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

    def _take(self, released: Mapping[str, list[Item | StreamEnd]], album: Album) -> None:
        events: list[Record] = []
        rows: list[str] = []
        timeline = [(item, self.trackers[name]) for name, items in released.items() for item in items]
        timeline.sort(key=lambda entry: round(entry[0].time, 6))
        first_alarm, known = None, 0
        for item, tracker in timeline:
            if first_alarm is not None and round(item.time, 6) > first_alarm:
                break
            if isinstance(item, Observation):
                tracker.observe(item, events, rows)
            elif isinstance(item, StreamEnd):
                tracker.pause(item.time, events)
                tracker.ended = True
            elif isinstance(item, Notice):
                tracker.notice(item, events)
            elif item.file is None:
                tracker.state.starts[item.recording :] = [item.time]
            if self.options.stop_at_first and any(event["event"] == "alarm" for event in events[known:]):
                first_alarm = item.time
            known = len(events)
        for name, items in released.items():
            state = self.trackers[name].state
            taken = [item for item in items if not isinstance(item, StreamEnd)]
            source = self.setup.streams[name].source
            state.position = source.position_after(state.position, taken)
            if source.camera and (seen := [item for item in taken if isinstance(item, Observation)]):
                # A rest is reported some seconds after it.
                jitter = CAMERA_JITTER_SECONDS + 2 * LONGEST_SECONDS * bool(seen[-1].rested)
                self.writer.calendar.note(name, seen[0].time, Date(time.time() - seen[-1].time, True), jitter)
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
        self._record(rows, released, events, album)
        states = {name: self.trackers[name].state for name in released}
        for listener in self.options.listeners:
            listener.progress(states)

    def _record(self, rows: list[str], streams: Collection[str], events: list[Record], album: Album) -> None:
        with self.space.tolerating():
            if not self.space.full:
                self.writer.add_rows(rows)
        self.writer.state.untraced += len(rows) * self.space.full
        with self.space.tolerating():
            self.adapter.note(streams, not self.space.full)
        with self.space.tolerating():
            album.add(events, not self.space.full)
        if any(event["event"] == "alarm" for event in events):
            # Whoever sees the alarm may teach with it at once.
            self.bulletin.post(album.gathering, urgent=True)
        if events or self.ending != "running" or time.monotonic() > self.next_save:
            began, computed = time.monotonic(), time.thread_time()
            self._commit(events)
            self._tidy(album)
            # With thousands of streams saving is slow, and may still take only a small share of the time.
            pause = max(SAVE_EVERY_SECONDS, 50 * (time.thread_time() - computed), 10 * (time.monotonic() - began))
            self.next_save = time.monotonic() + pause

    def _commit(self, events: list[Record]) -> None:
        for event in events:
            live = self.setup.streams[event["stream"]].source.live
            self.writer.calendar.stamp(event, zoned=live)
            if live and (self.trackers[event["stream"]].zero is None or event["event"] == "offline"):
                event["wall_time"] = (now := datetime.now(UTC)).isoformat(timespec="milliseconds")
                if "onset_time" in event:
                    onset = now - timedelta(seconds=event["time"] - event["onset_time"])
                    event["onset_wall_time"] = onset.isoformat(timespec="milliseconds")
        self.writer.add_events(events)
        self.space.reserve()
        # A failure frees the reserve, which the second attempt can use.
        for _ in range(2):
            with self.space.tolerating():
                self.writer.commit({name: tracker.state for name, tracker in self.trackers.items()}, self.summary())
                self.saved = True
                break
            self.saved = False
        for event in events:
            for listener in self.options.listeners:
                listener.event(event)

    def _tidy(self, album: Album) -> None:
        """Only right after a commit."""
        if not self.saved:
            return
        self.adapter.tidy()
        with self.space.tolerating():
            if self.retention:
                self.retention.apply(max(each.state.tally.seconds for each in self.trackers.values()), album.times)
            if not self.space.full:
                self.writer.save_overview(always=self.ending != "running")
