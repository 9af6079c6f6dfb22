"""A site's models in checkpoints/: where they are, and whether they still match the site file."""

from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path

from scusum.errors import ScusumError, command_line
from scusum.site.schema import Site
from scusum.storage import NewerFormatError, file_name, fingerprint
from scusum.training.footage import RegimeFootage
from scusum.training.presets import is_shipped, load_recipe
from scusum.training.saved_model import CARD, TrainedRegime, load_regime


def model_folder(site: Site, regime: str) -> Path:
    return site.checkpoints / file_name(regime)


def settings_fingerprint(site: Site, regime: str, table: bool) -> str:
    """Of what the user chose. A shipped preset counts by name, so that retuning it leaves old models valid."""
    training = site.training
    preset = (
        training.preset if is_shipped(training.preset) else load_recipe(training, site.path.parent, table).model_dump()
    )
    return fingerprint(asdict(site.preprocessing(regime).applied(table)), preset, training.steps, training.seed)


def load_current(site: Site, regime: str, note: Callable[[str], None] | None = None) -> TrainedRegime:
    """The regime's model, unless it is missing, damaged or stale.

    Given `note`, a model whose footage is not on this machine is accepted, and that is noted.
    """
    folder = model_folder(site, regime)
    remedy = f"Run {command_line('train', site.path)}."
    if not (folder / CARD).exists():
        raise ScusumError(f"regime '{regime}' is not trained yet. {remedy}")
    model = load_regime(folder)
    if model.card.settings_fingerprint != settings_fingerprint(site, regime, model.card.architecture.kind == "mlp"):
        raise ScusumError(f"regime '{regime}' is stale: its input or training settings have changed. {remedy}")
    try:
        footage = RegimeFootage.find(site, regime).fingerprint
    except ScusumError as error:
        if note is None:
            raise
        note(f"Using the saved model without checking that it is up to date: {error}")
        return model
    if model.card.footage_fingerprint != footage:
        raise ScusumError(f"regime '{regime}' is stale: its footage has changed since it was trained. {remedy}")
    return model


def needs_training(site: Site, regime: str) -> bool:
    try:
        load_current(site, regime)
    except NewerFormatError:
        raise
    except ScusumError:
        return True
    return False
