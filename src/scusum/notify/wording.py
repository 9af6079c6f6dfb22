"""Events as sentences for someone who is not at the terminal."""

from collections import defaultdict
from collections.abc import Sequence

from scusum.detection.evidence.interface import (
    APPEARED,
    BLURRED,
    COVERED,
    FAST,
    MOVED,
    STAYED,
    STUCK,
    UNKNOWN,
    WRONG_WAY,
)
from scusum.errors import some
from scusum.notify.target import STREAM_ENDS
from scusum.runs.events import Record, describe_moment, describe_where

_SEEN = {
    COVERED: "seems to be covered",
    MOVED: "seems to have been moved",
    BLURRED: "seems to be out of focus",
    **{each: f"shows {each}" for each in (APPEARED, STAYED, FAST, WRONG_WAY, "unusual motion")},
    "changed": "looks different",
    "up": "has unusually high readings",
    "down": "has unusually low readings",
    "high for the time": "has out-of-rhythm high readings",
    "low for the time": "has out-of-rhythm low readings",
    "up and down": "has unusually high and low readings",
    "unusual values": "has unusual readings",
    STUCK: "has stuck readings",
}
_COUNTED = {
    "alarm": "Alarms",
    "renamed": "Alarms renamed",
    "offline": "Gone offline",
    "learning": "Not watched yet",
    "flapping": "Going offline again and again",
    "weakened": "Less watchful",
    "absent": "Sensors absent",
    "present": "Sensors back",
    "gap": "Footage unread",
    "online": "Back online",
    "cleared": "Normal again",
    "settled": "Changes taken as normal",
    "added": "Added",
    "removed": "Removed",
    "restarted": "Restarted",
}
MOST_NAMED, MOST_TOLD = 10, 4


def _alarm(event: Record) -> str:
    where = describe_where(event)
    if event["change"] != UNKNOWN:
        return f"has changed to “{event['change']}”" + (
            f" on {some(event['sensors'])}" if "sensors" in event else where
        )
    if "sensors" in event:
        return f"{_SEEN.get(event['seen'], 'has unusual readings')} of {some(event['sensors'])}"
    return _SEEN.get(event.get("seen", ""), "has changed") + where


def headline(event: Record) -> str:
    said = {
        "cleared": "is normal again",
        "settled": "has stayed changed, and that is now taken as normal",
        "offline": "is not being watched",
        "learning": "is not being watched yet",
        "online": "is being watched again",
        "absent": f"has no readings of {some(event.get('sensors', ()))}",
        "present": f"has readings of {some(event.get('sensors', ()))} again",
        "flapping": "keeps going offline and coming back",
        "trouble": "has a problem",
        "added": "has been added",
        "removed": "has been removed",
        "restarted": "has been restarted",
        "weakened": "would now miss some tampering",
        "gap": "has footage that was not read",
        "renamed": f"has changed to “{event.get('change')}”",
    }
    if event.get("change") == UNKNOWN:
        said["renamed"] = "has changed in a way that has no name"
    return f"{event['stream'] or 'scusum'} {said.get(event['event']) or _alarm(event)}"


def sentence(event: Record) -> str:
    when = f"{describe_moment(event)}{' into the footage' * ('wall_time' not in event)}"
    if event["event"] == "alarm":
        return f"{headline(event)}. It began at about {describe_moment(event, 'onset_')}, and was noticed at {when}."
    if event["event"] == "trouble":
        # The site has no footage of its own to give a place in.
        dated = f" as of {when}" * bool(event["stream"] or "wall_time" in event)
        return f"{headline(event)}{dated}: {event['reason'].rstrip('.')}."
    detail = (event.get("reason") or ", ".join(event.get("missed", ()))).rstrip(".")
    detail = f"it was first called “{event['previous']}”" if event.get("previous", UNKNOWN) != UNKNOWN else detail
    detail = "" if event["event"] == "present" else detail
    more = " You will hear of its connection again once that is steady." * (event["event"] == "flapping")
    return f"{headline(event)}{f' ({detail})' * bool(detail)}, as of {when}.{more}"


def message(events: Sequence[Record]) -> tuple[str, str]:
    """A title and a text. A few events of one stream are each told in full, the latest first."""
    if len(events) > MOST_TOLD or len({each["stream"] for each in events}) > 1:
        return storm(events)
    return headline(events[-1]), "\nBefore that, ".join(sentence(each) for each in reversed(events))


def storm(events: Sequence[Record]) -> tuple[str, str]:
    """A title and a text for many events."""
    streams: dict[str, dict[str, None]] = defaultdict(dict)
    alarmed, offline = dict[str, None](), dict[str, None]()
    for event in events:
        kind, stream = event["event"], event["stream"]
        streams[kind][stream] = None
        for standing, begins, ends in ((alarmed, "alarm", ("cleared", "settled")), (offline, "offline", ("online",))):
            if kind == begins:
                standing[stream] = None
            elif kind in (*ends, *STREAM_ENDS):
                standing.pop(stream, None)
    lines = [
        f"{label}: {some(list(streams[kind]), MOST_NAMED)}." for kind, label in _COUNTED.items() if kind in streams
    ]
    troubles = {(each["stream"], each["reason"]): each for each in events if each["event"] == "trouble"}
    lines += [sentence(each) for each in list(troubles.values())[-MOST_NAMED:]]
    for state, standing, kind in (("in alarm", alarmed, "alarm"), ("offline", offline, "offline")):
        if len(standing) < len(streams.get(kind, ())) or (standing and len(lines) > 1):
            lines.append(f"Still {state}: {some(list(standing), MOST_NAMED) or 'none'}.")
    alarms, count = sum(each["event"] == "alarm" for each in events), len({each["stream"] for each in events} - {""})
    what = f"{alarms:,} alarm{'s' * (alarms > 1)}" + f" among {len(events):,} events" * (alarms < len(events))
    title = f"{what if alarms else f'{len(events):,} events'}"
    title += f" on {count:,} stream{'s' * (count > 1)}" * bool(count)
    return title, "\n".join([f"{title}, from {describe_moment(events[0])} to {describe_moment(events[-1])}.", *lines])
