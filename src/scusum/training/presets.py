"""Training recipes: the shipped presets, or a file of the same form."""

from pathlib import Path

from pydantic import Field, ValidationError

from scusum.errors import ScusumError, suggest
from scusum.site.schema import Count, Positive, Section, Training, explain
from scusum.site.yaml_file import read_yaml

_PACKAGE = Path(__file__).parents[1]
# The wheel carries configs/ inside the package; a checkout has it at its root.
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


class Recipe(Section):
    widths: tuple[Count, ...] = Field(min_length=1, max_length=6)
    depth: Count
    steps: Count
    batch_size: Count
    learning_rate: Positive
    sigma_range: tuple[Positive, Positive]
    average_decay: float = Field(ge=0, lt=1)
    validate_every: Count


class Preset(Section):
    frames: Recipe
    vectors: Recipe


def is_shipped(preset: str) -> bool:
    return preset in (path.stem for path in PRESETS.glob("*.yaml"))


def load_recipe(training: Training, folder: Path, table: bool) -> Recipe:
    path = PRESETS / f"{training.preset}.yaml" if is_shipped(training.preset) else folder / training.preset
    if not path.is_file():
        names = sorted(each.stem for each in PRESETS.glob("*.yaml"))
        raise ScusumError(
            f"training.preset: '{training.preset}' is no preset or file. {suggest(training.preset, names)}"
        )
    settings, lines = read_yaml(path)
    try:
        preset = Preset.model_validate(settings)
    except ValidationError as error:
        raise ScusumError(explain(path, error, lines)) from None
    recipe = preset.vectors if table else preset.frames
    return recipe.model_copy(update={"steps": training.steps or recipe.steps})
