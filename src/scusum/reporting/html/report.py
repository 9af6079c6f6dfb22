"""report.html: one file that needs no network, made from the run folder alone."""

import base64
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from scusum.durations import describe_clock
from scusum.reporting.html import charts
from scusum.runs.calendar import Calendar
from scusum.runs.events import Record, describe_change, describe_event, describe_moment, read_events
from scusum.runs.folder import REPORT, alarm_folder
from scusum.runs.series import binned_trace
from scusum.runs.summary import read_summary
from scusum.storage import write_bytes

# These keep the page under 10 MB whatever the run; what they leave out is said on the page.
PICTURE_BYTES, PLOTTED_POINTS, PLOTTED_SERIES, LISTED_ROWS = 4_000_000, 60_000, 400, 500
PICTURES = {
    "before": "Before",
    "onset": "At the onset",
    "alarm": "At the alarm",
    "heat": "Where the evidence came from",
}


@dataclass(frozen=True)
class AlarmCard:
    number: int
    alarm: Record
    pictures: list[tuple[str, str]]
    columns: list[tuple[str, float]]
    clip: str | None


def _cards(folder: Path, alarms: Sequence[Record]) -> list[AlarmCard]:
    cards, room = [], PICTURE_BYTES
    for alarm in alarms[:LISTED_ROWS]:
        own = alarm_folder(folder, number := alarm["number"])
        files = {caption: path for name, caption in PICTURES.items() if (path := own / f"{name}.jpg").exists()}
        room -= sum(path.stat().st_size for path in files.values()) * 4 // 3
        pictures = [(text, base64.b64encode(path.read_bytes()).decode()) for text, path in files.items() if room > 0]
        shares = json.loads(path.read_bytes()) if (path := own / "columns.json").exists() else {}
        positive = sum(share for share in shares.values() if share > 0)
        largest = sorted(
            ((name, each / positive) for name, each in shares.items() if each > 0), key=lambda pair: -pair[1]
        )
        clip = path.relative_to(folder).as_posix() if (path := own / "clip.mp4").exists() else None
        cards.append(AlarmCard(number, alarm, pictures, largest[:5], clip))
    return cards


def _alarms(events: Sequence[Record]) -> list[Record]:
    """The newest first. Each has as `corrected` the name that it was last given, if it came with another."""
    alarms: list[Record] = []
    latest: dict[str, Record] = {}
    for event in events:
        if event["event"] == "alarm":
            alarms.append(alarm := event | {"corrected": None, "number": len(alarms) + 1})
            latest[event["stream"]] = alarm
        elif event["event"] == "renamed":
            alarm = latest[event["stream"]]
            alarm["corrected"] = None if event["change"] == alarm["change"] else event["change"]
    return alarms[::-1]


def write_report(folder: Path) -> Path:
    summary, events, calendar = read_summary(folder), read_events(folder), Calendar(folder)
    own_events = defaultdict(list)
    for event in events:
        own_events[event["stream"]].append(event)
    alarms = _alarms(events)

    streams, lengths, plotted = summary.by_urgency(), {}, 0
    for name, stream in streams:
        if plotted < PLOTTED_SERIES:
            lengths[name], plotted = stream.seconds, plotted + len(stream.changes)
    series = binned_trace(folder, lengths, min(490, PLOTTED_POINTS // plotted))
    plots = {
        name: charts.stream_charts(
            {change: series.get((name, change), []) for change in summary.streams[name].changes},
            own_events[name],
            seconds,
            summary.calibration.threshold,
            partial(calendar.date_at, name),
        )
        for name, seconds in lengths.items()
    }

    environment = Environment(
        loader=PackageLoader("scusum.reporting.html"), autoescape=True, undefined=StrictUndefined, trim_blocks=True
    )
    environment.filters |= {
        "clock": describe_clock,
        "moment": describe_moment,
        "described": describe_event,
        "change": describe_change,
        "thousands": "{:,}".format,
    }
    page = environment.get_template("report.html").render(
        summary=summary,
        calendar=calendar,
        streams=streams,
        alarms=alarms,
        cards=_cards(folder, alarms),
        notices=[event for event in reversed(events) if event["event"] != "alarm"],
        plots=plots,
        frame=charts,
        most=LISTED_ROWS,
    )
    write_bytes(folder / REPORT, page.encode(errors="replace"))
    return folder / REPORT
