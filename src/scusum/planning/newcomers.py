"""Streams that have no footage of their own, and learn what is normal from their beginning."""

import threading
from collections.abc import Callable

from scusum.detection.evidence.interface import UNKNOWN
from scusum.durations import describe_seconds
from scusum.planning.beginnings import USUAL_FPS, USUAL_LIVE, beginning_of, seconds_to_record
from scusum.planning.recorder import Recorder
from scusum.planning.stream_plans import USUAL_CAMERA_RATE, verification_of
from scusum.planning.table_copies import with_copied_tables
from scusum.planning.topic_recorder import TopicRecorder
from scusum.runs.status import ProgressWriter
from scusum.site.kept_beginning import beginning_folder, keep_beginning
from scusum.site.schema import Site
from scusum.sources.live.address import is_broker, is_live
from scusum.sources.live.own_topics import own_topics
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.recording import Footage
from scusum.training.checkpoints import has_model, needs_training


def keep_own_beginning(
    site: Site,
    name: str,
    stop: threading.Event,
    report: Callable[[str, bool], None],
    progress: ProgressWriter | None = None,
    follow: bool = False,
) -> bool:
    """Whether it was kept before the `stop`. `report` takes what is happening, and whether that is going well."""
    stream, settings = site.newcomers[name], site.input
    source, amount = stream.source[0], stream.learn or USUAL_LIVE
    if not is_live(source.path):
        fps = USUAL_FPS if settings.fps == "all" else settings.fps
        beginning = beginning_of(site.hinted([source], None)[0], amount, fps)
        beginning = with_copied_tables(beginning, beginning_folder(site.checkpoints, name), follow)
        keep_beginning(site.checkpoints, name, beginning.footage, beginning.seconds)
        return True
    if is_broker(source.path):
        return _keep_first_readings(site, name, stop, report, progress)
    fps = (source.rate or USUAL_CAMERA_RATE) if settings.fps == "all" else settings.fps
    seconds, folder = seconds_to_record(amount, fps, f"stream '{name}'"), beginning_folder(site.checkpoints, name)

    def on_outage(reason: str | None) -> None:
        report(reason or f"what is normal is being learned from its first {describe_seconds(seconds)}", not reason)

    seen = Preprocessing(fps, settings.view, settings.crop, settings.masks)
    access = site.offline_after, verification_of(site, stream)
    recorder = Recorder(source, folder, site.checkpoints, seconds, on_outage, seen, *access, progress)
    recorder.record(stop)
    if recorder.done:
        keep_beginning(site.checkpoints, name, [Footage(str(folder))], 0.0)
    return recorder.done


def _keep_first_readings(
    site: Site, name: str, stop: threading.Event, report: Callable[[str, bool], None], progress: ProgressWriter | None
) -> bool:
    def on_outage(reason: str | None) -> None:
        report(reason or f"what is normal is being learned from its first {recorder.described}", not reason)

    stream, folder = site.newcomers[name], beginning_folder(site.checkpoints, name)
    own = own_topics((each.url for each in site.notify), [*site.streams, *site.newcomers])
    recorder = TopicRecorder(stream.source[0].path, folder, stream.learn, on_outage, own, site.offline_after, progress)
    recorder.record(stop)
    if recorder.done:
        keep_beginning(site.checkpoints, name, [Footage(str(recorder.table))], 0.0)
    return recorder.done


def may_be_guarded(site: Site, name: str) -> bool:
    """Whether it is a camera with a normal regime of its own, and is to be watched for tampering."""
    stream = site.streams[name]
    camera = is_live(stream.source[0].path) and not is_broker(stream.source[0].path)
    return camera and stream.normal == name and UNKNOWN in stream.changes


def untrained_regimes(site: Site, name: str) -> list[str]:
    """Those of this stream that may be trained unasked. Only `scusum train` replaces a model of the user's footage."""
    stream = site.streams[name]
    return [
        regime
        for regime in (stream.normal, *stream.changes)
        if regime != UNKNOWN
        and (needs_training(site, regime) if regime in site.learners else not has_model(site, regime))
    ]
