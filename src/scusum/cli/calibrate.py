"""scusum calibrate"""

from scusum.cli.terminal import Meter, say, show_table, warn
from scusum.detection.calibration.fitting import Calibration
from scusum.planning.explanation import explain
from scusum.planning.setup import Setup
from scusum.reporting.wandb.detection import track_calibration
from scusum.reporting.wandb.run import announce_offline_runs
from scusum.site.schema import Site


def run_calibration(site: Site) -> None:
    fit_and_show(Setup.load(site, warn), afresh=True)
    announce_offline_runs(say)


def fit_and_show(setup: Setup, afresh: bool = False) -> Calibration:
    say("Calibrating on the held-out footage.")
    with Meter("Calibrating"):
        calibration = setup.calibrate(afresh=afresh)
    explanation = explain(setup.site, setup.ready(calibration).values(), calibration.threshold)
    say(f"Calibration ({explanation.method}), threshold {explanation.threshold:.2f}. {explanation.promise}")
    show_table(
        ("stream", "normal", "change", "σ", "separation", "λ", "expected delay", "held-out normal"),
        (each.cells() for each in explanation.expectations),
    )
    if explanation.trials:
        say("What 'unknown' caught, when these changes were made to held-out footage:")
        headings = "stream", "trial", "caught", "median delay", "slowest"
        show_table(headings, (each.cells() for each in explanation.trials))
    for warning in explanation.warnings:
        warn(warning)
    track_calibration(setup.site, calibration, warn)
    return calibration
