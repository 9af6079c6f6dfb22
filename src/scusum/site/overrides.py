"""Settings from the command line, as in `--training.seed=1`, laid over those of a site file before it is validated."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, get_args, get_origin

from pydantic import BaseModel

from scusum.errors import ScusumError, suggest
from scusum.site.yaml_file import NOTHING, Location, read_value

COMMAND_LINE = 0
"""In place of a key's line in the file."""


@dataclass(frozen=True)
class Override:
    key: str
    text: str

    @property
    def flag(self) -> str:
        return f"--{self.key}={self.text}"

    @property
    def value(self) -> Any:
        """A W&B agent writes values as Python prints them, and its lists and mappings are YAML too."""
        if self.text.lstrip().startswith(("[", "{")):
            return read_value(self.text, f"--{self.key}")
        return None if self.text in NOTHING else self.text


def _members(annotation: Any) -> Iterator[Any]:
    yield annotation
    for each in get_args(annotation):
        yield from _members(each)


@dataclass(frozen=True)
class Layout:
    """What the schema expects at one place: a section, or a list or named set of them."""

    section: Any
    container: type | None
    spelled_as: Mapping[type, type[BaseModel]]
    """For a value that is written as a section and validated into something else."""

    def below(self, key: str | int) -> "Layout":
        if self.container:
            return Layout(self.section, None, self.spelled_as)
        members = list(_members(self.section.model_fields[key].annotation))
        classes = (self.spelled_as.get(each, each) for each in members if isinstance(each, type))
        section = next((each for each in classes if issubclass(each, BaseModel)), None)
        container = next((kind for each in members for kind in (dict, list) if get_origin(each) is kind), None)
        return Layout(section, container, self.spelled_as)

    def keys(self) -> Iterator[str]:
        for name in self.section.model_fields:
            below = self.below(name)
            yield name
            yield from (f"{name}.{each}" for each in (below.keys() if below.section and not below.container else ()))


def _refuse(location: Location, problem: str) -> ScusumError:
    return ScusumError(f"--{'.'.join(map(str, location))}: {problem}")


def _step(holder: Any, layout: Layout, parts: list[str], at: Location) -> tuple[str | int, list[str]]:
    """The key that these parts of a dotted name begin with, and the rest of them."""
    if layout.container is list:
        if parts[0].isdecimal() and int(parts[0]) <= len(holder):
            return int(parts[0]), parts[1:]
        if len(holder) > 1 or parts[0].isdecimal():
            raise _refuse((*at, *parts), f"needs the entry's number after '{at[-1]}', from 0 to {len(holder)}.")
        return 0, parts
    if layout.container is dict:
        # A regime's or a stream's name may hold dots.
        length = next((n for n in range(len(parts), 0, -1) if ".".join(parts[:n]) in holder), 1)
        return ".".join(parts[:length]), parts[length:]
    if (key := parts[0].replace("-", "_")) not in layout.section.model_fields:
        nested = [each for each in layout.keys() if each.endswith(f".{key}")]  # noqa: SIM118
        hint = f"Did you mean '{nested[0]}'?" if nested else suggest(key, layout.section.model_fields)
        raise _refuse((*at, *parts), f"'{parts[0]}' is not a key here. {hint}")
    return key, parts[1:]


def _laid_over(old: Any, layout: Layout, parts: list[str], new: Any, at: Location, changed: list[Location]) -> Any:
    """A section keeps the keys that are not given. Anything else is replaced."""
    if not parts and new is not None and layout.section and not layout.container:
        new = layout.section.from_shorthand(new)
    if not parts and not (isinstance(new, dict) and new and layout.section and layout.container is not list):
        if new == {} and isinstance(old, dict):
            return old
        changed.append(at)
        return new
    if not layout.section and layout.container is not dict:
        raise _refuse((*at, *parts), f"'{at[-1]}' has no keys. Give its whole value.")
    holder: Any
    if layout.container is list:
        holder = old if isinstance(old, list) else [] if old is None else [old]
    else:
        holder = old if layout.container or old is None else layout.section.from_shorthand(old)
        holder = holder if isinstance(holder, dict) else {}
    for path, value in [(parts, new)] if parts else [([key], each) for key, each in new.items()]:
        key, rest = _step(holder, layout, path, at)
        if key == len(holder):
            holder.append(None)
        before = holder[key] if layout.container is list else holder.get(key)
        holder[key] = _laid_over(before, layout.below(key), rest, value, (*at, key), changed)
        # No value takes an entry out, and gives a key its default.
        if holder[key] is None:
            del holder[key]
    return holder


def apply_overrides(
    settings: dict[str, Any], lines: dict[Location, int], overrides: Sequence[Override], layout: Layout
) -> tuple[Location, ...]:
    """Changes `settings` and `lines`, and gives the places that were set."""
    changed: list[Location] = []
    for each in overrides:
        _laid_over(settings, layout, unicodedata.normalize("NFC", each.key).split("."), each.value, (), changed)
    for place in changed:
        for inner in [each for each in lines if each[: len(place)] == place]:
            del lines[inner]
        for length in range(1, len(place) + 1):
            lines.setdefault(place[:length], COMMAND_LINE)
    return tuple(changed)
