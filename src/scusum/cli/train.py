"""scusum train"""

import sys
import time
from collections.abc import Sequence

from scusum.cli.status import UNREAD
from scusum.cli.terminal import Meter, output, say, show_notes, warn
from scusum.durations import describe_seconds
from scusum.errors import ScusumError
from scusum.planning.stream_plans import require_same_preprocessing
from scusum.reporting.wandb.run import announce_offline_runs
from scusum.reporting.wandb.training import TrainingRun
from scusum.site.schema import Site
from scusum.training.checkpoints import load_current, model_folder, needs_training
from scusum.training.fit import Hooks
from scusum.training.footage import RegimeFootage
from scusum.training.ranks import as_the_first_finds, is_first_process, together
from scusum.training.regime import normal_of, starting_model, train_regime
from scusum.training.split import count


def run_training(site: Site, regimes: Sequence[str]) -> int:
    output.quiet = not is_first_process(site.training)
    for name in regimes:
        site.require_regime(name)
    names = list(dict.fromkeys(regimes)) or [name for name in site.regimes if needs_training(site, name)]
    # A change starts from its normal regime's weights.
    names.sort(key=lambda name: normal_of(site, name) is not None)
    if not names:
        say("Every regime is trained and up to date.")
    # A wrong path or column shows now, not after the first regime has trained.
    footages = [RegimeFootage.find(site, name, _kept_columns(site, name, names)) for name in names]
    show_notes([text for footage in footages for text in footage.guesses])
    try:
        require_same_preprocessing(site, {name: site.preprocessing(name) for name in site.regimes})
    except ScusumError as error:
        warn(str(error))
    if names and site.training.nodes > 1:
        say(f"Training begins once all {site.training.nodes} nodes run this command. Only this one shows its progress.")
    with together():
        unread = [_train(footage) for footage in footages]
    announce_offline_runs(say)
    return UNREAD if any(unread) else 0


def run_training_within_command(site: Site, regimes: Sequence[str] = ()) -> int:
    """Lightning starts the command line again for each further device, and those processes are only to train."""
    arguments, sys.argv[1:] = sys.argv[1:], ["train", "--", str(site.path), *regimes]
    try:
        return run_training(site, regimes)
    finally:
        sys.argv[1:] = arguments


def _kept_columns(site: Site, name: str, training: Sequence[str]) -> tuple[str, ...] | None:
    """A change's table is read with the columns that its normal regime was trained on."""
    if (reference := site.reference(name)) in training or needs_training(site, reference):
        return None
    return load_current(site, reference).card.preprocessing.columns


def _train(footage: RegimeFootage) -> bool:
    """Whether some of the footage could not be read."""
    site, name, began = footage.site, footage.name, time.monotonic()
    with Meter(f"Decoding {name}") as meter:
        split, problems = footage.decode(meter.update)
    for problem in problems[:10]:
        warn(f"not read: {problem}")
    if len(problems) > 10:
        warn(f"and {len(problems) - 10} more stretches were not read")
    if footage.thinning > 1:
        say(f"Using 1/{footage.thinning} of {name}'s footage, spread evenly. Raise training.cache to use more.")
    normal = as_the_first_finds(lambda: starting_model(footage, warn))
    say(f"Training {name} on {count(split.training):,} observations, with {count(split.holdout):,} held out.")

    with Meter(f"Training {name}") as meter, TrainingRun(site, name, is_first_process(site.training), warn) as tracking:

        def progress(step: int, steps: int, loss: float | None) -> None:
            if meter.first is None and step > 1:
                say(f"Resuming from step {step - 1}.")
            meter.update(step, steps, "" if loss is None else f"(held-out loss {loss:.3f})")

        model = train_regime(footage, split, Hooks(progress, tracking.logger, tracking.callbacks()), normal)
        tracking.add_model(model_folder(site, name))
    took = describe_seconds(round(time.monotonic() - began))
    say(f"Trained {name} in {took}: held-out loss {model.card.held_out_loss:.3f}, in {model_folder(site, name)}")
    return bool(problems)
