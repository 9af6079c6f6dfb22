"""A site's models in checkpoints/: where they are, and which of them matches the site.

A model is known by the fingerprints of its settings and footage, wherever it lies: in REGIME/, among those that were
replaced there, or in REGIME.trials/.
"""

import shlex
from collections.abc import Callable, Iterator
from dataclasses import fields, replace
from functools import cache, partial
from pathlib import Path

from scusum.errors import ScusumError, some
from scusum.site.schema import Site
from scusum.storage import NewerFormatError, exclusive, file_name, fingerprint
from scusum.training.footage import RegimeFootage
from scusum.training.presets import is_shipped, load_recipe, own_values
from scusum.training.record import footage_of
from scusum.training.replaced import CARD, copy_model, keep_model, replaced_models
from scusum.training.saved_model import ModelCard, TrainedRegime, load_regime, read_card

# These say where a training runs. The model is the same site's wherever that is.
_MACHINE = {("training", key) for key in ("accelerator", "devices", "nodes", "cache")}
_MACHINE |= {("input", key) for key in ("idle", "hardware_decoding")}
BUSY = "Wait for that training to end."


def _shapes_a_model(key: tuple[str | int, ...]) -> bool:
    return key[0] in ("training", "input", "regimes") and key[:2] not in _MACHINE


def is_trial(site: Site) -> bool:
    """Whether the command line asks for other models than the site file does."""
    return any(map(_shapes_a_model, site.overridden))


def trial_flags(site: Site) -> list[str]:
    return [each.flag for each in site.overrides if _shapes_a_model(tuple(each.key.replace("-", "_").split(".")))]


def model_folder(site: Site, regime: str) -> Path:
    return site.checkpoints / file_name(regime)


def _trials(site: Site, regime: str) -> Path:
    return site.checkpoints / f"{file_name(regime)}.trials"


def settings_fingerprint(site: Site, regime: str, table: bool) -> str:
    """Of what the user chose. A shipped preset counts by name, so that retuning it leaves old models valid."""
    training = site.training
    preset = (
        training.preset if is_shipped(training.preset) else load_recipe(training, site.path.parent, table).model_dump()
    )
    own = {key: value for key, value in own_values(training).items() if key != "steps"}
    # In a site file it has never made a model stale, but a sweep over it must train anew.
    if ("training", "precision") in site.overridden and training.precision != "auto":
        own["precision"] = training.precision
    parts = site.preprocessing(regime).applied(table).described(), preset, training.steps, training.seed
    return fingerprint(*parts, own) if own else fingerprint(*parts)


def training_folder(footage: RegimeFootage) -> Path:
    """Where this training works and saves. Trials can so run side by side, and leave the site's own models alone."""
    site, name = footage.site, footage.name
    if not is_trial(site):
        return model_folder(site, name)
    return _trials(site, name) / fingerprint(settings_fingerprint(site, name, footage.table), footage.fingerprint)[:12]


def _stored(site: Site, regime: str) -> Iterator[tuple[Path, ScusumError | ModelCard]]:
    """Beginning with where this site's training would save, so that training again always takes effect."""
    home, trials = model_folder(site, regime), sorted(_trials(site, regime).glob("*"))
    usual = [home, *replaced_models(home)]
    for folder in [*trials, *usual] if is_trial(site) else [*usual, *trials]:
        if (folder / CARD).exists():
            try:
                yield folder, read_card(folder)
            except ScusumError as error:
                yield folder, error


def has_model(site: Site, regime: str) -> bool:
    """Whether or not it is current."""
    return site.regimes[regime].model is not None or any(_stored(site, regime))


def _refusal(site: Site, regime: str, cause: str) -> ScusumError:
    stored = dict(_stored(site, regime))
    if isinstance(own := stored.get(model_folder(site, regime)), ScusumError) and not is_trial(site):
        return own
    state = f"is stale: {cause}" if own and not is_trial(site) else "is not trained yet"
    state += " with these settings" * (is_trial(site) and bool(stored))
    cards = (each for each in stored.values() if isinstance(each, ModelCard))
    trials = dict.fromkeys(shlex.join(map(str, flags)) for each in cards if (flags := each.record.get("flags")))
    others = f" Or give the settings of a trial that is: {some([f'`{each}`' for each in trials], 4)}." * bool(trials)
    return ScusumError(f"regime '{regime}' {state}. Run {site.command('train')}.{others}")


def current_folder(site: Site, regime: str, note: Callable[[str], None] | None = None) -> Path:
    """Given `note`, a model whose footage is not on this machine is accepted, and that is noted."""
    if (given := site.regimes[regime].model) is not None:
        return site.path.parent / Path(given).expanduser()
    wanted = cache(partial(settings_fingerprint, site, regime))
    alike = {
        folder: card
        for folder, card in _stored(site, regime)
        if isinstance(card, ModelCard) and card.settings_fingerprint == wanted(card.architecture.kind == "mlp")
    }
    if not alike:
        raise _refusal(site, regime, "its input or training settings have changed")
    try:
        footage = RegimeFootage.find(site, regime)
        fingerprints = {card.footage_fingerprint for card in alike.values()}
        known = footage.fingerprint if footage.fingerprint in fingerprints else footage.earlier_fingerprint
    except ScusumError as error:
        if note is None:
            raise
        note(f"Using the saved model without checking that it is up to date: {error}")
        # Only the footage's name can tell siblings apart now.
        named = footage_of(site, regime)["footage"]
        return min(alike, key=lambda folder: alike[folder].record.get("footage", named) != named)
    if found := next((folder for folder, card in alike.items() if card.footage_fingerprint == known), None):
        return found
    raise _refusal(site, regime, "its footage has changed since it was trained")


def load_from(site: Site, folder: Path) -> TrainedRegime:
    """With the network that the site's preset names, if the model is not of ours."""
    architecture = read_card(folder).architecture
    if architecture.network is None:
        return load_regime(folder)
    return load_regime(folder, load_recipe(site.training, site.path.parent, architecture.kind == "mlp").network_code())


def _require_fitting(site: Site, regime: str, model: TrainedRegime) -> None:
    """A model that the site names outright was trained elsewhere, so no fingerprint vouches for it."""
    own, table = model.card.preprocessing, model.card.architecture.kind == "mlp"
    wanted, reference = site.preprocessing(regime).applied(table), site.reference(regime)
    wanted = replace(wanted, columns=wanted.columns or own.columns, scale=own.scale, meter_step=own.meter_step)
    wanted = replace(wanted, meters=own.meters if wanted.meters is None else wanted.meters or None)
    for key in (each.name for each in fields(own) if getattr(own, each.name) != getattr(wanted, each.name)):
        raise ScusumError(
            f"regimes.{regime}.model: was trained with input.{key} {getattr(own, key)}, and this site has "
            f"{getattr(wanted, key)}. Give the site the model's input settings."
        )
    if table and reference != regime:
        ours, theirs = model.network, load_current(site, reference, lambda _: None).network
        if any(getattr(ours, key).tolist() != getattr(theirs, key, ours.mean).tolist() for key in ("origin", "unit")):
            raise ScusumError(
                f"regimes '{reference}' and '{regime}': their models standardise the columns differently, so their "
                f"scores cannot be compared. Remove `model`, and run {site.command('train')}."
            )


def load_current(site: Site, regime: str, note: Callable[[str], None] | None = None) -> TrainedRegime:
    """The regime's model, unless it is missing, damaged or stale. `note` is that of `current_folder`."""
    folder, given = current_folder(site, regime, note), site.regimes[regime].model is not None
    if given and not (folder / CARD).exists():
        raise ScusumError(f"regimes.{regime}.model: {folder} holds no {CARD}. Give the folder that training printed.")
    model = load_from(site, folder)
    if given or site.regimes[site.reference(regime)].model is not None:
        _require_fitting(site, regime, model)
    return model


def needs_training(site: Site, regime: str) -> bool:
    try:
        load_current(site, regime)
    except ScusumError as error:
        if isinstance(error, NewerFormatError) or site.regimes[regime].model is not None:
            raise
        return True
    return False


def put_back(site: Site, regime: str) -> Path | None:
    """Make REGIME/ hold this site's model again. Gives where the one that was there is kept."""
    source, home = current_folder(site, regime), model_folder(site, regime)
    with exclusive(home, BUSY):
        kept = keep_model(home)
        copy_model(source, home)
    return kept
