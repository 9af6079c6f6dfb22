"""scusum watch"""

import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from pathlib import Path

from scusum.cli.terminal import Meter, say, show_notes, warn
from scusum.durations import Interval, describe_seconds, parse_interval
from scusum.errors import ScusumError
from scusum.notify.targets import targets_of
from scusum.onboarding.beginnings import beginning_of, parse_amount, require_enough
from scusum.onboarding.first_site import idle_advice
from scusum.onboarding.recorder import Recorder
from scusum.onboarding.watched_site import FOOTAGE, RUN, SITE, claim, write_watched_site
from scusum.onboarding.watched_sources import WatchedSource, watched_sources
from scusum.runs.status import learning
from scusum.site.schema import load_site
from scusum.sources.discovery.probe import LARGE_PIXELS
from scusum.sources.preprocessing import Preprocessing
from scusum.storage import exclusive


def run_watch(
    arguments: Sequence[str], out: Path, learn: str | None, interval: str | None, follow: bool, overwrite: bool
) -> int:
    sources = watched_sources(arguments)
    try:
        asked = parse_interval(interval) if interval else None
    except ValueError as error:
        raise ScusumError(f"--false-alarm-every: {error}") from None
    with exclusive(out, "Stop that one, or choose another --out."):
        claim(out, sources)
        with learning(out / RUN, [each.name for each in sources]):
            if (out / SITE).exists():
                say(f"Going on with {out / SITE}.")
            else:
                _learn(out, sources, learn, interval)
            site = load_site(out / SITE)
            if asked not in (None, site.false_alarm_every):
                warn(f"--false-alarm-every counts only at the first start. Change false_alarm_every in {out / SITE}.")
            # A mistake in them shows now, and not after the training.
            targets_of(site)
            from scusum.cli.detect import run_detection
            from scusum.cli.train import run_training_within_command
            from scusum.training.checkpoints import needs_training

            unread = 0
            if any(needs_training(site, name) for name in site.regimes):
                say("Nothing is watched until the training ends.")
                unread = run_training_within_command(site)
        resumed = "The same command goes on from here."
        return run_detection(site, out / RUN, not overwrite, overwrite, follow=follow, going_on=resumed) or unread


def _learn(out: Path, sources: Sequence[WatchedSource], learn: str | None, interval: str | None) -> None:
    beginnings, recorders = {}, {}
    for source in sources:
        amount = parse_amount(learn, source.live)
        if source.live:
            assert isinstance(amount, Interval)
            fps = Preprocessing().fps or 1.0
            require_enough((seconds := amount.length / (fps if amount.in_ticks else 1)) * fps, source.shown)

            def note(text: str, name: str = source.name) -> None:
                warn(f"{name} is {text}")

            recorders[source] = Recorder(source.path, out / FOOTAGE / source.name, seconds, note)
            say(f"Learning {source.name} from its next {describe_seconds(seconds)}. Keep its view as it normally is.")
        else:
            beginnings[source.name] = beginning = beginning_of(source.path, amount)
            say(f"Learning {source.name} from its first {beginning.described}, which is taken to be normal.")
    if recorders:
        _record(recorders)
    write_watched_site(out, sources, beginnings, interval)
    say(f"Wrote {out / SITE}.")
    if (
        max([*(each.pixels for each in beginnings.values()), *(each.pixels for each in recorders.values())])
        >= LARGE_PIXELS
    ):
        show_notes([idle_advice(out / SITE)])


def _record(recorders: Mapping[WatchedSource, Recorder]) -> None:
    stop = threading.Event()
    with ThreadPoolExecutor(len(recorders)) as pool, Meter("Learning") as meter:
        try:
            tasks = {pool.submit(recorder.record, stop): source for source, recorder in recorders.items()}
            while True:
                done, running = wait(tasks, 0.5, FIRST_EXCEPTION)
                for task in done:
                    if isinstance(error := task.exception(), ScusumError):
                        raise ScusumError(f"{tasks[task].shown}: {error}")
                    task.result()
                if not running:
                    return
                slowest = min(recorders.values(), key=lambda each: each.seconds)
                meter.update(slowest.seconds, slowest.wanted)
        finally:
            stop.set()
