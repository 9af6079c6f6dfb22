"""The changing part of the page, for one viewer's choice of streams and alarms."""

import time
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from scusum.dates import Date
from scusum.reporting.html import charts
from scusum.reporting.html.pages import alarm_card, environment
from scusum.runs.calendar import Calendar
from scusum.runs.lessons import alarm_key
from scusum.runs.series import Bin, Pair, binned_trace
from scusum.runs.status import ask_for, latest_picture, read_latest
from scusum.storage import fingerprint
from scusum.web.view import View

SHOWN_STREAMS, SHOWN_ALARMS, SHOWN_VALUES, SHOWN_EVENTS = 24, 6, 6, 20
# The whole trace is looked at again after this long, or after 20 times as long as the last look took.
TRACE_SECONDS = 5.0
BINS = 240
# A tile's plot runs over 0 to 100 both ways, and shows this many thresholds.
TILE_THRESHOLDS = 1.5


@dataclass(frozen=True)
class Tile:
    name: str
    state: str
    picture: str | None
    values: list[tuple[str, float]]
    more_values: int
    line: str


def _page(text: str | None, count: int, size: int) -> tuple[int, int]:
    """The page that was asked for, as near as there is one, and their number."""
    pages = max(-(-count // size), 1)
    return min(max(int(text), 1), pages) if text and text.isascii() and text.isdecimal() and len(text) < 9 else 1, pages


class Page:
    def __init__(self, folder: Path) -> None:
        self.folder, self.templates = folder, environment("scusum.web")
        self.templates.filters["key"] = lambda text: fingerprint(text)[:12]
        self.templates.filters["date"] = lambda seconds: Date(seconds, True).described()
        self.series: dict[Pair, list[Bin]] = {}
        self.calendar: Calendar | None = None
        self.next_trace, self.asked = 0.0, dict[str, float]()

    def _traces(self, view: View) -> dict[Pair, list[Bin]]:
        if view.summary and (began := time.monotonic()) >= self.next_trace:
            lengths = {name: stream.seconds for name, stream in view.summary.streams.items()}
            self.series, self.calendar = binned_trace(self.folder, lengths, BINS), Calendar(self.folder)
            self.next_trace = time.monotonic() + max(TRACE_SECONDS, 20 * (time.monotonic() - began))
        return self.series

    def _tile(self, view: View, name: str, most_values: int) -> Tile:
        (values, peaks), picture, line = read_latest(self.folder, name), None, ""
        with suppress(OSError):
            changed = latest_picture(self.folder, name).stat().st_mtime_ns
            picture = f"latest.jpg?{urlencode({'stream': name, 'at': changed})}"
        if (summary := view.summary) and name in summary.streams:
            if not view.running:
                bins = [
                    each for own in summary.streams[name].changes for each in self._traces(view).get((name, own), ())
                ]
                peaks = [0.0] * 60
                for each in bins:
                    place = min(int(60 * each.first / max(summary.streams[name].seconds, 1e-9)), 59)
                    peaks[place] = max(peaks[place], each.statistic)
            top, last = TILE_THRESHOLDS * summary.calibration.threshold, max(len(peaks) - 1, 1)
            line = " ".join(f"{100 * n / last:.1f},{97 - 94 * min(each / top, 1):.0f}" for n, each in enumerate(peaks))
        # The sensors that an alarm names come first.
        named = view.history.standing.get(name, {}).get("sensors", ())
        shown = sorted(values.items(), key=lambda each: each[0] not in named)[:most_values]
        return Tile(name, view.states[name], picture, shown, len(values) - len(shown), line)

    def _plot(self, view: View, name: str) -> charts.StreamCharts | None:
        if view.summary is None or name not in view.summary.streams:
            return None
        stream, traces = view.summary.streams[name], self._traces(view)
        assert self.calendar is not None
        series = {change: traces.get((name, change), []) for change in stream.changes}
        threshold, date_at = view.summary.calibration.threshold, partial(self.calendar.date_at, name)
        return charts.stream_charts(series, view.history.events.get(name, []), stream.seconds, threshold, date_at)

    def render(self, view: View, query: Mapping[str, str], whole: bool) -> str:
        chosen, search, state = query.get("stream"), query.get("find", "").casefold(), query.get("state")
        chosen = chosen if chosen in view.states else None
        names = [
            name for name in view.states if search in name.casefold() and (not state or view.has_state(name, state))
        ]
        names, wanted = [chosen] if chosen else names, {chosen} if chosen else set(names)
        if not (chosen or search or state):
            # Streams that have left the site keep their alarms.
            wanted |= view.history.events.keys()
        page, pages = _page(query.get("page"), len(names), SHOWN_STREAMS)
        shown = names[(page - 1) * SHOWN_STREAMS : page * SHOWN_STREAMS]
        # Several people may look at different streams.
        now = time.monotonic()
        self.asked = dict.fromkeys(shown, now) | {
            name: at for name, at in self.asked.items() if now - at < 3 and name not in shown
        }
        if view.running:
            ask_for(self.folder, list(self.asked))
        alarms = [each for each in reversed(view.history.alarms) if each["stream"] in wanted]
        older, alarm_pages = _page(query.get("alarms"), len(alarms), SHOWN_ALARMS)
        cards = [
            alarm_card(self.folder, each, lambda path: path.relative_to(self.folder).as_posix())
            for each in alarms[(older - 1) * SHOWN_ALARMS : older * SHOWN_ALARMS]
        ]

        def link(**changes: Any) -> str:
            kept = {key: query[key] for key in ("stream", "find", "state", "page") if query.get(key)}
            return "?" + urlencode({key: value for key, value in (kept | changes).items() if value is not None})

        return self.templates.get_template("page.html" if whole else "live.html").render(
            view=view,
            summary=view.summary,
            query=query,
            chosen=chosen,
            tiles=[self._tile(view, name, 200 if chosen else SHOWN_VALUES) for name in shown],
            level=round(97 - 94 / TILE_THRESHOLDS),
            plot=chosen and self._plot(view, chosen),
            notices=[each for each in view.history.events.get(chosen or "", []) if each["event"] != "alarm"][
                : -SHOWN_EVENTS - 1 : -1
            ],
            cards=cards,
            lessons=[each for each in view.taught if each.stream in wanted or not (chosen or search or state)],
            alarm_key=alarm_key,
            stream_pages=(page, pages),
            alarm_pages=(older, alarm_pages),
            link=link,
        )
