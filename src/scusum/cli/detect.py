"""scusum detect"""

import signal
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from scusum.cli.calibrate import fit_and_show
from scusum.cli.newcomers import with_own_beginnings
from scusum.cli.status import exit_status
from scusum.cli.terminal import Meter, say, show_notes, show_table, warn
from scusum.detection.calibration.fitting import Calibration
from scusum.errors import ScusumError, command_line
from scusum.monitor.site import Options, SiteWatch
from scusum.monitor.workers.ray_host import RayHost, require_ray
from scusum.notify.notifier import Notifier
from scusum.notify.targets import targets_of
from scusum.planning.explanation import explain
from scusum.planning.newcomers import untrained_regimes
from scusum.planning.resuming import saved_state
from scusum.planning.setup import Setup, runs_live
from scusum.reporting.html.report import write_report
from scusum.reporting.wandb.detection import DetectionRun
from scusum.reporting.wandb.run import announce_offline_runs
from scusum.runs.calendar import Calendar
from scusum.runs.events import Record, describe_event, describe_moment
from scusum.runs.folder import STATE, require_usable, routine_number
from scusum.runs.listener import Listener
from scusum.runs.state import StreamState
from scusum.runs.status import learning
from scusum.runs.summary import Summary, read_summary
from scusum.site.schema import Site
from scusum.storage import exclusive

_STYLES = {
    "alarm": "bold red",
    "renamed": "red",
    "routine": "dim",
} | dict.fromkeys(("gap", "offline", "absent", "weakened"), "yellow")


class _Printer(Listener):
    def __init__(self, setup: Setup, meter: Meter, out: Path) -> None:
        self.meter, self.lengths = meter, {name: plan.seconds for name, plan in setup.streams.items()}
        self.site, self.out, self.guarded, self.warned = setup.site, out, set[str](), set[str]()
        self.total = None if setup.live or None in self.lengths.values() else sum(filter(None, self.lengths.values()))
        self.reached: dict[str, tuple[float, int]] = {}

    def event(self, event: Record) -> None:
        line = f"{event['event'].upper()} {event['stream']} at {describe_moment(event)}: {describe_event(event)}"
        # The output may go to a file on a disk that is full.
        with suppress(OSError):
            say(line, _STYLES.get(event["event"]))

    def site_changed(self, site: Site, pictured: Mapping[str, bool]) -> None:
        if site is not self.site:
            with suppress(OSError):
                say(f"Took {site.path} anew: {len(pictured):,} stream{'s' * (len(pictured) > 1)}.")
        self.site = site

    def warning(self, text: str) -> None:
        with suppress(OSError):
            warn(text)

    def _say_who_watches(self, name: str, guarded: bool) -> None:
        self.guarded ^= {name}
        if guarded:
            say(f"{name} is watched for tampering by a first guard, while its networks are trained.")
        else:
            say(f"{name} is now watched by its trained networks.")
        for text in (each for each in read_summary(self.out).calibration.warnings if each not in self.warned):
            self.warned.add(text)
            warn(text)

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        for name, state in streams.items():
            if state.guarded != (name in self.guarded):
                with suppress(OSError, ScusumError):
                    self._say_who_watches(name, state.guarded)
            self.reached[name] = min(state.tally.seconds, self.lengths.get(name) or 0), state.tally.observations
        seconds, observations = (sum(each[part] for each in self.reached.values()) for part in (0, 1))
        with suppress(OSError):
            self.meter.update(seconds, self.total, f"({observations:,} observations)")


@contextmanager
def _handling(numbers: Sequence[int], handle: Callable[[int], None]) -> Iterator[None]:
    previous = [signal.signal(number, lambda number, _: handle(number)) for number in numbers]
    try:
        yield
    finally:
        for number, handler in zip(numbers, previous, strict=True):
            signal.signal(number, handler)


def _reloaded(site: Site) -> Site:
    targets_of(site := site.reloaded())
    return site


def _calibration(setup: Setup, out: Path, resuming: bool) -> Calibration:
    """A live run that goes on does not wait for some streams' calibration while others could be watched."""
    calibration = setup.calibration_from(setup.saved_fits())
    if len(calibration.streams) < len(setup.streams) and not (resuming and setup.live and calibration.streams):
        with learning(out, list(setup.streams)):
            return fit_and_show(setup)
    explanation = explain(setup.site, setup.ready(calibration).values(), calibration.threshold)
    if explanation.promise_ratio != 1:
        say(explanation.promise)
    for warning in explanation.warnings:
        warn(warning)
    return calibration


def detect(
    setup: Setup,
    out: Path,
    options: Options,
    resume: bool = False,
    overwrite: bool = False,
    ray: str | None = None,
    notify: bool = True,
) -> Summary:
    site = setup.site

    def stop(number: int) -> None:
        """The first Ctrl-C or SIGTERM ends the run in good order; a second ends it at once, as a kill would."""
        options.stop.set()
        signal.signal(number, signal.SIG_DFL)

    with ExitStack() as resources:
        if notify:
            targets_of(site)
        resources.enter_context(exclusive(out, "Stop that one, or choose another --out."))
        require_usable(out, resume, overwrite)
        if earlier := saved_state(out, setup, options.stop_at_first) if resume else None:
            setup = setup.resuming(earlier.streams)
        show_notes(text for plan in setup.streams.values() for text in plan.notes)
        calibration, listeners = _calibration(setup, out, earlier is not None), list[Listener]()
        if notify:
            listeners.append(resources.enter_context(closing(Notifier(out, warn))))
        if site.wandb and notify:
            listeners.append(resources.enter_context(closing(DetectionRun(site, out, setup.live, warn))))
        with _handling([signal.SIGINT, signal.SIGTERM], stop), Meter("Detecting") as meter:
            options = replace(options, earlier=earlier, listeners=[_Printer(setup, meter, out), *listeners])
            if ray:
                options = replace(options, host=partial(RayHost, ray, site.scoring.device, setup.scoring.arithmetic))
            count = len(site.streams) + len(site.newcomers)
            say(f"Watching {count:,} stream{'s' * (count > 1)}.")
            summary = SiteWatch(setup, calibration, out, options).run()
            write_report(out)
    return summary


def _setup(site: Site, follow: bool, resuming: bool, untrained: Collection[str]) -> Setup:
    if not runs_live(site, follow):
        site = with_own_beginnings(site)
        if regimes := [each for name in site.learners for each in untrained_regimes(site, name)]:
            from scusum.cli.train import run_training_within_command

            run_training_within_command(site, regimes)
        return Setup.load(site, warn)
    later = {name for name in site.streams if name in site.learners and untrained_regimes(site, name)} | {*untrained}
    # A mistake shows at once in a new run. One that goes on leaves no stream unwatched for another's sake.
    if resuming and ((setup := Setup.of_sound_streams(site, warn, follow)).streams or site.learners or later):
        return setup
    return Setup.load(site, warn, follow, [name for name in site.streams if name not in later])


def run_detection(
    site: Site,
    out: Path,
    resume: bool = False,
    overwrite: bool = False,
    stop_at_first: bool = False,
    follow: bool = False,
    ray: str | None = None,
    going_on: str = "The same command with --resume goes on from here.",
    untrained: Collection[str] = (),
) -> int:
    """A live run has these `untrained` streams trained beside it, as it has those that name no normal regime."""
    require_usable(out, resume, overwrite)
    if ray:
        require_ray()
    options = Options(stop_at_first=stop_at_first, reloaded=_reloaded)
    hangup = [signal.SIGHUP] if hasattr(signal, "SIGHUP") and runs_live(site, follow) else []
    with _handling(hangup, lambda _: options.reload.set()):
        setup = _setup(site, follow, resume and (out / STATE).exists(), untrained)
        summary = detect(setup, out, options, resume, overwrite, ray)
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
    if routine := sum(stream.routine for stream in summary.streams.values()):
        say(
            f"{routine:,} repeat{'s were' if routine > 1 else ' was'} recorded as routine, and not notified. If one "
            f"matters, {command_line('teach', out, routine_number(routine), '--real')} makes its kind notify for good."
        )
    if summary.ending == "interrupted":
        say(f"Stopped before the end. {going_on}")
    announce_offline_runs(say)
    say(f"Report: {out / 'report.html'}")
    return exit_status(summary)
