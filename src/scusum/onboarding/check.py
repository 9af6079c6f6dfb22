"""Reading a site's sources the way training and detection will, to show their problems first."""

import io
import itertools
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from scusum.durations import describe_seconds
from scusum.machine import reading_pool
from scusum.planning.stream_plans import plan_streams
from scusum.runs.drawn_zones import read_zones
from scusum.runs.lessons import lessons_folder
from scusum.site.schema import Site
from scusum.site.zone_map import ZoneMap
from scusum.sources.discovery.probe import dated_rate, estimate
from scusum.sources.feed import Source
from scusum.sources.observations import Item, Notice, Observation
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Rows
from scusum.sources.tables.watched_values import describe_absence
from scusum.storage import write_bytes
from scusum.training.footage import RegimeFootage
from scusum.training.presets import load_recipe

SHOWN_VIEWS, SHOWN_SOURCES, QUICK_ITEMS = 8, 40, 12


@dataclass
class FootageCheck:
    title: str
    recordings: int
    seconds: float = 0.0
    rate: float | None = None
    observations: int = 0
    repeats: int = 0
    problems: list[str] = field(default_factory=list)
    """What cannot be read."""
    remarks: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    """What was guessed or left out."""
    views: list[tuple[str, np.ndarray]] = field(default_factory=list)


def _items(
    source: Source, reader: StreamReader, quick: bool, finished_one: Callable[[], None]
) -> Iterable[Item | Rows]:
    if source.camera:
        # Sensors may be slow, and one row shows that they are there.
        for item in itertools.islice(
            source.connected(reader, threading.Event()), 1 if source.normal_table else QUICK_ITEMS
        ):
            yield item
            if isinstance(item, Notice):
                return
    for recording in source.recordings:
        yield from itertools.islice(reader.read(recording), QUICK_ITEMS) if quick else reader.read_in_bulk(recording)
        finished_one()


def _inspect(
    title: str,
    source: Source,
    quick: bool,
    freeze_after: float,
    go_on: Callable[[], None],
    finished_one: Callable[[], None],
) -> FootageCheck:
    preprocessing, finding = source.preprocessing, FootageCheck(title, len(source.recordings))
    reader, stride, moved, stillest = StreamReader(preprocessing), 1, 0.0, (0.0, 0.0)
    low, high, absences = np.inf, -np.inf, Counter[str]()
    causes: dict[str, str] = {}
    for item in _items(source, reader, quick, finished_one):
        go_on()
        if isinstance(item, Notice):
            finding.problems.append(
                f"{item.file}{f' at {item.file_time:g} s' if item.file_time else ''}: {item.reason}"
            )
        if isinstance(item, Rows):
            finding.observations += len(item.times)
            low, high = np.minimum(low, item.values.min(0)), np.maximum(high, item.values.max(0))
        if not isinstance(item, Observation):
            continue
        finding.observations += 1
        finding.repeats += item.repeat
        absences.update([*(item.absent or ())])
        causes |= item.absent or {}
        moved = moved if item.repeat else item.time
        since = moved if item.stillness.since is None else min(moved, item.stillness.since)
        stillest = max(stillest, (item.time - since, since))
        if item.values is None:
            continue
        if preprocessing.columns:
            low, high = np.fmin(low, item.values), np.fmax(high, item.values)
        elif (finding.observations - finding.repeats) % stride == 0:
            # Thinning as it goes keeps an even spread over footage of unknown length.
            when = item.zero.after(item.time).described("%d %b %H:%M") if item.zero else describe_seconds(item.time)
            finding.views.append((when, item.values))
            if len(finding.views) == 2 * SHOWN_VIEWS:
                finding.views, stride = finding.views[1::2], 2 * stride

    estimates = [estimate(each, preprocessing.fps) for each in source.recordings[: None if quick else 16]]
    finding.seconds = sum(each.seconds for each in estimates) if quick else reader.time
    finding.rate = max((each.rate for each in estimates if each.rate), default=None)
    if real := dated_rate(source.recordings):
        finding.seconds, finding.rate = finding.seconds * (finding.rate or 1) / real, real
    finding.notes += reader.notes
    finding.remarks += [describe_absence(name, rows, causes[name]) for name, rows in absences.items()]
    if stillest[0] >= freeze_after:
        finding.remarks.append(f"the picture is frozen for {describe_seconds(stillest[0])} from {stillest[1]:g} s")
    if preprocessing.columns and finding.observations > QUICK_ITEMS and not quick:
        constant = itertools.compress(preprocessing.columns, np.atleast_1d(low == high))
        finding.remarks += [f"column '{name}' is constant, so any move of it counts as a change" for name in constant]
    return finding


def check_site(site: Site, quick: bool, progress: Callable[[int, int], None]) -> list[FootageCheck]:
    footages = {name: RegimeFootage.find(site, name) for name in site.regimes}
    load_recipe(site.training, site.path.parent, table=False)
    plans = plan_streams(site, {name: footage.preprocessing for name, footage in footages.items()})
    sources = {
        f"regime {name}": Source(footage.preprocessing, (*footage.recordings, *footage.holdout))
        for name, footage in footages.items()
    } | {f"stream {name}": plan.source for name, plan in plans.items()}
    finished, total = itertools.count(), sum(len(source.recordings) for source in sources.values())

    def finished_one() -> None:
        progress(next(finished), total)

    def inspect(title: str) -> FootageCheck:
        return _inspect(title, sources[title], quick, site.freeze_after, go_on, finished_one)

    progress(next(finished), total)
    with reading_pool() as (pool, go_on):
        findings = list(pool.map(inspect, sources))
    guesses = [each.guesses for each in footages.values()] + [[*each.notes] for each in plans.values()]
    for finding, own in zip(findings, guesses, strict=True):
        finding.notes[:0] = own
    trained_on = {recording for footage in footages.values() for recording in footage.recordings}
    drawn = read_zones(lessons_folder(site.path))
    for finding, (name, plan) in zip(findings[len(footages) :], plans.items(), strict=True):
        zones = [*site.streams[name].listed_zones, *drawn.get(name, ())]
        finding.remarks += ZoneMap(zones, plan.source.preprocessing).problems()
        if trained_on.intersection(plan.source.recordings):
            finding.remarks.append("is also training footage, so results on it will look better than they are")
    return findings


def draw_views(findings: Sequence[FootageCheck], path: Path) -> Path | None:
    if not (shown := [finding for finding in findings if finding.views][:SHOWN_SOURCES]):
        return None
    figure = Figure((1.3 * SHOWN_VIEWS, 1.65 * len(shown)), layout="constrained")
    for finding, row in zip(shown, figure.subfigures(len(shown), squeeze=False)[:, 0], strict=True):
        row.suptitle(finding.title, x=0.005, ha="left", fontsize=10, parse_math=False)
        picks = np.unique(np.linspace(0, len(finding.views) - 1, SHOWN_VIEWS).round().astype(int))
        for axes, pick in itertools.zip_longest(row.subplots(1, SHOWN_VIEWS), picks):
            axes.set_axis_off()
            if pick is not None:
                when, view = finding.views[pick]
                axes.imshow(view.squeeze(), cmap="gray", vmin=0, vmax=255)
                axes.set_title(when, fontsize=7, pad=2)
    figure.savefig(picture := io.BytesIO(), format="png", dpi=100)
    write_bytes(path, picture.getvalue())
    return path
