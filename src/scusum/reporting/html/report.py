"""report.html: one file that needs no network, made from the run folder and any lessons of its site."""

import base64
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from scusum.reporting.html import charts
from scusum.reporting.html.pages import AlarmCard, alarm_card, environment
from scusum.runs.calendar import Calendar
from scusum.runs.events import PICTURED_EVENTS, Record, read_events
from scusum.runs.folder import REPORT
from scusum.runs.history import History
from scusum.runs.review import Review
from scusum.runs.series import binned_trace
from scusum.runs.summary import read_summary
from scusum.storage import write_bytes

# These keep the page under 10 MB whatever the run; what they leave out is said on the page.
PICTURE_BYTES, PLOTTED_POINTS, PLOTTED_SERIES, LISTED_ROWS = 4_000_000, 60_000, 400, 500


def _cards(folder: Path, *lists: Sequence[Record]) -> list[list[AlarmCard]]:
    """The first list's pictures have the first call on the room."""
    room = PICTURE_BYTES

    def embedded(path: Path) -> str | None:
        nonlocal room
        room -= path.stat().st_size * 4 // 3
        return f"data:image/jpeg;base64,{base64.b64encode(path.read_bytes()).decode()}" if room > 0 else None

    return [[alarm_card(folder, alarm, embedded) for alarm in alarms[:LISTED_ROWS]] for alarms in lists]


def write_report(folder: Path) -> Path:
    summary, events, calendar = read_summary(folder), read_events(folder), Calendar(folder)
    history = History(events)
    alarms, routine = history.alarms[::-1], history.routine[::-1]
    cards, routine_cards = _cards(folder, alarms, routine)

    streams, lengths, plotted = summary.by_urgency(), {}, 0
    for name, stream in streams:
        if plotted < PLOTTED_SERIES:
            lengths[name], plotted = stream.seconds, plotted + len(stream.changes)
    series = binned_trace(folder, lengths, min(490, PLOTTED_POINTS // max(plotted, 1)))
    plots = {
        name: charts.stream_charts(
            {change: series.get((name, change), []) for change in summary.streams[name].changes},
            history.events[name],
            seconds,
            summary.calibration.threshold,
            partial(calendar.date_at, name),
        )
        for name, seconds in lengths.items()
    }

    page = (
        environment()
        .get_template("report.html")
        .render(
            summary=summary,
            review=Review.read(folder, summary, history),
            calendar=calendar,
            streams=streams,
            alarms=alarms,
            cards=cards,
            routine=routine,
            routine_cards=routine_cards,
            notices=[event for event in reversed(events) if event["event"] not in PICTURED_EVENTS],
            plots=plots,
            most=LISTED_ROWS,
        )
    )
    write_bytes(folder / REPORT, page.encode(errors="replace"))
    return folder / REPORT
