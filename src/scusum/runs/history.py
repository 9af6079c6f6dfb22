"""What a run's events add up to: its alarms and routine events, and how each stream now stands."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from scusum.dates import parse_iso
from scusum.detection.evidence.interface import UNKNOWN
from scusum.runs.events import Record, alarm_key
from scusum.runs.folder import EVENTS, Number, routine_number
from scusum.runs.status import Outage

ALARM_ENDS = ("cleared", "settled", "removed", "restarted")


def told_name(alarm: Record) -> str:
    """The name that the events last gave it."""
    return alarm["corrected"] or alarm["change"]


class History:
    def __init__(self, events: Iterable[Record] = ()) -> None:
        self.alarms: list[Record] = []
        """Each with its `number` and `key`, the time `until` which nothing else had happened, and the event that
        `ended` it. Of its names, any `corrected` one is the last, `detected` the last that was not the user's doing,
        and `untaught` the last that owes nothing to a lesson."""
        self.routine: list[Record] = []
        """Each as an alarm is, though it never stands. One that outgrew the history has the alarm that it `became`."""
        self.by_key: dict[str, Record] = {}
        """The alarms and the routine events."""
        self.unended: dict[str, list[Record]] = {}
        self.standing: dict[str, Record] = {}
        """A stream's alarms since it was last normal, and the latest of them."""
        self.offline: dict[str, Record] = {}
        """The `offline` or `learning` of each stream that is not being watched."""
        self.absent: dict[str, list[str]] = {}
        """Each stream's sensors that are not."""
        self.events: dict[str, list[Record]] = defaultdict(list)
        self.own_alarms: dict[str, list[Record]] = defaultdict(list)
        """Each stream's events, and its alarms with its routine events, since its recordings were last read again."""
        for event in events:
            self.add(event)

    def add(self, event: Record) -> None:
        kind, stream = event["event"], event["stream"]
        if again := kind == "restarted" and not event["index"]:
            # Its recordings are read again, and its clock begins anew.
            self.events[stream], self.own_alarms[stream] = [], []
        self.events[stream].append(event)
        if kind in ("alarm", *ALARM_ENDS) and (earlier := self.standing.pop(stream, None)):
            earlier["until"] = math.inf if again else event.get("onset_time", event["time"])
            for each in () if kind == "alarm" else self.unended.pop(stream):
                each["ended"] = event
        if kind == "alarm":
            self.alarms.append(alarm := self._numbered(event, len(self.alarms) + 1))
            self.standing[stream] = alarm
            self.unended.setdefault(stream, []).append(alarm)
        elif kind == "routine":
            self.routine.append(self._numbered(event, routine_number(len(self.routine) + 1)))
        elif kind == "renamed" and stream in self.standing:
            alarm = self.standing[stream]
            alarm["corrected"] = None if event["change"] == alarm["change"] else event["change"]
            if not event.get("by_user"):
                alarm["detected"] = event["change"]
                alarm["untaught"] = alarm["untaught"] if event.get("taught") else event["change"]
        elif kind in ("offline", "learning"):
            self.offline[stream] = event
        elif kind in ("online", "removed", "restarted"):
            self.offline.pop(stream, None)
        if kind in ("absent", "present"):
            others = [each for each in self.absent.get(stream, ()) if each not in event["sensors"]]
            self.absent[stream] = others + event["sensors"] * (kind == "absent")
        elif kind == "restarted":
            self.absent.pop(stream, None)

    def _numbered(self, event: Record, number: Number) -> Record:
        stream, key, untaught = event["stream"], alarm_key(event), UNKNOWN if event.get("taught") else event["change"]
        alarm = event | {"number": number, "key": key, "detected": event["change"], "untaught": untaught}
        alarm |= dict.fromkeys(("corrected", "until", "ended", "became"))
        if (own := self.own_alarms[stream]) and (last := own[-1])["event"] == "routine":
            if event["onset_index"] > last["index"]:
                last["until"] = event["onset_time"]
            elif event["event"] == "alarm":
                last["became"] = number
        own.append(alarm)
        self.by_key[key] = alarm
        return alarm

    def outage(self, stream: str) -> Outage | None:
        if (event := self.offline.get(stream)) is None:
            return None
        date = event.get("onset_wall_time") or event.get("wall_time")
        return Outage(event["reason"], parse_iso(date).seconds if date else 0.0, event["event"] == "learning")


class HistoryReader:
    """Follows events.jsonl as another process writes it."""

    def __init__(self, folder: Path) -> None:
        self.path, self.history, self.offset, self.last_line = folder / EVENTS, History(), 0, b""

    def read(self) -> History:
        with suppress(OSError), self.path.open("rb") as file:
            file.seek(self.offset - len(self.last_line))
            if file.read(len(self.last_line)) != self.last_line:
                # A new run has taken the folder, or a resume has cut the file back.
                self.history, self.offset, self.last_line = History(), file.seek(0), b""
            while (line := file.readline()).endswith(b"\n"):
                self.offset, self.last_line = file.tell(), line
                with suppress(ValueError, KeyError, TypeError):
                    self.history.add(json.loads(line))
        return self.history
