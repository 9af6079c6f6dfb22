"""scusum watch"""

import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np

from scusum.cli.terminal import Meter, say, show_notes, warn
from scusum.durations import describe_seconds, parse_interval
from scusum.errors import ScusumError
from scusum.notify.targets import targets_of
from scusum.onboarding.first_site import idle_advice
from scusum.onboarding.watched_site import FOOTAGE, RUN, SITE, add_stream, claim, unknown_sources, write_watched_site
from scusum.onboarding.watched_sources import WatchedSource, shown_of
from scusum.planning.beginnings import USUAL_FPS, amount_to_learn, beginning_of, seconds_to_record
from scusum.planning.recorder import Recorder
from scusum.planning.table_copies import with_copied_tables
from scusum.planning.topic_recorder import TopicRecorder
from scusum.runs.status import Outage, ProgressWriter, learning, write_latest
from scusum.site.schema import Site, load_site
from scusum.sources.discovery.probe import LARGE_PIXELS
from scusum.sources.discovery.recordings import discover
from scusum.sources.live.own_topics import own_topics
from scusum.sources.observations import Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.previews import packed_preview
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Footage
from scusum.storage import exclusive


def run_watch(
    arguments: Sequence[str], out: Path, learn: str | None, interval: str | None, follow: bool, overwrite: bool
) -> int:
    try:
        asked = parse_interval(interval) if interval else None
    except ValueError as error:
        raise ScusumError(f"--false-alarm-every: {error}") from None
    # An address that cannot be used is refused before anything is written.
    list(map(shown_of, arguments))
    with exclusive(out, "Stop that one, or choose another --out."):
        sources = claim(out, arguments)
        with learning(out / RUN, [each.name for each in sources]) as outages:
            if (out / SITE).exists():
                say(f"Going on with {out / SITE}.")
                for source in unknown_sources(load_site(out / SITE), sources):
                    _add(out, source, learn)
            else:
                _learn(out, sources, learn, interval, follow, outages)
            site = load_site(out / SITE)
            if asked not in (None, site.false_alarm_every):
                warn(f"--false-alarm-every counts only at the first start. Change false_alarm_every in {out / SITE}.")
            # A mistake in them shows now, and not after the training.
            targets_of(site)
            from scusum.cli.detect import run_detection

            unread, untrained = _train(site, out / RUN)
        resumed = "The same command goes on from here."
        run = partial(run_detection, follow=follow, going_on=resumed, untrained=untrained)
        return run(site, out / RUN, not overwrite, overwrite) or unread


def _train(site: Site, run: Path) -> tuple[int, list[str]]:
    """Gives the exit status, and the streams that are left to be trained beside the run, since cameras cannot wait."""
    from scusum.planning.newcomers import untrained_regimes
    from scusum.planning.setup import runs_live
    from scusum.training.checkpoints import needs_training

    # Beside a run, training has one device.
    beside = runs_live(site, follow=False) and site.training.devices == site.training.nodes == 1
    left = {name: own for name in site.streams if beside and (own := untrained_regimes(site, name))}
    later = set(site.learners).union(*left.values())
    if not (regimes := [name for name in site.regimes if name not in later and needs_training(site, name)]):
        return 0, list(left)
    from scusum.cli.train import run_training_within_command

    say("Nothing is watched until the training ends.")
    return run_training_within_command(site, regimes, run), list(left)


def _add(out: Path, source: WatchedSource, learn: str | None) -> None:
    amount = amount_to_learn(learn, source.live)
    if not source.live:
        beginning_of(Footage(source.path), amount)
    elif not source.topics:
        seconds_to_record(amount, USUAL_FPS, source.shown)
    add_stream(out, source, learn or (None if source.topics else "10m" if source.live else "33.3%"))
    say(f"Added {source.name} to it, which learns from its own beginning.")


def _learn(
    out: Path,
    sources: Sequence[WatchedSource],
    learn: str | None,
    interval: str | None,
    follow: bool,
    outages: dict[str, Outage],
) -> None:
    def on_outage(source: WatchedSource, reason: str | None) -> None:
        name = source.name
        if reason:
            outages[name] = Outage(reason, outages[name].since if name in outages else time.time())
            warn(f"{name} is offline: {reason}")
        elif outages.pop(name, None):
            warn(f"{name} is online: {'readings' if source.topics else 'frames'} arrive again")

    beginnings, recorders, pixels = {}, dict[WatchedSource, Recorder | TopicRecorder](), []
    for source in sources:
        amount, footage = amount_to_learn(learn, source.live), Footage(source.path)
        told, progress = partial(on_outage, source), ProgressWriter(out / RUN, [source.name])
        folder = out / FOOTAGE / source.name
        if source.topics:
            own = TopicRecorder(source.path, folder, amount if learn else None, told, own_topics(), progress=progress)
            recorders[source] = own
            say(f"Learning {source.name} from its next {own.described}. Keep it running as it normally does.")
        elif source.live:
            seconds = seconds_to_record(amount, USUAL_FPS, source.shown)
            recorders[source] = Recorder(footage, folder, out / "checkpoints", seconds, told, progress=progress)
            say(f"Learning {source.name} from its next {describe_seconds(seconds)}. Keep its view as it normally is.")
        else:
            beginnings[source.name] = beginning = with_copied_tables(beginning_of(footage, amount), folder, follow)
            say(f"Learning {source.name} from its first {beginning.described}, which is taken to be normal.")
            if not beginning.table:
                _show_first_picture(out / RUN, source.name, beginning.footage[0])
    if recorders:
        _record(recorders)
    for source, recorder in recorders.items():
        if isinstance(recorder, TopicRecorder):
            show_notes(f"{source.name}: {each}" for each in recorder.notes)
        else:
            pixels.append(recorder.pixels)
    write_watched_site(out, sources, beginnings, interval)
    say(f"Wrote {out / SITE}.")
    if max([0, *pixels, *(each.pixels for each in beginnings.values())]) >= LARGE_PIXELS:
        show_notes([idle_advice(out / SITE)])


def _show_first_picture(run: Path, name: str, footage: Footage) -> None:
    items = StreamReader(Preprocessing(), preview=packed_preview).read_all(discover([footage]))
    if first := next((each for each in items if isinstance(each, Observation)), None):
        write_latest(run, name, np.asarray(first.picture).tobytes(), [])


def _record(recorders: Mapping[WatchedSource, Recorder | TopicRecorder]) -> None:
    stop = threading.Event()
    with ThreadPoolExecutor(len(recorders) + 1) as pool, Meter("Learning") as meter:
        try:
            tasks = {pool.submit(recorder.record, stop): source for source, recorder in recorders.items()}
            # It takes seconds, in which the cameras would later go unwatched.
            pool.submit(import_module, "scusum.cli.detect")
            while True:
                done, running = wait(tasks, 0.5, FIRST_EXCEPTION)
                for task in done:
                    if isinstance(error := task.exception(), ScusumError):
                        raise ScusumError(f"{tasks[task].shown}: {error}")
                    task.result()
                if not running:
                    return
                slowest = min(recorders.values(), key=lambda each: each.seconds - each.wanted)
                meter.update(slowest.seconds, slowest.wanted)
        finally:
            stop.set()
