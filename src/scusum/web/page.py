"""The changing part of the page, for one viewer's choice of streams and alarms."""

import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar
from urllib.parse import urlencode

from PIL import Image
from starlette.datastructures import QueryParams

from scusum.dates import Date
from scusum.reporting.html import charts
from scusum.reporting.html.pages import AlarmCard, alarm_card, environment
from scusum.runs.calendar import Calendar
from scusum.runs.events import PICTURED_EVENTS, Record
from scusum.runs.lessons import PICTURE, Lesson
from scusum.runs.series import Bin, Pair, binned_trace
from scusum.runs.status import ask_for, latest_picture, read_latest, read_progress
from scusum.storage import fingerprint
from scusum.web.view import View
from scusum.web.zones import zone_editor

SHOWN_STREAMS, SHOWN_ALARMS, SHOWN_LESSONS, SHOWN_VALUES, SHOWN_EVENTS = 24, 6, 10, 6, 20
# The whole trace is looked at again after this long, or after 20 times as long as the last look took.
TRACE_SECONDS = 5.0
BINS = 240
# A tile's plot runs over 0 to 100 both ways, and shows this many thresholds.
TILE_THRESHOLDS = 1.5
Item = TypeVar("Item")


@dataclass(frozen=True)
class Tile:
    name: str
    state: str
    picture: str | None
    proportion: float
    """The picture's height over its width."""
    values: list[tuple[str, float]]
    more_values: int
    line: str
    progress: tuple[str, float] | None


@dataclass(frozen=True)
class Listed(Generic[Item]):
    """One page of a list."""

    items: list[Item]
    page: int
    pages: int


def _listed(
    items: Mapping[str, Item], wanted: Callable[[Item], bool], asked: str, size: int, held: Collection[str]
) -> Listed[Item]:
    """The page that was asked for, as near as there is one. The `held` keys are on it even if others push them off."""
    keys = [key for key, each in items.items() if wanted(each)]
    pages = max(-(-len(keys) // size), 1)
    page = min(max(int(asked), 1), pages) if asked.isascii() and asked.isdecimal() and len(asked) < 9 else 1
    shown = {*keys[(page - 1) * size : page * size], *held}
    return Listed([each for key, each in items.items() if key in shown], page, pages)


class Page:
    def __init__(self, folder: Path, locked: bool) -> None:
        self.folder, self.templates = folder, environment("scusum.web")
        self.templates.globals["locked"] = locked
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
        (values, peaks), picture, proportion, line = read_latest(self.folder, name), None, 1.0, ""
        with suppress(OSError):
            changed = (path := latest_picture(self.folder, name)).stat().st_mtime_ns
            picture = f"latest.jpg?{urlencode({'stream': name, 'at': changed})}"
            with Image.open(path, formats=["JPEG"]) as image:
                proportion = image.height / image.width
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
        named = view.standing.get(name, {}).get("sensors", ())
        shown = sorted(values.items(), key=lambda each: each[0] not in named)[:most_values]
        learning = view.states[name] == "learning" or view.is_guarded(name)
        progress = read_progress(self.folder, name) if learning else None
        return Tile(name, view.states[name], picture, proportion, shown, len(values) - len(shown), line, progress)

    def _plot(self, view: View, name: str) -> charts.StreamCharts | None:
        if view.summary is None or name not in view.summary.streams:
            return None
        stream, traces = view.summary.streams[name], self._traces(view)
        assert self.calendar is not None
        series = {change: traces.get((name, change), []) for change in stream.changes}
        threshold, date_at = view.summary.calibration.threshold, partial(self.calendar.date_at, name)
        return charts.stream_charts(series, view.history.events.get(name, []), stream.seconds, threshold, date_at)

    def _ask_for(self, shown: Sequence[str]) -> None:
        """Several people may look at different streams."""
        now = time.monotonic()
        others = {name: at for name, at in self.asked.items() if now - at < 3 and name not in shown}
        self.asked = dict.fromkeys(shown, now) | others
        ask_for(self.folder, list(self.asked))

    def _address(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix()

    def render(self, view: View, query: QueryParams, whole: bool) -> str:
        """`hold` in the query names the tiles, alarms and lessons that the viewer is pointing at or typing in."""
        chosen, search, state = query.get("stream"), query.get("find", "").casefold(), query.get("state")
        review, history, held = view.review, view.history, query.getlist("hold")

        def matches(name: str) -> bool:
            """Streams that have left the site keep their alarms and lessons."""
            if chosen:
                return name == chosen
            return search in name.casefold() and (not state or (name in view.states and view.has_state(name, state)))

        def link(**changes: Any) -> str:
            keys = "stream", "find", "state", "page", "alarms", "routine", "lessons"
            kept = {key: query[key] for key in keys if query.get(key)}
            return "?" + urlencode({key: value for key, value in (kept | changes).items() if value is not None})

        def picture_of(lesson: Lesson) -> str | None:
            pictured = review.lessons and (review.lessons.folder(lesson) / PICTURE).exists()
            return f"lessons/{lesson.key}.jpg" if pictured else None

        def cards_of(records: Sequence[Record], key: str) -> Listed[AlarmCard]:
            newest = {each["key"]: each for each in reversed(records)}
            own = _listed(newest, lambda each: matches(each["stream"]), query.get(key, ""), SHOWN_ALARMS, held)
            cards = [alarm_card(self.folder, each, self._address) for each in own.items]
            return Listed(cards, own.page, own.pages)

        names = {name: name for name in view.states}
        streams = _listed(names, matches, query.get("page", ""), SHOWN_STREAMS, held)
        taught = {each.key: each for each in review.in_time_order}
        lessons = _listed(taught, lambda each: matches(each.stream), query.get("lessons", ""), SHOWN_LESSONS, held)
        if view.running:
            self._ask_for(streams.items)
        notices = [each for each in history.events.get(chosen or "", []) if each["event"] not in PICTURED_EVENTS]
        return self.templates.get_template("page.html" if whole else "live.html").render(
            view=view,
            review=review,
            summary=view.summary,
            query=query,
            chosen=chosen,
            streams=streams,
            tiles=[self._tile(view, name, 200 if chosen else SHOWN_VALUES) for name in streams.items],
            level=round(97 - 94 / TILE_THRESHOLDS),
            plot=chosen and self._plot(view, chosen),
            editor=chosen and zone_editor(view, chosen),
            notices=notices[: -SHOWN_EVENTS - 1 : -1],
            alarms=cards_of(history.alarms, "alarms"),
            routine=cards_of(history.routine, "routine"),
            lessons=lessons,
            picture_of=picture_of,
            link=link,
        )
