"""scusum train"""

import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from scusum.cli.status import UNREAD
from scusum.cli.terminal import Meter, output, say, show_notes, warn
from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.machine import keep_freed_memory
from scusum.planning.stream_plans import require_same_preprocessing
from scusum.reporting.wandb.run import announce_offline_runs, is_assigned_a_run
from scusum.reporting.wandb.training import TrainingRun, track_trial
from scusum.runs.status import ProgressWriter
from scusum.site.schema import Site
from scusum.sources.preprocessing import Preprocessing
from scusum.training.checkpoints import current_folder, is_trial, load_current, model_folder, needs_training, put_back
from scusum.training.fit import Hooks
from scusum.training.footage import RegimeFootage
from scusum.training.ranks import as_the_first_finds, is_first_process, together
from scusum.training.regime import RegimeTraining, normal_of, starting_model
from scusum.training.replaced import card_bytes, replaced_models
from scusum.training.split import count


def run_training(site: Site, regimes: Sequence[str]) -> int:
    status = _train_all(site, regimes)
    announce_offline_runs(say)
    return status


def _train_all(site: Site, regimes: Sequence[str], run: Path | None = None) -> int:
    keep_freed_memory()
    first = is_first_process(site.training)
    output.quiet = not first
    for name in regimes:
        site.require_regime(name)
        if site.regimes[name].model is not None:
            raise ScusumError(f"regimes.{name}.model: names a finished model. Remove that key to train the regime.")
    if os.environ.get("WANDB_SWEEP_ID") and site.wandb is None:
        warn("the site has no wandb section, so this sweep learns nothing of its trial. Give --wandb.project=NAME.")
    names = list(dict.fromkeys(regimes)) or [name for name in site.regimes if needs_training(site, name)]
    # A change starts from its normal regime's weights.
    names.sort(key=lambda name: normal_of(site, name) is not None)
    if not names:
        say("Every regime is trained and up to date.")
    for name in site.regimes if first and not regimes else ():
        if name not in names and site.regimes[name].model is None:
            _use_stored(site, name)
    # A wrong path or column shows now, not after the first regime has trained.
    footages = [RegimeFootage.find(site, name, _kept_input(site, name, names)) for name in names]
    show_notes([text for footage in footages for text in footage.guesses])
    try:
        require_same_preprocessing(site, {name: site.preprocessing(name) for name in site.regimes})
    except ScusumError as error:
        warn(str(error))
    if names and site.training.nodes > 1:
        say(f"Training begins once all {site.training.nodes} nodes run this command. Only this one shows its progress.")
    with together():
        unread = [_train(footage, bool(regimes), run) for footage in footages]
    if first and is_assigned_a_run():
        track_trial(site, {name: current_folder(site, name) for name in regimes or site.regimes}, warn)
    return UNREAD if any(unread) else 0


def run_training_within_command(site: Site, regimes: Sequence[str] = (), run: Path | None = None) -> int:
    """Lightning starts the command line again for each further device, and those processes are only to train."""
    flags = [each.flag for each in site.overrides]
    arguments, sys.argv[1:] = sys.argv[1:], ["train", *flags, "--", str(site.path), *regimes]
    try:
        return _train_all(site, regimes, run)
    finally:
        sys.argv[1:] = arguments


def _kept_input(site: Site, name: str, training: Sequence[str]) -> Preprocessing | None:
    """A change is read with the columns, the meters or the scale that its normal regime was trained on."""
    if (reference := site.reference(name)) in training or needs_training(site, reference):
        return None
    return load_current(site, reference).card.preprocessing


def _say_kept(kept: Path | None) -> None:
    if kept:
        say(f"The model that was there is kept in {kept}, where a site with its settings and footage finds it.")


def _use_stored(site: Site, name: str) -> None:
    folder, home = current_folder(site, name), model_folder(site, name)
    if is_trial(site):
        say(f"The model of {name} is in {folder}")
    elif folder != home:
        kept = put_back(site, name)
        say(f"Copied the model of {name} from {folder} to {home}")
        _say_kept(kept)


def _train(footage: RegimeFootage, named: bool, shown_in: Path | None) -> bool:
    """Whether some of the footage could not be read. The page of the run that it is `shown_in` gets its progress."""
    site, name, began = footage.site, footage.name, time.monotonic()
    with Meter(f"Decoding {name}") as meter:
        split, problems = footage.decode(meter.update)
    show_notes([*split.notes])
    for problem in problems[:10]:
        warn(f"not read: {problem}")
    if len(problems) > 10:
        warn(f"and {len(problems) - 10} more stretches were not read")
    if footage.thinning > 1:
        say(f"Using 1/{footage.thinning} of {name}'s footage, spread evenly. Raise training.cache to use more.")
    training = RegimeTraining(footage, as_the_first_finds(lambda: starting_model(footage, warn)))

    def waiting() -> None:
        say(f"Waiting for another training in {training.folder}")

    # Trials that run side by side may have a regime in common.
    with training.claimed(waiting if site.overrides else None):
        alone = site.training.devices == site.training.nodes == 1
        if site.overrides and alone and not named and not needs_training(site, name):
            say(f"Another process has trained {name}, in {current_folder(site, name)}")
            return bool(problems)
        say(f"Training {name} on {count(split.training):,} observations, with {count(split.holdout):,} held out.")
        before = card_bytes(training.folder)
        shown = shown_in and ProgressWriter(
            shown_in, [own for own, each in site.streams.items() if each.normal == name]
        )
        with Meter(f"Training {name}") as meter, TrainingRun(training, is_first_process(site.training), warn) as run:

            def progress(step: int, steps: int, loss: float | None) -> None:
                if meter.first is None and step > 1:
                    say(f"Resuming from step {step - 1}.")
                if shown:
                    shown.show_training(step, steps, loss)
                meter.update(step, steps, "" if loss is None else f"(held-out loss {loss:.3f})")

            model = training.run(split, Hooks(progress, run.logger, run.callbacks()))
            run.add_model(training.folder)
    took = describe_seconds(round(time.monotonic() - began))
    say(f"Trained {name} in {took}: held-out loss {model.card.held_out_loss:.3f}, in {training.folder}")
    _say_kept(next((each for each in replaced_models(training.folder) if before and card_bytes(each) == before), None))
    return bool(problems)
