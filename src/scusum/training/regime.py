"""Training one of a site's regimes into checkpoints/."""

import contextlib
from collections.abc import Callable
from dataclasses import replace

from scusum.errors import ScusumError
from scusum.site.schema import Site
from scusum.storage import exclusive, fingerprint
from scusum.training.checkpoints import load_current, model_folder, settings_fingerprint
from scusum.training.fit import Hooks, fit
from scusum.training.footage import RegimeFootage
from scusum.training.presets import load_recipe
from scusum.training.ranks import is_first_process
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split


def normal_of(site: Site, regime: str) -> str | None:
    """The regime that this one is a change from. One that is itself some stream's normal has none."""
    if any(stream.normal == regime for stream in site.streams.values()):
        return None
    return next((stream.normal for stream in site.streams.values() if regime in stream.changes), None)


def starting_model(footage: RegimeFootage, note: Callable[[str], None]) -> TrainedRegime | None:
    """The normal regime's model, if this regime's training can start from it."""
    site, name = footage.site, footage.name
    if footage.table or (normal := normal_of(site, name)) is None:
        return None
    try:
        model = load_current(site, normal, lambda _: None)
    except ScusumError:
        note(
            f"'{name}' starts from nothing, since '{normal}' is not trained yet. With little footage, train that first."
        )
        return None
    recipe, architecture = load_recipe(site.training, site.path.parent, False), model.card.architecture
    alike = (architecture.widths, architecture.depth) == (recipe.widths, recipe.depth)
    return model if alike and model.card.preprocessing == footage.preprocessing else None


def train_regime(
    footage: RegimeFootage, split: Split, hooks: Hooks, normal: TrainedRegime | None = None
) -> TrainedRegime:
    """Goes on from an interrupted run of the same footage and settings, if there is one."""
    site, name = footage.site, footage.name
    folder, recipe = model_folder(site, name), load_recipe(site.training, site.path.parent, footage.table)
    settings = settings_fingerprint(site, name, footage.table)
    run = fingerprint(footage.fingerprint, settings, recipe.model_dump(), normal and normal.card.weights_sha256)
    checkpoint = folder / f"resume-{run}.ckpt"
    reference = None if footage.reference is footage else footage.reference.decode()[0]
    first = is_first_process(site.training)
    with exclusive(folder, "Wait for that training to end.") if first else contextlib.nullcontext():
        try:
            hooks = replace(hooks, checkpoint=checkpoint)
            model = fit(split, footage.preprocessing, recipe, site.training, hooks, reference, normal)
        except ScusumError as error:
            raise ScusumError(f"regime '{name}': {error}") from None
        card = replace(model.card, footage_fingerprint=footage.fingerprint, settings_fingerprint=settings)
        model = replace(model, card=card)
        if first:
            model.save(folder)
            for spent in folder.glob("*resume-*.ckpt"):
                spent.unlink()
    return model
