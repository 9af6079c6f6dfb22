"""The detection loop of a site whose streams come and go: blocks of evidence in, events and a run folder out."""

import math
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing, nullcontext
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from pathlib import Path

from scusum.adaptation.preparation import NICENESS, Preparation
from scusum.adaptation.refresher import Refresher
from scusum.adaptation.schedule import schedule_of
from scusum.detection.calibration.fitting import Calibration, run_length, site_threshold
from scusum.errors import ScusumError
from scusum.machine import return_freed_memory
from scusum.monitor.alarm_pictures import MOST_PICTURED_ALARMS
from scusum.monitor.merge import Lane, Merger, StreamEnd, block_length, moment_of
from scusum.monitor.overload import Overload
from scusum.monitor.shared import Shared
from scusum.monitor.status_writer import StatusWriter
from scusum.monitor.watch import StreamWatch
from scusum.monitor.workers.dealer import Dealer
from scusum.monitor.workers.interface import Host, Order
from scusum.monitor.workers.local_host import LocalHost
from scusum.planning.explanation import explain
from scusum.planning.setup import Setup
from scusum.planning.stream_setup import StreamSetup
from scusum.runs.disk_space import DiskSpace
from scusum.runs.drawn_zones import read_zones
from scusum.runs.events import PICTURED_EVENTS, Record, read_events
from scusum.runs.folder import ordinal, routine_number
from scusum.runs.history import History, HistoryReader
from scusum.runs.lessons import Lesson, Lessons
from scusum.runs.listener import Listener
from scusum.runs.retention import Retention
from scusum.runs.state import SavedState, StreamState
from scusum.runs.status import Outage, learning
from scusum.runs.summary import Summary
from scusum.runs.troubles import Troubles
from scusum.runs.writer import RunWriter
from scusum.scores.device import choose_device
from scusum.site.schema import Keep, Site
from scusum.site.zones import Zone
from scusum.sources.observations import Item, Notice, Observation
from scusum.sources.video.tracks import cause
from scusum.storage import path_from

SAVE_EVERY_SECONDS, TRIM_EVERY_SECONDS, LESSONS_EVERY_SECONDS, LESSON_RETRY_SECONDS = 2.0, 10.0, 1.0, 30.0
ZONES_EVERY_SECONDS = 0.5
# An event is told once it is saved. Where saving takes longer than this, it gets at most a third of the time.
SLOW_COMMIT_SECONDS = 0.25
# With many live streams a round is longer, so that each has a few frames for its networks to take together.
LIVE_ROUND_SECONDS, ROUND_SECONDS_A_STREAM, LONGEST_ROUND_SECONDS = 0.04, 0.025, 0.8


@dataclass(frozen=True)
class Options:
    earlier: SavedState | None = None
    """The run to go on with."""
    stop_at_first: bool = False
    stop: threading.Event = field(default_factory=threading.Event)
    reload: threading.Event = field(default_factory=threading.Event)
    reloaded: Callable[[Site], Site] = Site.reloaded
    listeners: Sequence[Listener] = ()
    host: Callable[[], Host] | None = None


class SiteWatch:
    """The caller holds the folder's lock."""

    def __init__(self, setup: Setup, calibration: Calibration, folder: Path, options: Options) -> None:
        self.first, self.site, self.live = (setup, calibration), setup.site, setup.live
        self.folder, self.options, self.follow = folder, options, setup.follow
        self.troubles = Troubles(self._warn)
        self.space = DiskSpace(folder, len(setup.site.streams), self.live, self.troubles.say)
        self.space.release()
        pairs = sum(len(each.changes) for each in self.site.streams.values())
        self.writer = RunWriter(folder, options.earlier, pairs, self.site.traces_scores)
        self.retention, self.merger = Retention(self.writer), Merger(ordered=not self.live)
        self.watches: dict[str, StreamWatch] = {}
        self.overload = Overload(self.watches, self.troubles.say)
        self.preparation: Preparation | None = None
        self.postponed: dict[str, StreamSetup] = {}
        self.loading: Future[tuple[Setup, Calibration]] | None = None
        self.ending = "first alarm" if self.writer.state.ending == "first alarm" else "running"
        self.threshold, self.saved, self.changed = calibration.threshold, False, False
        self.next_save = self.next_commit = self.next_trim = self.next_lessons = self.next_zones = 0.0
        self.drawn: dict[str, list[Zone]] = {}

    def _warn(self, text: str) -> None:
        for listener in self.options.listeners:
            listener.warning(text)

    @property
    def watched(self) -> list[StreamWatch]:
        return [each for each in self.watches.values() if each.setup]

    @property
    def pace(self) -> float:
        """Of live rounds."""
        return min(max(LIVE_ROUND_SECONDS, ROUND_SECONDS_A_STREAM * len(self.merger.lanes)), LONGEST_ROUND_SECONDS)

    def summary(self) -> Summary:
        streams, state = {name: each.summary() for name, each in self.watches.items()}, self.writer.state
        # Each pair of a stream and a change has a share of the promise for every observation that it makes.
        watched = sum(each.observations * len(each.changes) for each in streams.values())
        promised = self.run_length * (self.explanation.promise_ratio or 0)
        allowed = round(watched / promised, 6) if promised else None
        figures = state.untraced, state.trace_start, path_from(self.folder, self.site.path), allowed
        complete = self.ending in ("finished", "first alarm")
        return Summary(self.site.path.name, complete, self.ending, self.live, streams, self.explanation, *figures)

    def run(self) -> Summary:
        options, scoring = self.options, self.site.scoring
        with ExitStack() as resources:
            refreshers = Refresher(self.live), Refresher(self.live, NICENESS)
            for each in refreshers:
                resources.callback(each.close)
            gpu = choose_device(scoring.device).type != "cpu"
            host = options.host() if options.host else LocalHost(scoring.workers, gpu)
            self.dealer = resources.enter_context(closing(Dealer(host, self.live, self.troubles.say, options.stop)))
            self.loader = resources.enter_context(ThreadPoolExecutor(1))
            resources.callback(self._stop_preparing)
            lessons = Lessons(self.site.path, self.folder, trial=bool(self.first[0].detection_flags))
            services = self.writer, self.space, self.dealer, *refreshers, lessons
            self.shared = Shared(*services, HistoryReader(self.folder), self.troubles)
            history = History(read_events(self.folder))
            # The stream and the time of each alarm and routine event, by its number.
            self.alarms, self.routine = (
                {each["number"]: (each["stream"], each["time"]) for each in own}
                for own in (history.alarms, history.routine)
            )
            for name, state in self.writer.state.streams.items():
                self.watches[name] = StreamWatch(name, state, history, self.shared)
            self.status = StatusWriter(self.watches, self.shared)
            self._apply(*self.first)
            self._begin()
            while self.ending == "running":
                self._round()
            for each in refreshers[::-1]:
                each.close()
            self._draw_the_rest()
        if self.site.keep or self.live:
            self._tidy()
        self._commit()
        self.space.release()
        return self.summary()

    def _apply(self, setup: Setup, calibration: Calibration) -> None:
        """Make the streams those of this site: at the start, on resuming and on reloading alike."""
        site, ready, known = setup.site, setup.ready(calibration), bool(self.watches)
        names, self.site = {**site.streams, **site.newcomers}, site
        if site.trace_scores not in (None, self.writer.state.trace_scores):
            self.troubles.say("The trace keeps the columns that it began with. trace_scores counts from the next run.")
        for name, watch in self.watches.items():
            if name not in names and not watch.state.removed:
                watch.remove()
        for name, stream in names.items():
            new = name not in self.watches
            state = StreamState(changes=list(stream.changes))
            # In the site's order, after which come those that have left it.
            watch = StreamWatch(name, state, History(), self.shared) if new else self.watches.pop(name)
            self.watches[name] = watch
            if (new and known) or watch.state.removed:
                watch.state.removed = False
                watch.tell("added", "it has joined the site file")
        for name in [each for each in self.watches if each not in names]:
            self.watches[name] = self.watches.pop(name)
        self._stop_preparing()
        if unready := [name for name in names if name not in ready]:
            saved = {name: each.state for name, each in self.watches.items()}
            watched = [each.name for each in self.watched]
            self.preparation = Preparation(site, unready, watched, self.follow, saved, self.folder)
        self.unready = set(unready)
        self._configure(ready)

    def _stop_preparing(self) -> None:
        if self.preparation:
            self.preparation.close()
        self.preparation = None

    def _configure(self, ready: Mapping[str, StreamSetup]) -> None:
        # What a late worker still has to give is the guard's evidence, which only the guard's rule can read.
        late = [name for name in ready if self.watches[name].guarded and self.dealer.streams[name].place.round]
        self.postponed = {name: ready[name] for name in late}
        ready = {name: each for name, each in ready.items() if name not in late}
        setups = {name: each.setup for name, each in self.watches.items() if each.setup} | dict(ready)
        if setups:
            fits = [(each.plan.request, each.hypotheses) for each in setups.values()]
            settings = self.site.calibration
            self.threshold = site_threshold(fits, settings.misidentification, settings.threshold)
        present = [name for name, each in self.watches.items() if not each.state.removed]
        pictured = {name: name not in setups or not setups[name].plan.source.preprocessing.columns for name in present}
        for listener in self.options.listeners:
            listener.site_changed(self.site, pictured)
        for name, setup in ready.items():
            if not setup.guard:
                self.unready.discard(name)
            (watch := self.watches[name]).configure(setup, self.threshold)
            if watch.reading and name not in self.dealer.streams:
                self.merger.lanes[name] = Lane(block_length(setup.plan.source, len(setups)), watch.state.learning.last)
        for name, watch in self.watches.items():
            if watch.setup:
                watch.rule.threshold = self.threshold
            if not watch.reading:
                self.merger.lanes.pop(name, None)
        self.explanation = explain(self.site, setups.values(), self.threshold)
        self.run_length, self.next_lessons = run_length(each.plan.request for each in setups.values()), 0.0
        self._follow_zones()
        self._follow_lessons()

    def _begin(self) -> None:
        """Recordings wait for their lessons, and cameras do not."""
        sound: set[Path] = set()
        for watch in self.watched:
            try:
                watch.refreshes.require_memory(sound)
            except ScusumError as error:
                if not (self.live and self.options.earlier):
                    raise
                self.troubles.remind(f"Stream '{watch.name}' cannot be refreshed: {error}")
        with nullcontext() if self.live else learning(self.folder, [each.name for each in self.watched]):
            while not (self.live or self.options.stop.is_set()):
                if not (jobs := [job for each in self.watched for job in each.lessons.jobs.values()]):
                    break
                wait(jobs, 0.2)
                self._follow_lessons()
        self.clock_at = self.writer.state.saved_at or time.time(), dict[str, float]()
        self._commit()
        self._assign()
        self.orders: Mapping[str, Order] = {}
        if self.ending == "running":
            self._request()

    def _assign(self) -> None:
        self.dealer.assign([each.assignment() for each in self.watches.values() if each.unsent])

    def _request(self) -> None:
        pace = self.pace
        self.orders = self.merger.orders(lambda name, length: self.watches[name].order(length, pace))
        self.dealer.request(self.orders)

    def _round(self) -> None:
        began, shared = time.monotonic(), self.shared
        released = self.merger.release(self.dealer.collect())
        if self.merger.slowest == math.inf and not self.unready:
            self.ending = "finished"
        elif self.options.stop.is_set():
            self.ending = "interrupted"
        elif not self.live:
            self._request()
        self.dealer.settle()
        self._take(released, began)
        if self.ending != "running":
            return
        watched = self.watched
        if not (self.live or self.orders or released):
            wait([each.refreshes.job[1] for each in watched if each.refreshes.job], 0.2, FIRST_COMPLETED)
        refreshed = sum(each.refresh() for each in watched)
        if time.monotonic() >= self.next_lessons:
            self._follow_lessons()
        if time.monotonic() >= self.next_zones:
            self._follow_zones()
        eager = self.status.viewed or any(each.pictures for each in self.site.notify)
        for each in watched:
            each.pictures.advance(not each.reading or each.health.outage is not None, False, eager)
        if self.live:
            self._follow_site()
        self.changed |= bool(refreshed) or any(each.unsent for each in watched)
        if (self.changed or shared.events) and time.monotonic() >= self.next_commit:
            self._commit()
            self._tidy()
        self._assign()
        self.status.post()
        if self.live:
            if began > self.next_trim:
                return_freed_memory()
                self.next_trim = began + TRIM_EVERY_SECONDS
            time.sleep(max(0.0, began + self.pace - time.monotonic()))
            self._request()

    def _load(self, saved: Mapping[str, StreamState]) -> tuple[Setup, Calibration]:
        site = self.options.reloaded(self.site)
        setup = Setup.of_sound_streams(site, lambda _: None, self.follow).resuming(saved)
        calibration = setup.calibration_from(setup.saved_fits())
        for each in setup.ready(calibration).values():
            schedule_of(each)
        return setup, calibration

    def _follow_site(self) -> None:
        """Take the site file anew when that is asked for, and streams as they become ready or must idle."""
        if self.loading and self.loading.done():
            loading, self.loading = self.loading, None
            if isinstance(error := loading.exception(), Exception):
                problem = error if isinstance(error, ScusumError) else f"{self.site.path}: {cause(error)}."
                self.troubles.say(f"The site file was not taken, and watching goes on as before. {problem}")
            else:
                self._apply(*loading.result())
                self._commit()
        elif self.options.reload.is_set() and not self.loading:
            self.options.reload.clear()
            self.loading = self.loader.submit(self._load, {name: each.state for name, each in self.watches.items()})
        ready = self.overload.switches(self.dealer.behind - self.unready) | self.postponed
        while self.preparation and not self.preparation.news.empty():
            name, news = self.preparation.news.get()
            if not isinstance(news, Outage):
                ready[name] = news
            elif name not in self.unready:
                continue
            elif not (setup := ready.get(name, self.watches[name].setup)):
                self.watches[name].lose(news.reason, news.learning)
            elif not news.learning:
                kept = "its first guard, since its training failed" if setup.guard else "its earlier settings"
                self.troubles.remind(f"Stream '{name}' goes on with {kept}: {news.reason}")
        if ready:
            self._configure(ready)

    def _lessons_by_stream(self) -> Mapping[str, list[Lesson]]:
        wanted = defaultdict(list)
        for lesson in self.shared.lessons.all(lambda text: self.troubles.remind(f"A lesson is not used. {text}")):
            wanted[lesson.stream].append(lesson)
        return wanted

    def _follow_lessons(self) -> None:
        self.next_lessons, wanted = time.monotonic() + LESSONS_EVERY_SECONDS, self._lessons_by_stream()
        for watch in self.watched:
            try:
                watch.follow_lessons(wanted.get(watch.name, ()))
            except ScusumError as error:
                self.troubles.remind(f"Stream '{watch.name}' goes on with its lessons so far: {error}")
                self.next_lessons = time.monotonic() + LESSON_RETRY_SECONDS

    def _follow_zones(self) -> None:
        began = time.monotonic()
        try:
            self.drawn = read_zones(self.shared.lessons.root)
        except ScusumError as error:
            self.troubles.remind(f"The zones that were drawn on the page are not taken. {error}")
        for name, watch in self.watches.items():
            if watch.setup:
                settings = self.site.streams.get(name) or self.site.learners[name]
                watch.zones.follow(settings, self.drawn.get(name, ()), watch.setup, watch.rule)
                watch.rule.remembers = self.site.remembers(settings, watch.zones.has_hours)
        self.next_zones = began + max(ZONES_EVERY_SECONDS, 50 * (time.monotonic() - began))

    def _take(self, released: Mapping[str, list[Item | StreamEnd]], began: float) -> None:
        events = self.shared.events
        timeline = [(item, self.watches[name]) for name, items in released.items() for item in items]
        timeline.sort(key=lambda entry: moment_of(entry[0]))
        first_alarm, known = None, 0
        for item, watch in timeline:
            if first_alarm is not None and moment_of(item) > first_alarm:
                break
            if isinstance(item, Observation):
                watch.observe(item)
            elif isinstance(item, StreamEnd):
                watch.pause(item.time)
                watch.state.ended = True
            elif isinstance(item, Notice):
                watch.notice(item)
            elif item.file is None:
                watch.state.starts[item.recording :] = [item.time]
            if self.options.stop_at_first and any(event["event"] == "alarm" for event in events[known:]):
                first_alarm = item.time
            known = len(events)
        for name, items in released.items():
            self.watches[name].moved_on([item for item in items if not isinstance(item, StreamEnd)])
        for watch in self.watched if self.live else ():
            if self.ending == "running":
                watch.check(began)
            elif self.ending == "interrupted":
                watch.pause(watch.state.tally.seconds)

        # Of alarms at one moment the largest statistic comes first: it is the paper's diagnosis D. Live streams have
        # clocks of their own, and their events stay as they came.
        if not self.live:
            events.sort(key=lambda event: (event["time"], event["event"] == "alarm", -event.get("statistic", 0)))
        if first_alarm is not None:
            self.ending = "first alarm"
            for other in [event for event in events if event["event"] == "alarm"][1:]:
                events.remove(other)
                self.watches[other["stream"]].state.tally.alarms -= 1
        self._record()
        states = {name: self.watches[name].state for name, items in released.items() if items}
        for listener in self.options.listeners:
            listener.progress(states)

    def _record(self) -> None:
        rows = self.shared.rows
        with self.space.tolerating():
            if not self.space.full:
                self.writer.add_rows(rows)
        self.writer.state.untraced += len(rows) * self.space.full
        rows.clear()
        due = self.next_commit if self.shared.events else self.next_save
        if self.ending != "running" or time.monotonic() >= due:
            began, computed = time.monotonic(), time.thread_time()
            self._commit()
            self._tidy()
            # With thousands of streams saving is slow, and may still take only a small share of the time.
            pause = max(SAVE_EVERY_SECONDS, 50 * (time.thread_time() - computed), 10 * (time.monotonic() - began))
            self.next_save = time.monotonic() + pause

    def _stamp(self, event: Record) -> None:
        watch = self.watches[event["stream"]]
        live = watch.setup.plan.source.live if watch.setup else self.live
        self.writer.calendar.stamp(event, zoned=live)
        of_the_moment = event["event"] in ("offline", "learning", "added", "removed", "restarted")
        if (self.live and of_the_moment) or (live and watch.zero is None):
            event["wall_time"] = (now := datetime.now(UTC)).isoformat(timespec="milliseconds")
            if "onset_time" in event:
                onset = now - timedelta(seconds=event["time"] - event["onset_time"])
                event["onset_wall_time"] = onset.isoformat(timespec="milliseconds")
            elif event["event"] == "offline" and (outage := watch.health.outage):
                event["onset_wall_time"] = datetime.fromtimestamp(outage.since, UTC).isoformat(timespec="milliseconds")

    def _commit(self) -> None:
        events, began, self.changed = [*self.shared.events], time.monotonic(), False
        self.shared.events.clear()
        for event in events:
            self._stamp(event)
            self.watches[event["stream"]].zones.mark(event)
            if event["event"] in PICTURED_EVENTS:
                own = self.alarms if event["event"] == "alarm" else self.routine
                number = len(own) + 1 if own is self.alarms else routine_number(len(own) + 1)
                own[number] = event["stream"], event["time"]
                self.watches[event["stream"]].pictures.add(number, event)
        if events:
            # Whoever sees an alarm may teach with it at once.
            self.status.post(urgent=True)
        self.writer.add_events(events)
        self.space.reserve()
        # A failure frees the reserve, which the second attempt can use.
        for _ in range(2):
            with self.space.tolerating():
                self.writer.commit({name: each.state for name, each in self.watches.items()}, self.summary())
                self.saved = True
                break
            self.saved = False
        if self.live and (took := time.monotonic() - began) > SLOW_COMMIT_SECONDS:
            self.next_commit = time.monotonic() + 2 * took
        for event in events:
            for listener in self.options.listeners:
                listener.event(event)

    def _tidy(self) -> None:
        """Only right after a commit."""
        if not self.saved:
            return
        for each in self.watched:
            each.refreshes.tidy()
        seconds = {name: each.state.tally.seconds for name, each in self.watches.items()}
        state, (then, before), now = self.writer.state, self.clock_at, time.time()
        if self.live:
            # One stream's backlog must not age the others' rows, so the run's clock keeps to the slowest.
            moved = (seconds[each.name] - before.get(each.name, math.inf) for each in self.watched if each.reading)
            state.clock, self.clock_at = state.clock + max(now - then, min(moved, default=0), 0), (now, seconds)
        else:
            state.clock = max(state.clock, *seconds.values())
        with self.space.tolerating():
            if keep := self.site.keep or (Keep() if self.live else None):
                ages = {number: seconds[name] - at for number, (name, at) in (self.alarms | self.routine).items()}
                self.retention.apply(keep, ages, self.live)
            if not self.space.full:
                self.writer.save_overview(always=self.ending != "running")

    def _draw_the_rest(self) -> None:
        wanted = self._lessons_by_stream()
        for each in self.watched:
            each.pictures.advance(silent=True, ending=True, eager=False)
            with self.space.tolerating():
                each.lessons.keep_last_footage(wanted.get(each.name, ()))
        for number, (name, _) in (self.alarms | self.routine).items():
            count = len(self.alarms if number in self.alarms else self.routine)
            pictures, pictured = self.watches[name].pictures, min(ordinal(number), count + 1 - ordinal(number))
            # A run with live streams ends only by a stop, so there a stop may not skip the pictures.
            hurried = self.options.stop.is_set() and not self.live
            if pictured <= MOST_PICTURED_ALARMS and number in pictures.alarms and not (pictures.live or hurried):
                self.status.post()
                pictures.show(number)
        self.status.end()
