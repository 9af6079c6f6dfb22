"""Following one stream through a run: its items go in, and events and trace rows come out."""

from collections import deque
from dataclasses import asdict

from scusum.adaptation.sampler import StreamSampler
from scusum.dates import Date
from scusum.detection.calibration.fitting import Calibration
from scusum.detection.event import Event
from scusum.detection.rule import StreamRule
from scusum.runs.events import Record
from scusum.runs.state import StreamState
from scusum.runs.trace import row_prefix
from scusum.runs.writer import RunWriter
from scusum.sources.observations import NewReason, Notice, Observation

# For viewers, the statistic's recent course: two minutes of a camera.
PEAKS, OBSERVATIONS_A_PEAK = 120, 5
# An idle stream stays awake while a statistic is above this share of the threshold.
CALM_SHARE = 0.25


class StreamTracker:
    def __init__(self, name: str, calibration: Calibration, freeze_after: float, writer: RunWriter) -> None:
        state, overview, self.calendar = writer.state.streams.get(name), writer.overview, writer.calendar
        self.zero: Date | None = None
        self.name, self.freeze_after, self.rule = name, freeze_after, StreamRule.calibrated(name, calibration)
        changes = self.rule.changes
        self.state = state or StreamState(self.rule.state, evidence=[0.0] * len(changes))
        self.rule.state = self.state.rule
        self.prefixes = [row_prefix(name, change) for change in changes]
        self.series = [overview.of(name, change) for change in changes]
        self.sampler: StreamSampler | None = None
        self.no_increments = [0.0] * len(changes)
        self.offline, self.ended = False, False
        self.peaks: deque[float] = deque([0.0], PEAKS)

    @property
    def statistic(self) -> float:
        return max(each.value for each in self.state.rule.statistics)

    @property
    def calm(self) -> bool:
        rule = self.state.rule
        return not (rule.alarm or rule.held) and self.statistic < CALM_SHARE * self.rule.threshold

    def recall(self, event: Record) -> None:
        """Take note of an event from before a resume. A freeze is part of the state, and is not an outage."""
        if event["event"] in ("offline", "online") and "frozen_since" not in event:
            self.offline = event["event"] == "offline"

    def _record(self, event: Event, events: list[Record]) -> None:
        self.state.tally.alarms += event.event == "alarm"
        record = {key: value for key, value in asdict(event).items() if value is not None}
        events.append(record | {"file": self.state.file, "file_time": self.state.file_time})

    def pause(self, time: float, events: list[Record]) -> None:
        """No more evidence is to be expected for now, so an alarm may not wait for any."""
        if alarm := self.rule.release(time):
            self._record(alarm, events)

    def notice(self, notice: Notice, events: list[Record]) -> None:
        if isinstance(notice, NewReason):
            return
        if notice.event == "offline":
            self.pause(notice.time, events)
        if notice.event != "gap":
            self.offline = notice.event == "offline"
        self.state.tally.unread += notice.event != "online"
        self.state.tally.dropped += notice.dropped
        if notice.zero:
            self._date(notice)
        details = {key: value for key, value in asdict(notice).items() if value is not None and key != "zero"}
        if not notice.dropped:
            del details["dropped"]
        events.append({"event": notice.event, "stream": self.name} | details)

    def _date(self, item: Observation | Notice) -> None:
        self.zero = item.zero
        self.calendar.note(self.name, item.time, item.zero)

    def observe(self, observation: Observation, events: list[Record], rows: list[str]) -> None:
        if observation.zero != self.zero:
            self._date(observation)
        if waiting := self.state.learning.announcements:
            where = {"stream": self.name, "index": observation.index, "time": observation.time}
            in_file = {"file": observation.file, "file_time": observation.file_time}
            events += [{"event": each["event"]} | where | each | in_file for each in waiting]
            waiting.clear()
        before = len(events)
        self._judge(observation, events, rows)
        if self.sampler:
            self.sampler.observe(observation, events[before:])

    def _judge(self, observation: Observation, events: list[Record], rows: list[str]) -> None:
        state, index, time, assessment = self.state, observation.index, observation.time, observation.assessment
        if self.offline:
            # The reader that reported the outage has been replaced, and the new one knows nothing of it.
            self.notice(Notice("online", index, time, "frames arrive again", observation.file), events)
        was_unscorable, state.unscorable = (
            state.unscorable,
            assessment == () or (state.unscorable and assessment is None),
        )
        if state.unscorable:
            if not was_unscorable:
                reason = "the score is not finite; check the data for extreme values"
                self.notice(Notice("gap", index, time, reason, observation.file, observation.file_time), events)
            return
        state.tally.observations += observation.rested or 1
        state.tally.rested += observation.rested
        state.tally.seconds = time
        if observation.repeat or state.repeating_since is not None:
            self._watch_for_freeze(observation, events)

        increments = self.no_increments
        if observation.rested:
            increments = self.rule.rest()
        elif assessment:
            state.evidence, increments = assessment.evidence, self.rule.increments
            state.file, state.file_time = observation.file, observation.file_time
            if event := self.rule.update(index, time, assessment):
                self._record(event, events)
        for prefix, series, evidence, increment, statistic in zip(
            self.prefixes, self.series, state.evidence, increments, state.rule.statistics, strict=True
        ):
            rows.append(f"{prefix}{index},{time},{evidence:.7g},{increment:.9g},{statistic.value:.9g}\n")
            series.add(time, increment, statistic.value)
            if statistic.value > self.peaks[-1]:
                self.peaks[-1] = statistic.value
        if observation.rested or not state.tally.observations % OBSERVATIONS_A_PEAK:
            self.peaks.append(self.statistic)

    def _watch_for_freeze(self, observation: Observation, events: list[Record]) -> None:
        state = self.state
        where = {"stream": self.name, "index": observation.index, "time": observation.time, "file": observation.file}
        if not observation.repeat:
            if state.frozen:
                events.append({"event": "online", **where, "reason": "the picture moves again"})
            state.repeating_since, state.frozen = None, False
            return
        state.tally.repeats += observation.rested or 1
        if state.repeating_since is None:
            state.repeating_since = observation.time
        if not state.frozen and observation.time - state.repeating_since >= self.freeze_after:
            self.pause(observation.time, events)
            state.frozen = True
            state.tally.freezes += 1
            since = state.repeating_since
            events.append({"event": "offline", **where, "reason": "the picture is frozen", "frozen_since": since})
