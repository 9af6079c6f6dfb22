"""Training one of a site's regimes into checkpoints/."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from scusum.errors import ScusumError
from scusum.site.schema import Site
from scusum.storage import exclusive, fingerprint
from scusum.training.checkpoints import BUSY, load_current, settings_fingerprint, training_folder, trial_flags
from scusum.training.fit import Hooks, fit
from scusum.training.footage import RegimeFootage
from scusum.training.presets import Recipe, load_recipe
from scusum.training.ranks import is_first_process
from scusum.training.record import footage_of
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


@dataclass(frozen=True)
class RegimeTraining:
    """It goes on from an interrupted run of the same footage and settings, if there is one."""

    footage: RegimeFootage
    normal: TrainedRegime | None = None

    @cached_property
    def folder(self) -> Path:
        return training_folder(self.footage)

    @cached_property
    def recipe(self) -> Recipe:
        return load_recipe(self.footage.site.training, self.footage.site.path.parent, self.footage.table)

    @cached_property
    def settings(self) -> str:
        return settings_fingerprint(self.footage.site, self.footage.name, self.footage.table)

    @cached_property
    def checkpoint(self) -> Path:
        start = self.normal and self.normal.card.weights_sha256
        run = fingerprint(self.footage.fingerprint, self.settings, self.recipe.model_dump(), start)
        return self.folder / f"resume-{run}.ckpt"

    @cached_property
    def record(self) -> dict[str, Any]:
        """What only the site knows of how the model is trained. `fit` adds the rest."""
        footage, site, name = self.footage, self.footage.site, self.footage.name
        settings = site.input_of(name).model_copy(update={"columns": footage.preprocessing.columns})
        record = {"regime": name, **footage_of(site, name), "thinning": footage.thinning, "flags": trial_flags(site)}
        record["input"] = settings.model_dump(mode="json", exclude={"idle"})
        if footage.reference is not footage:
            record["standardised_by"] = {"regime": footage.reference.name, **footage_of(site, footage.reference.name)}
        if self.normal is not None:
            record["starts_from"] = {"regime": normal_of(site, name), "weights_sha256": self.normal.card.weights_sha256}
        return record

    def claimed(self, waiting: Callable[[], None] | None = None) -> contextlib.AbstractContextManager[None]:
        """To be held around `run`. Given `waiting`, it waits for another training in this folder."""
        first = is_first_process(self.footage.site.training)
        return exclusive(self.folder, BUSY, waiting) if first else contextlib.nullcontext()

    def run(self, split: Split, hooks: Hooks) -> TrainedRegime:
        footage, training = self.footage, self.footage.site.training
        reference = footage.reference.decode()[0] if footage.table and footage.reference is not footage else None
        try:
            hooks = replace(hooks, checkpoint=self.checkpoint)
            model = fit(split, footage.preprocessing, self.recipe, training, hooks, reference, self.normal)
        except ScusumError as error:
            raise ScusumError(f"regime '{footage.name}': {error}") from None
        card = replace(model.card, footage_fingerprint=footage.fingerprint, settings_fingerprint=self.settings)
        model = replace(model, card=replace(card, record=self.record | card.record))
        if is_first_process(training):
            model.save(self.folder)
            # Other checkpoints here are of a sibling's unfinished training.
            for spent in self.folder.glob(f"*{self.checkpoint.stem}.*"):
                spent.unlink()
        return model
