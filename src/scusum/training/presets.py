"""Training recipes: the shipped presets, or a file of the same form."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import Field, JsonValue, PrivateAttr, ValidationError, field_validator, model_serializer

from scusum.errors import ScusumError, suggest
from scusum.scores.returns import Returns
from scusum.site.schema import Count, Optimizer, Positive, Section, Training, explain
from scusum.site.yaml_file import read_yaml

if TYPE_CHECKING:
    from scusum.scores.network_code import NetworkCode

_PACKAGE = Path(__file__).parents[1]
# The wheel carries configs/ inside the package; a checkout has it at its root.
PRESETS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"
SHIPPED = ("full", "small")
MUON_WORTH = 4


class Network(Section):
    """A torch class of the user's. Reading this imports nothing."""

    name: str
    arguments: dict[str, JsonValue] = Field(default_factory=dict)
    returns: Returns = "correction"

    @classmethod
    def from_shorthand(cls, value: Any) -> Any:
        return {"name": value} if isinstance(value, str) else value

    @field_validator("name")
    @classmethod
    def _names_a_class(cls, name: str) -> str:
        place, _, attribute = name.rpartition(":")
        if not (place and attribute.isidentifier()):
            raise ValueError(f"should be FILE.py:Class or MODULE:Class, not '{name[:80]}'.")
        return name


class Recipe(Section):
    widths: tuple[Count, ...] = Field(min_length=1, max_length=6)
    depth: Count
    steps: Count
    batch_size: Count
    learning_rate: Positive
    sigma_range: tuple[Positive, Positive]
    average_decay: float = Field(ge=0, lt=1)
    validate_every: Count
    optimizer: Optimizer = "adamw"
    network: Network | None = None
    _folders: tuple[Path, ...] = PrivateAttr(())
    """Where the network's file may be."""

    @model_serializer(mode="wrap")
    def _without_what_is_not_named(self, dump: Any) -> Any:
        """So that a preset without these keys has the fingerprint that its models were saved with."""
        unsaid = ("network", None), ("optimizer", "adamw")
        return {key: value for key, value in dump(self).items() if (key, value) not in unsaid}

    def steps_worth(self, adamw_steps: int) -> int:
        """Those that teach about as much with this optimizer, and at most the recipe's own."""
        return min(adamw_steps // (MUON_WORTH if self.optimizer == "muon" else 1), self.steps)

    def network_code(self) -> "NetworkCode | None":
        # It needs torch, which checking a preset does not.
        from scusum.scores.network_code import NetworkCode

        return NetworkCode.named(self.network.name, self.network.arguments, self._folders) if self.network else None


class Preset(Section):
    frames: Recipe
    vectors: Recipe


def is_shipped(preset: str) -> bool:
    return preset in SHIPPED


def own_values(training: Training) -> dict[str, Any]:
    """Those that take the place of the preset's."""
    return training.model_dump(include=set(Recipe.model_fields), exclude_none=True)


def _network(recipe: Recipe, own: dict[str, Any]) -> Network:
    """Another class does not get the arguments of the preset's."""
    same = recipe.network and own.get("name") in (None, recipe.network.name)
    preset = recipe.model_dump()["network"] if same else {"arguments": {}}
    try:
        return Network.model_validate(preset | own | {"arguments": preset["arguments"] | own["arguments"]})
    except ValidationError as error:
        raise ScusumError(explain(Path("training.network"), error, {})) from None


def load_recipe(training: Training, folder: Path, table: bool) -> Recipe:
    path = PRESETS / f"{training.preset}.yaml" if is_shipped(training.preset) else folder / training.preset
    if not path.is_file():
        raise ScusumError(
            f"training.preset: '{training.preset}' is no preset or file. {suggest(training.preset, SHIPPED)}"
        )
    settings, lines = read_yaml(path, typed="arguments")
    try:
        preset = Preset.model_validate(settings)
    except ValidationError as error:
        raise ScusumError(explain(path, error, lines)) from None
    recipe = preset.vectors if table else preset.frames
    own = own_values(training)
    recipe = recipe.model_copy(update=own | ({"network": _network(recipe, own["network"])} if "network" in own else {}))
    if recipe.network:
        recipe._folders = path.parent, folder
    return recipe
