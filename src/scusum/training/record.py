"""What model.json and W&B say about how a model was trained, in the site file's own words."""

from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from scusum.site.schema import Site, Training
from scusum.sources.recording import Footage
from scusum.storage import path_from
from scusum.training.presets import Recipe

# Detection reads records too, and would start three times slower with Lightning.
if TYPE_CHECKING:
    from lightning import Trainer


def record_of_fit(training: Training, recipe: Recipe, trainer: "Trainer") -> dict[str, Any]:
    """With the values that were used in place of the preset's name and of `auto`."""
    used = {"accelerator": trainer.strategy.root_device.type, "devices": trainer.num_devices}
    settings = training.model_dump(mode="json", exclude={"network"}) | recipe.model_dump(mode="json") | used
    return {
        "training": settings | {"precision": trainer.precision, "cache": _size(training.cache)},
        "versions": {name: version(name) for name in ("scusum", "torch", "lightning")},
    }


def _size(size: float) -> int | str:
    return "all" if size == float("inf") else int(size)


def footage_of(site: Site, regime: str) -> dict[str, list[dict[str, Any]]]:
    """The regime's entry in a site file that lies where this one does."""

    def entry(each: Footage) -> dict[str, Any]:
        given = {"start": each.start, "end": each.end, "rate": each.rate, "order": each.order}
        return {"path": path_from(site.path.parent, Path(each.path))} | {key: x for key, x in given.items() if x}

    own = site.regimes[regime]
    parts = {"footage": own.footage, "holdout": own.holdout}
    return {key: [*map(entry, entries)] for key, entries in parts.items() if entries}
