"""One stream's account of a run: turns its items into events and trace rows, and is all that a resume needs."""

from dataclasses import asdict, dataclass, field, fields
from typing import Any

from scusum.detection.calibration import Calibration
from scusum.detection.rule import Event, RuleState, StreamRule
from scusum.monitor.trace import row_prefix
from scusum.sources.stream import Cursor, Notice, Observation, Position

Record = dict[str, Any]
"""A line of events.jsonl."""


def as_event(record: Record) -> Event:
    return Event(**{each.name: record[each.name] for each in fields(Event) if each.name in record})


@dataclass
class Tally:
    observations: int = 0
    alarms: int = 0
    unread: int = 0
    """Stretches that could not be read: gaps, and outages of a live source."""
    repeats: int = 0
    dropped: int = 0
    freezes: int = 0
    seconds: float = 0.0


@dataclass
class StreamState:
    rule: RuleState
    position: Position = field(default_factory=lambda: Position(Cursor()))
    tally: Tally = field(default_factory=Tally)
    starts: list[float] = field(default_factory=list)
    """The stream's time at the start of each recording so far."""
    evidence: list[float] = field(default_factory=list)
    file: str = ""
    file_time: float = 0.0
    """Like the evidence, these are of the last observation that was scored."""
    repeating_since: float | None = None
    frozen: bool = False
    unscorable: bool = False


class Ledger:
    def __init__(self, name: str, calibration: Calibration, freeze_after: float, state: StreamState | None) -> None:
        self.name, self.freeze_after, self.rule = name, freeze_after, StreamRule.calibrated(name, calibration)
        changes = self.rule.changes
        self.state = state or StreamState(self.rule.state, evidence=[0.0] * len(changes))
        self.rule.state = self.state.rule
        self.prefixes = [row_prefix(name, change) for change in changes]
        self.no_increments = [0.0] * len(changes)
        self.offline = False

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
        if notice.event == "offline":
            self.pause(notice.time, events)
        if notice.event != "gap":
            self.offline = notice.event == "offline"
        self.state.tally.unread += notice.event != "online"
        self.state.tally.dropped += notice.dropped
        details = {key: value for key, value in asdict(notice).items() if value is not None}
        if not notice.dropped:
            del details["dropped"]
        events.append({"event": notice.event, "stream": self.name} | details)

    def observe(self, observation: Observation, events: list[Record], rows: list[str]) -> None:
        state, index, time, weights = self.state, observation.index, observation.time, observation.weights
        if self.offline:
            # The reader that reported the outage has been replaced, and the new one knows nothing of it.
            self.notice(Notice("online", index, time, "frames arrive again", observation.file), events)
        was_unscorable, state.unscorable = state.unscorable, weights == [] or (state.unscorable and weights is None)
        if state.unscorable:
            if not was_unscorable:
                reason = "the score is not finite; check the data for extreme values"
                self.notice(Notice("gap", index, time, reason, observation.file, observation.file_time), events)
            return
        state.tally.observations += 1
        state.tally.seconds = time
        if observation.repeat or state.repeating_since is not None:
            self._watch_for_freeze(observation, events)

        increments = self.no_increments
        if weights:
            state.evidence, increments, _ = weights
            state.file, state.file_time = observation.file, observation.file_time
            if event := self.rule.update(index, time, weights):
                self._record(event, events)
        for prefix, evidence, increment, statistic in zip(
            self.prefixes, state.evidence, increments, state.rule.statistics, strict=True
        ):
            rows.append(f"{prefix}{index},{time},{evidence:.7g},{increment:.9g},{statistic.value:.9g}\n")

    def _watch_for_freeze(self, observation: Observation, events: list[Record]) -> None:
        state = self.state
        where = {"stream": self.name, "index": observation.index, "time": observation.time, "file": observation.file}
        if not observation.repeat:
            if state.frozen:
                events.append({"event": "online", **where, "reason": "the picture moves again"})
            state.repeating_since, state.frozen = None, False
            return
        state.tally.repeats += 1
        if state.repeating_since is None:
            state.repeating_since = observation.time
        if not state.frozen and observation.time - state.repeating_since >= self.freeze_after:
            self.pause(observation.time, events)
            state.frozen = True
            state.tally.freezes += 1
            since = state.repeating_since
            events.append({"event": "offline", **where, "reason": "the picture is frozen", "frozen_since": since})
