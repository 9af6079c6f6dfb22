"""One stream's zones and hours in a run: which places its rule watches, and which of its alarms notify."""

from collections.abc import Callable, Sequence

from scusum.dates import parse_iso
from scusum.detection.evidence.interface import TAMPERED, UNKNOWN
from scusum.detection.rule import StreamRule
from scusum.planning.stream_setup import StreamSetup
from scusum.runs.events import Record, is_notified
from scusum.runs.history import ALARM_ENDS
from scusum.runs.summary import Zoning
from scusum.site.hours import is_always, within_hours
from scusum.site.schema import StreamSettings
from scusum.site.zone_map import ZoneMap
from scusum.site.zones import Zone

UNDATED = (
    "its footage has no dates, so its alarms notify at any hour. Put dates in the files' names, or remove `hours`."
)


def _remedy(setup: StreamSetup) -> str:
    """For a calibration that has no places."""
    if setup.plan.source.preprocessing.view == "motion":
        return "Remove `view: motion`, and train again."
    if UNKNOWN not in setup.hypotheses.changes:
        return "Add `unknown` to its changes."
    return f"Its calibration cannot say where a change is. Run {setup.site.command('calibrate')}, and start again."


class StreamZones:
    def __init__(self, stream: str, standing: Sequence[Record], say: Callable[[str], None]) -> None:
        self.stream, self.say, self.said = stream, say, set[str]()
        self.notified = [is_notified(each) for each in standing]
        """Of each alarm that stands."""
        self.zoning: Zoning | None = None
        self.map: ZoneMap | None = None
        self.basis: object = None

    def follow(self, settings: StreamSettings, drawn: Sequence[Zone], setup: StreamSetup, rule: StreamRule) -> None:
        zones, preprocessing = [*settings.listed_zones, *drawn], setup.plan.source.preprocessing
        if (basis := (zones, settings.hours, rule, rule.has_places)) == self.basis:
            return
        self.basis, self.map = basis, ZoneMap(zones, preprocessing) if zones else None
        rule.watched = self.map.watched if self.map else None
        problems = self.map.problems() if self.map else []
        if self.map and not (self.map.table or rule.has_places):
            problems = [f"its zones are not obeyed, and the whole picture is watched. {_remedy(setup)}"]
        self.zoning = Zoning(None if preprocessing.columns else preprocessing.crop, zones, settings.hours, problems)
        for each in problems:
            self._say_once(each)
        self.said &= {*problems, UNDATED}

    @property
    def has_hours(self) -> bool:
        """Whether there are times at which some of its alarms do not notify."""
        hours = [self.zoning.hours, *(each.hours for each in self.zoning.zones)] if self.zoning else []
        return not all(map(is_always, filter(None, hours)))

    def _say_once(self, problem: str) -> None:
        if problem not in self.said:
            self.said.add(problem)
            self.say(f"Stream '{self.stream}': {problem}")

    def _notifies(self, alarm: Record, zones: Sequence[Zone]) -> bool:
        own = self.zoning.hours if self.zoning else None
        # A regime is a change of the whole frame, wherever it shows most.
        placed = zones if alarm["change"] == UNKNOWN or alarm.get("taught") else ()
        hours = [each.hours or own for each in placed] or [own]
        if alarm.get("seen") in TAMPERED or not all(hours):
            return True
        if "wall_time" not in alarm:
            self._say_once(UNDATED)
            return True
        return any(within_hours(each, parse_iso(alarm["wall_time"])) for each in filter(None, hours))

    def mark(self, event: Record) -> None:
        """Once it has its date. What follows an alarm is told only to those who were told of that alarm."""
        kind, notified = event["event"], True
        if zones := self.map.zones_at(event["box"]) if self.map and "box" in event else []:
            event["zones"] = [*dict.fromkeys(each.name for each in zones)]
        if kind == "alarm":
            self.notified.append(notified := self._notifies(event, zones))
        elif kind == "renamed":
            notified = all(self.notified[-1:])
        elif kind in ALARM_ENDS:
            notified = kind not in ("cleared", "settled") or any(self.notified or [True])
            self.notified = []
        if not notified:
            event["notified"] = False
