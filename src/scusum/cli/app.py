"""The commands and their flags. Each imports its work when it runs, so that --help is instant."""

import gc
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from importlib.metadata import version as installed_version
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, ParamSpec

import typer

from scusum.cli.help import SETTINGS, Command, CommandWithSettings, PlainGroup
from scusum.cli.status import BAD_INPUT, INTERRUPTED
from scusum.errors import ScusumError, redact
from scusum.machine import let_waiting_threads_sleep

if TYPE_CHECKING:
    from scusum.site.overrides import Override
    from scusum.site.schema import Site

Parameters = ParamSpec("Parameters")
ABOUT_SETTINGS = "Any key of the site file can be given as --KEY=VALUE, as in --training.seed=1."

app = typer.Typer(cls=PlainGroup, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
SiteFile = Annotated[Path, typer.Argument(metavar="SITE", help="The site file.", show_default=False)]
Follow = Annotated[bool, typer.Option("--follow", help="Keep reading folders and tables as they grow.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace what an earlier run wrote there.")]
Serve = Annotated[bool, typer.Option("--serve", help="Show the run on a web page as it goes.")]
Listen = Annotated[
    str | None, typer.Option(metavar="[HOST:]PORT", help="The page's address.", show_default="127.0.0.1:8464")
]
AllowHost = Annotated[list[str] | None, typer.Option(metavar="NAME", help="A further name to reach the page by.")]
RunFolder = Annotated[Path, typer.Argument(metavar="RUN", help="A run folder.", show_default=False)]


def command(function: Callable[Parameters, int | None]) -> Callable[Parameters, None]:
    """Register a command whose result is its exit status, and whose errors are one message.

    One that takes the context also takes settings.
    """

    @wraps(function)
    def guarded(*arguments: Parameters.args, **keywords: Parameters.kwargs) -> None:
        from scusum.cli.terminal import complain

        try:
            status = function(*arguments, **keywords)
        except ScusumError as error:
            status = complain(f"error: {error}", BAD_INPUT)
        except OSError as error:
            problem = redact(f"{error.filename or 'a file'}: {error.strerror or error}")
            status = complain(f"error: {problem}. Check the path, its permissions and the free space.", BAD_INPUT)
        except KeyboardInterrupt:
            status = complain("Interrupted. What was saved is kept, and the same command goes on from it.", INTERRUPTED)
        raise typer.Exit(status or 0)

    if typer.Context in function.__annotations__.values():
        return app.command(cls=CommandWithSettings, epilog=ABOUT_SETTINGS)(guarded)
    return app.command(cls=Command)(guarded)


def _overrides(context: typer.Context) -> list["Override"]:
    from scusum.site.overrides import Override

    return [Override(key, text) for key, text in context.meta[SETTINGS]]


def _load(site: Path, context: typer.Context) -> "Site":
    from scusum.site.schema import load_site

    return load_site(site, _overrides(context))


@contextmanager
def _uncollected() -> Iterator[None]:
    """For importing torch, whose objects last for ever and would be searched again in every full collection."""
    if "torch" in sys.modules:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _print_version(asked: bool) -> None:
    if asked:
        print(f"scusum {installed_version('scusum')}")
        raise typer.Exit


@app.callback()
def scusum(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    """Watch many cameras or sensor streams, and say early which one changed.

    Exit status: 0 all was read, 1 unexpected failure, 2 bad input or usage, 3 some footage unread, 130 interrupted.
    """


@command
def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the site; the run is in its run/.")] = Path("demo"),
    steps: Annotated[int, typer.Option(metavar="N", min=1, help="Training steps a regime.")] = 100,
    overwrite: Overwrite = False,
) -> int:
    """Draw a three-camera street, train, detect and report."""
    from scusum.cli.demo import run_demo

    return run_demo(out, steps, overwrite)


@command
def watch(
    sources: Annotated[
        list[str], typer.Argument(metavar="SOURCE...", help="Cameras, MQTT topics, videos, folders or tables.")
    ],
    learn: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH",
            help="How much of each to learn from: a time, a number of observations, or a share such as 25%.",
            show_default="10m of a camera, a third of a recording",
        ),
    ] = None,
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the site file, footage and run.")] = Path("watched"),
    false_alarm_every: Annotated[
        str | None, typer.Option(metavar="LENGTH", help="Over all sources.", show_default="8h, or 10000 rows")
    ] = None,
    follow: Follow = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Start a new run; the footage is kept.")] = False,
    serve: Serve = False,
    listen: Listen = None,
    allow_host: AllowHost = None,
) -> int:
    """Learn what is normal from the beginning of each source, and watch the rest. It needs no site file."""
    from scusum.cli.serve import page_beside
    from scusum.cli.watch import RUN, run_watch

    with page_beside(out / RUN, serve, listen, allow_host or []):
        return run_watch(sources, out, learn, false_alarm_every, follow, overwrite)


@command
def init(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="The folder that holds the recordings.")],
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The site file to write.", show_default="FOLDER/site.yaml")
    ] = None,
    overwrite: Overwrite = False,
) -> None:
    """Write a commented site file from the folders found."""
    from scusum.cli.terminal import say, show_notes
    from scusum.errors import command_line
    from scusum.onboarding.first_site import write_first_site

    notes: list[str] = []
    path = write_first_site(folder, out or folder / "site.yaml", overwrite, notes.append)
    show_notes(notes, most=40)
    say(f"Wrote {path}. Read it and mend its guesses, then run {command_line('check', path)}.")


@command
def check(
    context: typer.Context,
    site: SiteFile,
    quick: Annotated[bool, typer.Option("--quick", help="Read only the start of each recording.")] = False,
) -> int:
    """Validate a site, read its footage, and draw what the networks will see."""
    from scusum.cli.check import run_check

    return run_check(_load(site, context), quick)


@command
def train(
    context: typer.Context,
    site: Annotated[Path, typer.Argument(metavar="SITE", help="The site file, or one regime's footage.")],
    regimes: Annotated[
        list[str] | None,
        typer.Argument(metavar="[REGIME]...", help="Default: all that are missing or stale. For footage, its name."),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For footage: where checkpoints/ goes.", show_default=".")
    ] = None,
) -> int:
    """Train a score network for each regime, into checkpoints/ beside the site file."""
    from scusum.site.single_regime import is_footage, site_of_footage

    if out is not None or is_footage(site):
        loaded, regimes = site_of_footage(site, regimes or [], out or Path(), _overrides(context)), []
    else:
        loaded = _load(site, context)
    from scusum.cli.newcomers import with_own_beginnings
    from scusum.cli.train import run_training

    return run_training(loaded if regimes else with_own_beginnings(loaded), regimes or [])


@command
def calibrate(context: typer.Context, site: SiteFile) -> None:
    """Fit and print the calibration."""

    loaded = _load(site, context)
    from scusum.cli.calibrate import run_calibration

    run_calibration(loaded)


@command
def detect(
    context: typer.Context,
    site: SiteFile,
    out: Annotated[Path, typer.Option(metavar="RUN", help="The run folder to write.", show_default=False)],
    resume: Annotated[bool, typer.Option("--resume", help="Go on with an interrupted run.")] = False,
    stop_at_first: Annotated[bool, typer.Option("--stop-at-first", help="End at the first alarm.")] = False,
    follow: Follow = False,
    ray: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on Ray; 'local' starts one.")] = None,
    overwrite: Overwrite = False,
    serve: Serve = False,
    listen: Listen = None,
    allow_host: AllowHost = None,
) -> int:
    """Run min-SCUSUM on the site's streams."""
    from scusum.cli.serve import page_beside

    if resume and overwrite:
        raise ScusumError("--resume keeps a run and --overwrite replaces it. Give one of them.")
    loaded = _load(site, context)
    with page_beside(out, serve, listen, allow_host or []):
        with _uncollected():
            from scusum.cli.detect import run_detection

        return run_detection(loaded, out, resume, overwrite, stop_at_first, follow, ray)


@command
def serve(run: RunFolder, listen: Listen = None, allow_host: AllowHost = None) -> None:
    """Show a run on a web page, with its metrics and health, whether or not it is still going."""
    from scusum.cli.serve import run_server

    run_server(run, listen, allow_host or [])


@command
def teach(
    run: RunFolder,
    alarm: Annotated[str | None, typer.Argument(metavar="[ALARM]", help="As 3 or R3. Default: list them.")] = None,
    normal: Annotated[bool, typer.Option("--normal", help="Such an event is to raise no alarm.")] = False,
    call: Annotated[str | None, typer.Option(metavar="NAME", help="Such an event is to carry this name.")] = None,
    real: Annotated[bool, typer.Option("--real", help="Such an event is never to be routine.")] = False,
    undo: Annotated[bool, typer.Option("--undo", help="Forget what was taught with it.")] = False,
    redo: Annotated[bool, typer.Option("--redo", help="Take back its last undo.")] = False,
) -> None:
    """Say that an alarm's event is normal or real, or what it is called."""
    from scusum.cli.teach import run_teaching

    run_teaching(run, alarm, normal, call, undo, redo, real)


@command
def notify(site: SiteFile) -> None:
    """Send a test message to everyone whom the site notifies."""
    from scusum.cli.notify import send_tests
    from scusum.site.schema import load_site

    send_tests(load_site(site))


@command
def promote(
    site: SiteFile,
    run: Annotated[Path | None, typer.Argument(metavar="[RUN]", help="A run folder of this site.")] = None,
    stream: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Only this stream.")] = None,
    undo: Annotated[bool, typer.Option("--undo", help="Start from the trained models again.")] = False,
) -> None:
    """Let the site's later runs start from what a run has learned."""
    from scusum.site.schema import load_site

    if undo == (run is not None):
        raise ScusumError("give either the run folder to promote, or --undo.")
    loaded = load_site(site)
    from scusum.cli.promote import run_promotion

    run_promotion(loaded, run, stream or [])


@command
def evaluate(
    context: typer.Context,
    site: SiteFile,
    truth: Annotated[Path, typer.Option(metavar="FILE", help="A table of stream, time, and optionally change, end.")],
    run: Annotated[Path | None, typer.Option(metavar="RUN", help="A run to judge, instead of detecting now.")] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For evaluation.json and the curve's picture.")
    ] = None,
    thresholds: Annotated[
        list[str] | None, typer.Option(metavar="B,B,...", help="The thresholds at which to replay the run.")
    ] = None,
) -> int:
    """Measure delay, false alarms and wrong streams against known changes."""

    loaded = _load(site, context)
    from scusum.cli.evaluate import run_evaluation

    return run_evaluation(loaded, truth, run, out, thresholds or ())


@command
def report(run: RunFolder) -> None:
    """Write a run's report.html again."""
    from scusum.cli.terminal import say
    from scusum.reporting.html.report import write_report

    say(f"Report: {write_report(run)}")


@command
def export(
    context: typer.Context,
    site: SiteFile,
    regime: Annotated[str, typer.Argument(metavar="REGIME", help="The regime to export.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.", show_default=False)],
) -> None:
    """Export a regime's score and Laplacian heads, which load without scusum."""
    from scusum.cli.terminal import say, warn

    loaded = _load(site, context)
    loaded.require_regime(regime)
    from scusum.training.checkpoints import load_current
    from scusum.training.export import export_regime

    for path, error in export_regime(load_current(loaded, regime, warn), out, warn).items():
        say(f"Wrote {path}" + ("" if error is None else f" (within {error:.0e} of the model)"))


@command
def dashboard(site: SiteFile) -> None:
    """Save a dashboard layout to the site's W&B project."""
    from scusum.cli.terminal import say
    from scusum.reporting.wandb.dashboard import save_dashboard
    from scusum.site.schema import load_site

    say(f"Dashboard: {save_dashboard(load_site(site))}")


def _crashed(error: BaseException | None) -> int:
    from scusum.cli.crash import report_crash

    # A thread may end itself with SystemExit.
    return report_crash(error) if isinstance(error, Exception) else 0


def main(*leading: str) -> None:
    """Run the command line, after any leading arguments."""
    let_waiting_threads_sleep()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.excepthook = lambda failure: _crashed(failure.exc_value)
    try:
        app([*leading, *sys.argv[1:]], prog_name="scusum")
    except Exception as error:
        sys.exit(_crashed(error))
    finally:
        # Collecting torch's objects on the way out would take most of a second.
        gc.freeze()
