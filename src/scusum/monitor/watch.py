"""One stream through a run: its rule, health, sample, lessons, pictures and saved state."""

import time
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, replace

from scusum.adaptation.confirmation import kind_of
from scusum.adaptation.lesson_collector import LessonCollector
from scusum.adaptation.refresh_scheduler import RefreshScheduler
from scusum.dates import Date
from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN
from scusum.detection.rule import RuleState, StreamRule
from scusum.monitor.alarm_pictures import AlarmPictures
from scusum.monitor.health import Health, sensor_news
from scusum.monitor.shared import Shared
from scusum.monitor.stream_zones import StreamZones
from scusum.monitor.workers.interface import Assignment, Order
from scusum.planning.resuming import begin_again, take_over
from scusum.planning.stream_setup import StreamSetup
from scusum.runs.events import Record
from scusum.runs.history import History, told_name
from scusum.runs.lessons import Lesson
from scusum.runs.review import name_of
from scusum.runs.state import StreamState
from scusum.runs.summary import StreamSummary
from scusum.runs.trace import row_prefix, score_cells
from scusum.site.zone_map import in_frame
from scusum.sources.observations import Item, NewReason, Notice, Observation
from scusum.sources.tables.watched_values import describe_absence
from scusum.sources.video.idling import LONGEST_SECONDS

# For viewers, the statistic's recent course: two minutes of a camera.
PEAKS, OBSERVATIONS_A_PEAK = 120, 5
# An idle stream stays awake while a statistic is above this share of the threshold.
CALM_SHARE = 0.25
# A camera is dated by when its frames arrive, which is never quite even.
CAMERA_JITTER_SECONDS = 2.0
FROZEN, ENDED = "the picture is frozen", "its recording has ended"


class StreamWatch:
    """It exists from when the site first names the stream. It has a setup only while it can be watched."""

    rule: StreamRule
    refreshes: RefreshScheduler
    lessons: LessonCollector

    def __init__(self, name: str, state: StreamState, history: History, shared: Shared) -> None:
        self.name, self.state, self.shared, self.events = name, state, shared, shared.events
        self.setup: StreamSetup | None = None
        self.health = Health(history.outage(name))
        self.pictures = AlarmPictures(name, state, history.own_alarms[name], shared)
        self.zones = StreamZones(name, history.unended.get(name, ()), shared.troubles.say)
        self.confirmations: list[Lesson] = []
        """The lessons by which a kind of event is never routine."""
        self.peaks: deque[float] = deque([0.0], PEAKS)
        self.zero: Date | None = None
        self.unread_since, self.unread_because = shared.writer.state.saved_at, "detection was not running"
        self.unsent = self.rejoined = self.usable = self.coming = False
        # An earlier scusum took any new connection for a picture that moves.
        state.frozen &= self.health.outage is not None

    @property
    def statistic(self) -> float:
        return max((each.value for each in self.state.rule.statistics), default=0.0)

    @property
    def reading(self) -> bool:
        return self.setup is not None and not self.state.ended

    @property
    def guarded(self) -> bool:
        return self.setup is not None and self.setup.guard

    @property
    def _moment(self) -> tuple[int, float]:
        index, seconds = self.state.position.reached
        return max(index, self.state.tally.observations), max(seconds, self.state.tally.seconds)

    def tell(self, kind: str, reason: str) -> None:
        """An event at the stream's present moment."""
        index, seconds = self._moment
        self.events.append({"event": kind, "stream": self.name, "index": index, "time": seconds, "reason": reason})

    def configure(self, setup: StreamSetup, threshold: float) -> None:
        """Watch with this setup from now on, keeping all of the saved state that it leaves valid."""
        state, shared, before, source = self.state, self.shared, self.setup, setup.plan.source
        differences = setup.differences(state.fingerprint) if state.fingerprint else []
        earlier = before.plan.source if before else None
        # A camera begins and ceases to idle without a break.
        switches = source.may_idle and earlier == replace(source, idle=not source.idle)
        if before and (differences or not (switches or earlier == source)):
            self.stop("its settings were changed")
        elif before and before.scored_like(setup) and not switches:
            self.setup = replace(setup, models=before.models)
            return
        elif before:
            self._drop_jobs()
        if differences:
            self.tell("restarted", begin_again(state, setup, differences))
            self.health.outage, self.zero = None, None
            if not source.live:
                self.pictures = AlarmPictures(self.name, state, (), shared)
        if state.fingerprint and len(source.recordings) > state.fingerprint.recording_count:
            state.ended = False
        if not self.setup and state.fingerprint and source.camera and not state.ended:
            self.notice(Notice("gap", *state.position.reached, self.unread_because))
            state.position = source.after_pause(state.position, max(time.time() - self.unread_since, 0.0))
        if switches or not self.setup:
            self.health.expect(None if state.ended else setup.plan)
            self.health.fault = ""
        self.rule = StreamRule.fitted(self.name, setup.hypotheses, threshold, setup.site.calibration.method)
        changes = self.rule.changes
        if not state.rule.statistics:
            state.rule, state.evidence, state.scores = self.rule.state, [0.0] * len(changes), []
        elif state.guarded:
            take_over(state, changes)
        self.rule.state = state.rule
        state.fingerprint, state.changes, state.rate = setup.fingerprint, changes, setup.plan.rate
        self.prefixes = [row_prefix(self.name, change) for change in changes]
        self.series = [shared.writer.overview.of(self.name, change) for change in changes]
        warn = shared.troubles.remind
        self.refreshes = RefreshScheduler(setup, state, self.rule, shared.writer.folder, shared.refresher, warn)
        teaching = shared.lessons, shared.history, shared.lesson_fitter, self.pictures.save_footage
        self.lessons = LessonCollector(self.refreshes, *teaching)
        self.pictures.follow(setup.plan)
        self.setup, self.unsent = setup, True

    def _drop_jobs(self) -> None:
        self.refreshes.close()
        self.lessons.close()

    def stop(self, because: str) -> None:
        """Take the stream from its worker."""
        if self.setup:
            self.pictures.advance(silent=True, ending=True, eager=False)
            self._drop_jobs()
            self.shared.dealer.remove(self.name)
            self.health.expect(None)
            self.setup, self.unsent, self.unread_since, self.unread_because = None, False, time.time(), because

    def remove(self) -> None:
        """Its history stays, and what it has learned, for the day that it comes back."""
        self.stop("it was not part of the site")
        self.tell("removed", "it has left the site file")
        state, self.health.outage = self.state, None
        state.rule, state.removed, state.frozen = RuleState([]), True, False
        state.learning.changed, state.learning.in_alarm = None, False

    def assignment(self) -> Assignment:
        setup, self.unsent = self.refreshes.setup, False
        return Assignment(
            setup.name,
            setup.plan.source,
            self.state.position,
            setup.fit_key,
            setup.models,
            setup.hypotheses,
            setup.scoring,
            setup.site.scoring.device,
            self.refreshes.schedule,
            self.refreshes.learned,
            [*self.lessons.in_use.values()],
        )

    def order(self, length: int, pace: float) -> Order:
        rule = self.state.rule
        stirred = self.setup and self.setup.plan.source.idle and self.statistic >= CALM_SHARE * self.rule.threshold
        return Order(length, *self.refreshes.limits(), not (rule.alarm or rule.held or stirred), pace)

    def summary(self) -> StreamSummary:
        state, lessons = self.state, self.lessons.in_use if self.setup else {}
        absences = (describe_absence(name, each.rows, each.cause) for name, each in state.absences.items())
        confirmations = self.confirmations if self.setup else []
        return StreamSummary(
            **vars(state.tally),
            changes=state.changes,
            rate=state.rate,
            missed=state.learning.missed,
            notes=[*(self.setup.plan.notes if self.setup else ()), *absences],
            lessons=[each.key for each in (*lessons, *(each for each in confirmations if not each.needs_learning))],
            taught=sorted({each.name for each in lessons if each.name}),
            removed=state.removed,
            absent={name: each.rows for name, each in state.absences.items()},
            zoning=self.zones.zoning,
            remembers=self.setup is not None and self.rule.remembers,
        )

    def follow_lessons(self, wanted: Sequence[Lesson]) -> None:
        before = set(self.lessons.in_use)
        self.confirmations = [each for each in wanted if each.real and not self.shared.lessons.refusal(each)]
        crop = self.refreshes.setup.plan.source.preprocessing.crop
        self.rule.confirmed = [kind_of(each, crop) for each in self.confirmations]
        try:
            # A lesson is learned from the trained networks, and waits for them.
            self.lessons.follow(() if self.guarded else wanted)
        finally:
            if before != self.lessons.in_use.keys():
                self.unsent, self.rule.taught_looks = (
                    True,
                    [*filter(None, (each.look for each in self.lessons.in_use.values()))],
                )
            self._follow_name(wanted)

    def _follow_name(self, wanted: Sequence[Lesson]) -> None:
        """The standing alarm takes the name that the lessons now give it, so that its later events agree with them."""
        self.rule.keep_names({each.name for each in self.lessons.in_use if each.name})
        told = self.state.rule.alarm
        alarm = told and self.shared.history.read().standing.get(self.name)
        # The events on disk may be behind the rule.
        if alarm and told_name(alarm) == told:
            name = name_of(alarm, [each for each in wanted if not self.shared.lessons.refusal(each)])
            if name != told:
                self._record(self.rule.rename(name, *self._moment), by_user=True)

    def refresh(self) -> bool:
        """Whether a refresh has ended."""
        learned = self.refreshes.learned
        taken = self.refreshes.advance(not self.state.ended)
        if self.refreshes.learned is not learned:
            # An alarm's map should come from the networks that raised it, which its worker still has.
            self.pictures.show_first()
            self.unsent = True
        elif self.refreshes.overdue:
            self.shared.troubles.remind(
                "Refreshes are overdue, so streams no longer follow their scenes in time, and may raise false alarms. "
                "Give the machine less to do, or raise adapt.every."
            )
        return taken

    def check(self, now: float) -> None:
        """In a live run, say so if the stream is not being watched."""
        if reason := ENDED if self.state.ended else self.health.silence(now):
            self.lose(reason)

    def lose(self, reason: str, learning: bool = False) -> None:
        if self.health.lose(reason, learning):
            if self.setup:
                self.pause(self.state.tally.seconds)
            self.state.tally.unread += not (learning or self.state.ended)
            self.tell("learning" if learning else "offline", reason)

    def _record(self, event: Event, by_user: bool = False) -> None:
        self.state.tally.alarms += event.event == "alarm"
        self.state.tally.routine += event.event == "routine"
        record = {key: value for key, value in asdict(event).items() if value is not None}
        if event.box and self.setup:
            record["box"] = in_frame(event.box, self.setup.plan.source.preprocessing.crop)
        if by_user:
            record["by_user"] = True
        elif event.event != "cleared" and event.change not in (UNKNOWN, *self.rule.changes):
            record["taught"] = True
        self.events.append(record | {"file": self.state.file, "file_time": self.state.file_time})

    def pause(self, time: float) -> None:
        """No more evidence is to be expected for now, so an alarm may not wait for any."""
        if alarm := self.rule.release(time):
            self._record(alarm)

    def notice(self, notice: Notice) -> None:
        """A source says what went wrong. That it is well again is shown only by evidence."""
        if notice.event in ("online", "writing"):
            self.coming = True
            return
        self.health.fault, self.usable = notice.reason, self.usable and notice.event == "gap"
        self.rejoined |= notice.file_time is None and not notice.dropped
        if notice.event == "offline":
            self.pause(notice.time)
            if not self.health.lose(notice.reason):
                self.state.tally.unread += self.state.frozen and not isinstance(notice, NewReason)
                return
        elif notice.dropped:
            self.shared.troubles.remind(
                "The machine is falling behind, and frames are being dropped. "
                "Lower input.fps, let cameras idle, or give it more cores."
            )
        self.state.tally.unread += 1
        self.state.tally.dropped += notice.dropped
        if notice.zero:
            self._date(notice)
        details = {key: value for key, value in asdict(notice).items() if value is not None and key != "zero"}
        if not notice.dropped:
            del details["dropped"]
        self.events.append({"event": notice.event, "stream": self.name} | details)

    def _date(self, item: Observation | Notice) -> None:
        self.zero = item.zero
        self.shared.writer.calendar.note(self.name, item.time, item.zero)

    def observe(self, observation: Observation) -> None:
        if observation.zero != self.zero:
            self._date(observation)
        if waiting := self.state.learning.announcements:
            where = {"stream": self.name, "index": observation.index, "time": observation.time}
            in_file = {"file": observation.file, "file_time": observation.file_time}
            self.events += [{"event": each["event"]} | where | each | in_file for each in waiting]
            waiting.clear()
        if observation.absent or self.state.absences:
            row = {key: getattr(observation, key) for key in ("index", "time", "file", "file_time")}
            for news in sensor_news(self.state.absences, observation.absent or {}):
                self.events.append({"event": news["event"], "stream": self.name} | row | news)
        before = len(self.events)
        self._judge(observation)
        if sampler := self.refreshes.sampler:
            sampler.observe(observation, self.events[before:])

    def _judge(self, observation: Observation) -> None:
        state, index, time, assessment = self.state, observation.index, observation.time, observation.assessment
        was_unscorable = state.unscorable
        state.unscorable = assessment == () or (was_unscorable and assessment is None)
        if state.unscorable:
            if not was_unscorable:
                reason = "the score is not finite; check the data for extreme values"
                self.notice(Notice("gap", index, time, reason, observation.file, observation.file_time))
            return
        state.tally.observations += observation.rested or 1
        state.tally.rested += observation.rested
        state.tally.seconds = time
        if (still := observation.stillness.since) is not None:
            state.repeating_since = still if state.repeating_since is None else min(still, state.repeating_since)
        if observation.repeat or state.repeating_since is not None or self.health.outage:
            self._watch_for_freeze(observation)
        else:
            self.usable = True
        self.rejoined = False

        increments, with_scores = [0.0] * len(self.prefixes), self.shared.writer.state.trace_scores
        if observation.rested:
            increments = self.rule.rest()
        elif assessment:
            state.evidence, increments = assessment.evidence, self.rule.increments
            state.scores = [*assessment.scores] if with_scores else []
            state.file, state.file_time = observation.file, observation.file_time
            self.rule.may_be_frozen = observation.stillness.suspected
            date = observation.zero.after(time) if observation.zero and assessment.row is not None else None
            if event := self.rule.update(index, time, assessment, date):
                self._record(event)
        rows = self.shared.rows
        ends = [*map(score_cells, state.scores)] or [score_cells([]) if with_scores else ""] * len(increments)
        for prefix, series, evidence, increment, statistic, end in zip(
            self.prefixes, self.series, state.evidence, increments, state.rule.statistics, ends, strict=True
        ):
            rows.append(f"{prefix}{index},{time},{evidence:.7g},{increment:.9g},{statistic.value:.9g}{end}\n")
            series.add(time, increment, statistic.value)
            if statistic.value > self.peaks[-1]:
                self.peaks[-1] = statistic.value
        if observation.rested or not state.tally.observations % OBSERVATIONS_A_PEAK:
            self.peaks.append(self.statistic)

    def _watch_for_freeze(self, observation: Observation) -> None:
        """A repeated picture is no evidence. Nor is a new connection's first, which has nothing to be compared with."""
        assert self.setup is not None
        state, health = self.state, self.health
        where: Record = {"stream": self.name, "index": observation.index, "time": observation.time}
        where["file"] = observation.file
        doubtful = self.rejoined and self.setup.plan.source.camera and state.repeating_since is not None
        repeat = observation.repeat or doubtful
        if not repeat and observation.stillness.since is None:
            if outage := health.outage:
                kind = "rows" if self.setup.plan.source.preprocessing.columns else "frames"
                reason = "the picture moves again" if state.frozen else f"{kind} arrive again"
                self.events.append(
                    {"event": "online", **where, "reason": "it has learned" if outage.learning else reason}
                )
            state.repeating_since, state.frozen, health.outage, self.usable = None, False, None, True
            return
        state.tally.repeats += (observation.rested or 1) if repeat else 0
        self.coming, health.fault = True, ""
        if (since := state.repeating_since) is None:
            state.repeating_since = observation.time
        elif state.frozen or observation.time - since >= self.setup.site.freeze_after:
            self.pause(observation.time)
            state.tally.freezes += not state.frozen
            state.frozen = True
            if health.lose(FROZEN):
                self.events.append({"event": "offline", **where, "reason": FROZEN, "frozen_since": since})

    def moved_on(self, items: Sequence[Item]) -> None:
        """After it has taken these, which may be none."""
        assert self.setup is not None
        self.health.hear(self.usable, self.coming)
        self.usable = self.coming = False
        if not items:
            return
        source = self.setup.plan.source
        self.state.position = source.position_after(self.state.position, items)
        if source.camera and (seen := [item for item in items if isinstance(item, Observation) and not item.zero]):
            # A rest is reported some seconds after it.
            jitter = CAMERA_JITTER_SECONDS + 2 * LONGEST_SECONDS * bool(seen[-1].rested)
            self.shared.writer.calendar.note(self.name, seen[0].time, Date(time.time() - seen[-1].time, True), jitter)
        with self.shared.space.tolerating():
            self.refreshes.note(not self.shared.space.full)
