"""A site's streams, resolved: their recordings, rates and shares of the false-alarm budget."""

import math
import ssl
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path

from scusum.detection.calibration.fitting import Request
from scusum.detection.evidence.interface import UNKNOWN
from scusum.durations import describe_interval, describe_seconds
from scusum.errors import ScusumError
from scusum.site.kept_beginning import READINGS
from scusum.site.schema import Site, StreamSettings
from scusum.sources.discovery.file_kinds import head_of
from scusum.sources.discovery.guesses import guesses_about
from scusum.sources.discovery.probe import LARGE_PIXELS, Estimate, dated_rate, estimate, estimate_all
from scusum.sources.discovery.recordings import discover
from scusum.sources.feed import Source
from scusum.sources.live.address import expand, is_broker, is_live
from scusum.sources.live.arriving_rows import longest_wait
from scusum.sources.live.broker import BrokerAddress
from scusum.sources.live.certificates import Verification, tls_context
from scusum.sources.live.subscription import rows_a_second, subscribed_layout
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Recording
from scusum.sources.tables.delimited import LEAST_ROWS, Delimited
from scusum.sources.tables.inference import table_layout
from scusum.sources.tables.text import looks_like_text
from scusum.training.footage import RegimeFootage

# Assumed of a live camera whose every frame is taken. Too high a rate errs towards fewer false alarms.
USUAL_CAMERA_RATE = 30.0
# Up to this many pixels decoded for each observation, much of the reading is Python.
LIGHT_PIXELS = 400 * 400
# False alarms this few observations apart would leave little else.
FEW_OBSERVATIONS = 100
YOUNG_BYTES = 4096


@dataclass(frozen=True)
class StreamPlan:
    source: Source
    request: Request
    rate: float | None
    """Observations a second of real time; None for data without a clock."""
    seconds: float | None
    """The estimated length; None for live sources."""
    clock_rate: float | None = None
    """Observations a second of the stream's `time`. Only dated stills have another rate than that."""
    notes: tuple[str, ...] = ()


def watched_regimes(site: Site) -> list[str]:
    names = dict.fromkeys(name for stream in site.streams.values() for name in (stream.normal, *stream.changes))
    return [name for name in names if name != UNKNOWN]


def require_same_preprocessing(site: Site, preprocessings: Mapping[str, Preprocessing]) -> None:
    for name, stream in site.streams.items():
        for change in (each for each in stream.changes if each != UNKNOWN):
            normal, changed = preprocessings[stream.normal], preprocessings[change]
            keys = [key.name for key in fields(normal) if getattr(normal, key.name) != getattr(changed, key.name)]
            if keys:
                raise ScusumError(
                    f"stream '{name}': the preprocessing of regimes '{stream.normal}' and '{change}' differs "
                    f"({', '.join(keys)}), so their scores cannot be compared. Give both the same input settings."
                )


def _request(site: Site, name: str, rate: float | None) -> Request:
    stream, interval = site.streams[name], site.false_alarm_every
    return Request(stream.normal, tuple(stream.changes), interval.length * (1 if interval.in_ticks else rate or 1))


def verification_of(site: Site, stream: StreamSettings) -> Verification:
    own = stream.verify_certificates
    if isinstance(verify := site.verify_certificates if own is None else own, Path):
        try:
            tls_context(verify)
        except OSError as error:
            problem = (
                "holds no certificate" if isinstance(error, ssl.SSLError) else f"cannot be read ({error.strerror})"
            )
            raise ScusumError(
                f"verify_certificates: {verify} {problem}. Give a PEM file of certificates, or true or false."
            ) from None
    return verify


def _normal_table(site: Site, regime: str) -> Recording:
    return RegimeFootage.find(site, regime).recordings[0]


def _is_too_young(table: Recording) -> bool:
    """Whether a logger has only just begun it, so that it may not show its columns or its pace."""
    head = head_of(table.paths[0], YOUNG_BYTES)
    return len(head) < YOUNG_BYTES and looks_like_text(head) and len(head.splitlines()) <= LEAST_ROWS


def _plan_of_topics(site: Site, name: str, preprocessing: Preprocessing) -> StreamPlan:
    stream, topics = site.streams[name], site.streams[name].source[0]
    BrokerAddress.of(topics.path)
    if preprocessing.columns is None:
        raise ScusumError(
            f"MQTT topics give rows, and the footage of regime '{stream.normal}' is pictures. "
            "Remove the stream's `normal`, and it learns from the topics themselves."
        )
    layout = subscribed_layout(normal := _normal_table(site, stream.normal), preprocessing.columns)
    rate, timeout = rows_a_second(layout), max(site.offline_after, longest_wait(layout, layout.columns))
    source = Source(preprocessing, camera=topics, timeout=timeout, normal_table=normal)
    # The recording begins with the sensors that it left out.
    remarks = Delimited(normal.name, "\t", False, 3).comments() if normal.name.name == READINGS else []
    notes = tuple(f"{name}: {cells[0]}" for cells in remarks)
    return StreamPlan(source, _request(site, name, rate), rate, None, rate, notes)


def _with_normal_table(source: Source, site: Site, regime: str) -> Source:
    """A followed table does without, since a model may be used where its footage is not."""
    with suppress(ScusumError):
        layout = table_layout(normal := _normal_table(site, regime))
        wait = longest_wait(layout, layout.choose(normal.name, source.preprocessing.columns))
        return replace(source, normal_table=normal, timeout=max(source.timeout, wait))
    return source


def _plan(
    site: Site, name: str, preprocessing: Preprocessing, follow: bool, known: dict[Recording, Estimate]
) -> StreamPlan:
    stream, table, fps = site.streams[name], preprocessing.columns is not None, preprocessing.fps
    if is_broker(stream.source[0].path):
        return _plan_of_topics(site, name, preprocessing)
    camera = stream.source[0] if is_live(stream.source[0].path) else None
    recordings, notes, entries = [], list[str](), site.hinted(stream.source, stream.normal)
    if camera:
        expand(camera.path)
    else:
        try:
            recordings = discover(entries, notes.append)
        except ScusumError:
            # A recorder may not have written anything yet.
            if not (follow and all(Path(entry.path).is_dir() for entry in stream.source)):
                raise
    for entry in stream.source if follow and not camera else ():
        if (entry.start or entry.end is not None) and not Path(entry.path).is_file():
            raise ScusumError(
                f"{entry.path}: start and end apply to one recording, and --follow reads every file that appears "
                "here. Remove them, or name one file."
            )
    if (camera or recordings) and table != bool(recordings and recordings[0].kind == "table"):
        raise ScusumError(
            f"{stream.source[0].path}: is not {'a table' if table else 'video or images'}, as the footage of "
            f"regime '{stream.normal}' is. Check the stream's source and normal regime."
        )
    # The wrong columns are bad input; an empty file among the right ones is only a gap.
    filled = (each for each in recordings if each.paths[0].is_file() and each.paths[0].stat().st_size)
    if table and (first := next(filled, None)) and not (follow and _is_too_young(first)):
        table_layout(first).present(first.name, preprocessing.columns)

    found = estimate_all(recordings, fps, known)
    unclocked = bool(recordings) and recordings[0].kind != "video" and found.rate is None
    # What a followed folder holds changes, and the threshold must not change with it.
    measured = None if follow and fps else found.rate
    if follow and table and recordings and all(map(_is_too_young, recordings)):
        with suppress(ScusumError):
            measured = stream.source[0].rate or estimate(_normal_table(site, stream.normal), None).rate
    rate = min(filter(None, (fps, measured or stream.source[0].rate)), default=None)
    rate = rate or (None if table or unclocked else USUAL_CAMERA_RATE)
    clock_rate, rate, interval = rate, (real := dated_rate(recordings)) or rate, site.false_alarm_every
    notes += guesses_about(recordings, preprocessing.columns)
    if real and not interval.in_ticks and interval.length * real < FEW_OBSERVATIONS:
        notes.append(
            f"false_alarm_every: {describe_interval(interval)} is only {interval.length * real:.2g} of the pictures of "
            f"'{name}', so false alarms may be many; ask for {describe_seconds(5 * FEW_OBSERVATIONS / real)} or more"
        )
    if not interval.in_ticks and rate is None and not recordings:
        raise ScusumError(
            f"{stream.source[0].path}: holds no table yet, so its rows a second are unknown. "
            "Start once it holds one, or state them with {path: ..., rate: ...}."
        )
    if not interval.in_ticks and rate is None:
        raise ScusumError(
            f"{stream.source[0].path}: has no times, so false_alarm_every cannot be a duration. "
            "Give it as a number of rows, or state the rows a second with {path: ..., rate: ...}."
        )
    if stream.watch_from >= found.seconds > 0 and not follow:
        raise ScusumError("watch_from: lies beyond the end of its footage, so nothing would be watched. Lower it.")
    followed = tuple(entries) if follow and not camera else ()
    settings, video = site.input_of(stream.normal), not table and all(each.kind == "video" for each in recordings)
    if (idle := settings.idle and video) and preprocessing.view == "motion":
        raise ScusumError("input.idle: a key frame alone shows no motion. Remove it, or remove `view: motion`.")
    large = settings.hardware_decoding and video and (found.pixels or LARGE_PIXELS) >= LARGE_PIXELS
    pixels = found.pixels and found.pixels * (found.rate or 1) / (rate or 1)
    light = table or (not idle and bool(pixels and pixels <= LIGHT_PIXELS))
    light_observations = round(found.seconds * (rate or 1)) if light and not followed else 0
    listed = () if followed else tuple(recordings)
    reading = site.offline_after, light_observations, stream.watch_from, idle, large, pixels
    source = Source(
        preprocessing, listed, camera, followed, *reading, verify=bool(camera) and verification_of(site, stream)
    )
    if camera and video and preprocessing.view == "frame" and (idle or "idle" not in settings.model_fields_set):
        source = replace(source, may_idle=True)
    if table and followed:
        source = _with_normal_table(source, site, stream.normal)
    return StreamPlan(
        source, _request(site, name, rate), rate, None if source.live else found.seconds, clock_rate, (*notes,)
    )


def at_saved_rates(
    site: Site, plans: Mapping[str, StreamPlan], rates: Mapping[str, float | None]
) -> dict[str, StreamPlan]:
    """The plans for resuming a run: a rate that was measured stays what it was at the start."""
    resumed = dict(plans)
    for name, plan in plans.items():
        measured = plan.rate != plan.clock_rate or not plan.source.preprocessing.fps or plan.source.followed
        if name in rates and measured and not plan.source.camera:
            stated, rate = site.streams[name].source[0].rate, rates[name]
            if stated is None or math.isclose(stated, rate or 0, rel_tol=1e-3):
                resumed[name] = replace(plan, request=_request(site, name, rate), rate=rate)
    return resumed


def plan_streams(
    site: Site, preprocessings: Mapping[str, Preprocessing], follow: bool = False
) -> dict[str, StreamPlan]:
    require_same_preprocessing(site, preprocessings)
    plans: dict[str, StreamPlan] = {}
    known: dict[Recording, Estimate] = {}
    for name, stream in site.streams.items():
        try:
            plans[name] = _plan(site, name, preprocessings[stream.normal], follow, known)
        except ScusumError as error:
            raise ScusumError(f"stream '{name}': {error}") from None
    return plans
