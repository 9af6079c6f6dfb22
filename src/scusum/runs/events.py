"""The format of events.jsonl."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from scusum.dates import parse_iso
from scusum.detection.event import Event
from scusum.detection.evidence.interface import BLURRED, COVERED, MOVED, STUCK, UNKNOWN, WHOLE
from scusum.durations import describe_clock
from scusum.errors import ScusumError, some
from scusum.runs.folder import EVENTS, Number
from scusum.storage import fingerprint

Record = dict[str, Any]
"""A line of events.jsonl."""
ALARM_EVENTS = ("alarm", "renamed", "cleared", "settled")
PICTURED_EVENTS = ("alarm", "routine")
"""These have a number and a folder of pictures, and can be taught with."""
NOT_NOTIFIED = "not notified: outside its hours"
# The other values of `seen` can stand as they are.
_SEEN = {
    COVERED: "camera covered",
    MOVED: "camera moved",
    BLURRED: "camera out of focus",
    "changed": "something changed",
    "up": "high readings",
    "down": "low readings",
    "high for the time": "out-of-rhythm high readings",
    "low for the time": "out-of-rhythm low readings",
    "up and down": "high and low readings",
    STUCK: "stuck readings",
}


def as_event(record: Record) -> Event:
    return Event(**{each.name: record[each.name] for each in fields(Event) if each.name in record})


def alarm_key(alarm: Record) -> str:
    """An alarm's number means another alarm in the next run."""
    return fingerprint([alarm.get(key) for key in ("stream", "index", "time", "statistic", "wall_time", "file")])[:8]


def is_notified(event: Record) -> bool:
    return event.get("notified", True)


def describe_number(number: Number) -> str:
    return f"{'Alarm' if isinstance(number, int) else 'Routine event'} {number}"


def describe_moment(event: Record, prefix: str = "") -> str:
    """Its date if it has one, or else its place on the stream's clock. The prefix `onset_` gives the onset's."""
    date = event.get(f"{prefix}wall_time")
    return parse_iso(date).described() if date else describe_clock(event[f"{prefix}time"])


def describe_place(alarm: Record) -> str:
    return alarm.get("where") or ", ".join(alarm.get("sensors", ()))


def describe_where(alarm: Record) -> str:
    """To follow what was seen: its zones, or else its part of the picture."""
    if zones := alarm.get("zones"):
        return f" in zone{'s' * (len(zones) > 1)} {some([f'“{each}”' for each in zones])}"
    return f" in {alarm['where']}" if alarm.get("where", WHOLE) != WHOLE else ""


def describe_change(alarm: Record) -> str:
    """What was seen and where, after the alarm's name if it has one."""
    seen, named = str(alarm.get("seen", "changed")), alarm["change"] != UNKNOWN
    if named and "seen" not in alarm:
        return alarm["change"] + describe_where(alarm)
    place = f" of {', '.join(alarm['sensors'])}" if alarm.get("sensors") else describe_where(alarm)
    words = _SEEN.get(seen, seen) + place
    return f"{alarm['change']} ({words})" if named else words


def describe_event(event: Record) -> str:
    return _described(event) + f" ({NOT_NOTIFIED})" * (not is_notified(event))


def _described(event: Record) -> str:
    if event["event"] in PICTURED_EVENTS:
        repeat = ", as has happened before" * (event["event"] == "routine")
        return f"{describe_change(event)}, since about {describe_moment(event, 'onset_')}{repeat}"
    if event["event"] == "renamed":
        if event["change"] == UNKNOWN:
            return f"the change is not {event['previous']} after all"
        return f"the change is {event['change']}" + f", not {event['previous']}" * (event["previous"] != UNKNOWN)
    if event["event"] == "cleared":
        return "normal again" + f" after {event['change']}" * (event["change"] != UNKNOWN)
    if event["event"] == "settled":
        unwatched = f"; in this view it can no longer name {', '.join(event['unwatched'])}"
        return "the change has stayed, and is now taken as normal" + unwatched * bool(event["unwatched"])
    if event["event"] == "weakened":
        return f"since its last refresh it misses these trials: {', '.join(event['missed'])}"
    reason = f"{event['dropped']} {event['reason']}" if "dropped" in event else event["reason"]
    if event["event"] == "offline" and "onset_wall_time" in event:
        reason += f", since {describe_moment(event, 'onset_')}"
    return f"{event['file']}: {reason}" if "file" in event else reason


def read_events(folder: Path) -> list[Record]:
    try:
        return [json.loads(line) for line in (folder / EVENTS).read_bytes().split(b"\n")[:-1]]
    except (OSError, ValueError):
        raise ScusumError(f"{folder / EVENTS}: is missing or damaged. Restore it, or detect again.") from None
