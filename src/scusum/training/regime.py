"""Training one of a site's regimes into checkpoints/."""

import contextlib
from dataclasses import replace

from lightning.pytorch.utilities import rank_zero_only

from scusum.errors import ScusumError
from scusum.storage import exclusive, fingerprint
from scusum.training.checkpoints import model_folder, settings_fingerprint
from scusum.training.fit import Hooks, fit
from scusum.training.footage import RegimeFootage
from scusum.training.presets import load_recipe
from scusum.training.saved_model import TrainedRegime
from scusum.training.split import Split


def is_first_process() -> bool:
    """With several devices Lightning runs the command once for each; only the first writes files and prints."""
    return getattr(rank_zero_only, "rank", 0) == 0


def train_regime(footage: RegimeFootage, split: Split, hooks: Hooks) -> TrainedRegime:
    """Goes on from an interrupted run of the same footage and settings, if there is one."""
    site, name = footage.site, footage.name
    folder, recipe = model_folder(site, name), load_recipe(site.training, site.path.parent, footage.table)
    settings = settings_fingerprint(site, name, footage.table)
    checkpoint = folder / f"resume-{fingerprint(footage.fingerprint, settings, recipe.model_dump())}.ckpt"
    reference = None if footage.reference is footage else footage.reference.decode()[0]
    with exclusive(folder, "Wait for that training to end.") if is_first_process() else contextlib.nullcontext():
        try:
            hooks = replace(hooks, checkpoint=checkpoint)
            model = fit(split, footage.preprocessing, recipe, site.training, hooks, reference)
        except ScusumError as error:
            raise ScusumError(f"regime '{name}': {error}") from None
        card = replace(model.card, footage_fingerprint=footage.fingerprint, settings_fingerprint=settings)
        model = replace(model, card=card)
        if is_first_process():
            model.save(folder)
            for spent in folder.glob("*resume-*.ckpt"):
                spent.unlink()
    return model
