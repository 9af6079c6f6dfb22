"""scusum detect"""

import signal
import threading
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from scusum.cli.calibrate import fit_and_show
from scusum.cli.status import INTERRUPTED, UNREAD
from scusum.cli.terminal import Meter, say, show_notes, show_table, warn
from scusum.monitor.loop import Options, Run
from scusum.monitor.workers.ray_cluster import RayCluster, require_ray
from scusum.notify.outbox import Outbox
from scusum.notify.targets import targets_of
from scusum.planning.explanation import explain
from scusum.planning.setup import Setup
from scusum.planning.stream_plans import at_saved_rates
from scusum.reporting.html.report import write_report
from scusum.reporting.wandb.detection import DetectionRun
from scusum.reporting.wandb.run import announce_offline_runs
from scusum.runs.calendar import Calendar
from scusum.runs.events import Record, describe_event, describe_moment
from scusum.runs.folder import require_usable
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.runs.status import learning
from scusum.runs.summary import Summary, saved_rates
from scusum.site.schema import Site
from scusum.storage import exclusive

_STYLES = {"alarm": "bold red", "renamed": "red", "gap": "yellow", "offline": "yellow", "weakened": "yellow"}


class _Printer(Listener):
    def __init__(self, setup: Setup, meter: Meter) -> None:
        self.meter, self.lengths = meter, {name: plan.seconds for name, plan in setup.streams.items()}
        self.total = None if None in self.lengths.values() else sum(filter(None, self.lengths.values()))
        self.reached: dict[str, tuple[float, int]] = {}

    def event(self, event: Record) -> None:
        line = f"{event['event'].upper()} {event['stream']} at {describe_moment(event)}: {describe_event(event)}"
        # The output may go to a file on a disk that is full.
        with suppress(OSError):
            say(line, _STYLES.get(event["event"]))

    def warning(self, text: str) -> None:
        with suppress(OSError):
            warn(text)

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        for name, state in streams.items():
            self.reached[name] = min(state.tally.seconds, self.lengths[name] or 0), state.tally.observations
        seconds, observations = (sum(each[part] for each in self.reached.values()) for part in (0, 1))
        with suppress(OSError):
            self.meter.update(seconds, self.total, f"({observations:,} observations)")


@contextmanager
def _stop_on_signal() -> Iterator[threading.Event]:
    """The first Ctrl-C or SIGTERM ends the run in good order; a second ends it at once, as a kill would."""
    stop, signals = threading.Event(), (signal.SIGINT, signal.SIGTERM)

    def handle(number: int, _: object) -> None:
        stop.set()
        signal.signal(number, signal.SIG_DFL)

    previous = [signal.signal(number, handle) for number in signals]
    try:
        yield stop
    finally:
        for number, handler in zip(signals, previous, strict=True):
            signal.signal(number, handler)


def detect(
    setup: Setup, out: Path, options: Options, overwrite: bool = False, ray: str | None = None, notify: bool = True
) -> Summary:
    site = setup.site
    if options.resume:
        setup = replace(setup, streams=at_saved_rates(site, setup.streams, saved_rates(out)))
    show_notes(text for plan in setup.streams.values() for text in plan.notes)
    with ExitStack() as resources:
        listeners: list[Listener] = []
        targets = targets_of(site) if notify else []
        resources.enter_context(exclusive(out, "Stop that one, or choose another --out."))
        require_usable(out, options.resume, overwrite)
        if calibration := setup.saved_calibration():
            for warning in explain(calibration, setup).warnings:
                warn(warning)
        with learning(out, list(setup.streams)):
            calibration = calibration or fit_and_show(setup)
        if targets:
            pictured = {name: plan.source.preprocessing.columns is None for name, plan in setup.streams.items()}
            listeners.append(resources.enter_context(closing(Outbox(targets, out, pictured, warn))))
        if site.wandb and notify:
            listeners.append(resources.enter_context(closing(DetectionRun(site, out, setup.live, warn))))
        with _stop_on_signal() as stop, Meter("Detecting") as meter:
            options = replace(options, stop=stop, listeners=[_Printer(setup, meter), *listeners])
            options = replace(options, eager=any(target.pictures for target in targets))
            if ray:
                options = replace(options, cluster=partial(RayCluster, address=ray, warn=warn, stop=stop))
            say(f"Watching {len(setup.streams):,} stream{'s' * (len(setup.streams) > 1)}.")
            summary = Run(setup, calibration, out, options).run()
            write_report(out)
    return summary


def exit_status(summary: Summary) -> int:
    if summary.ending == "interrupted" and not summary.live:
        return INTERRUPTED
    return UNREAD if any(stream.unread for stream in summary.streams.values()) else 0


def run_detection(
    site: Site,
    out: Path,
    resume: bool = False,
    overwrite: bool = False,
    stop_at_first: bool = False,
    follow: bool = False,
    ray: str | None = None,
    going_on: str = "The same command with --resume goes on from here.",
) -> int:
    require_usable(out, resume, overwrite)
    if ray:
        require_ray()
    summary = detect(Setup.load(site, warn, follow), out, Options(resume, stop_at_first), overwrite, ray)
    calendar = Calendar(out)
    show_table(
        ("stream", "observations", "watched", "alarms", "footage"),
        (
            (
                name,
                f"{stream.observations:,}",
                calendar.describe_span(name, stream.seconds),
                stream.alarms,
                summary.coverage(name),
            )
            for name, stream in summary.by_urgency()
        ),
    )
    if summary.ending == "interrupted":
        say(f"Stopped before the end. {going_on}")
    announce_offline_runs(say)
    say(f"Report: {out / 'report.html'}")
    return exit_status(summary)
