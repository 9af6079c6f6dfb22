"""Reading a site file's YAML: bounded in size, every scalar as text, and every key with its line."""

import re
import unicodedata
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from scusum.errors import ScusumError
from scusum.sources.tables.text import UNDECODABLE, open_text

MOST_BYTES = 8 << 20
MOST_NESTING = 16
MOST_VALUES = 1_000_000
NOTHING = ("", "~", "null", "None")

Location = tuple[str | int, ...]
_Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


def _typed(node: yaml.ScalarNode) -> Any:
    """As YAML has it, and Python too: YAML itself takes 1e-3 and None for text."""
    if node.tag.endswith((":bool", ":int", ":float")):
        with suppress(ValueError, LookupError):
            return yaml.constructor.SafeConstructor().construct_object(node)
    if not node.style and re.fullmatch(r"[-+]?\d+\.?\d*[eE][-+]?\d+", node.value):
        return float(node.value)
    return None if not node.style and node.value in NOTHING else node.value


def with_types(value: Any) -> Any:
    """What was read as text, as if it had been below a `typed` key."""
    if isinstance(value, dict):
        return {key: with_types(each) for key, each in value.items()}
    if isinstance(value, str):
        return _typed(yaml.ScalarNode(yaml.SafeLoader("").resolve(yaml.ScalarNode, value, (True, False)), value))
    return [*map(with_types, value)] if isinstance(value, list) else value


class _Converter:
    """YAML's own typing would turn a stream named 01 into 1, and one named no into False."""

    def __init__(self, path: Path, typed: str | None = None) -> None:
        self.path, self.typed = path, typed
        self.lines: dict[Location, int] = {}
        self.values = 0

    def refuse(self, node: yaml.Node, problem: str) -> ScusumError:
        return ScusumError(f"{self.path}, line {node.start_mark.line + 1}: {problem}")

    def convert(self, node: yaml.Node, location: Location, depth: int = 0) -> Any:
        self.values += 1
        if self.values > MOST_VALUES or depth > MOST_NESTING:
            raise self.refuse(node, f"aliases expand beyond {MOST_VALUES:,} values or {MOST_NESTING} levels.")
        self.lines.setdefault(location, node.start_mark.line + 1)
        if isinstance(node, yaml.ScalarNode):
            return None if node.tag.endswith(":null") else _typed(node) if self.typed in location else node.value
        if isinstance(node, yaml.SequenceNode):
            return [self.convert(each, (*location, place), depth + 1) for place, each in enumerate(node.value)]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise self.refuse(key, "a key must be plain text. Put it, or the value that holds it, in quotes.")
            if key.tag.endswith(":merge"):
                for base in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                    if not isinstance(base, yaml.MappingNode):
                        raise self.refuse(key, "<< merges only mappings.")
                    merged = self.convert(base, location, depth + 1) | merged
                continue
            name = unicodedata.normalize("NFC", key.value)
            if name in own:
                raise self.refuse(key, f"'{name}' appears twice. Remove or rename one.")
            self.lines[*location, name] = key.start_mark.line + 1
            own[name] = self.convert(value, (*location, name), depth + 1)
        return merged | own


def read_value(text: str, flag: str) -> Any:
    """A list or mapping that was typed on the command line."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(each) for key, each in value.items()}
        return [*map(plain, value)] if isinstance(value, list) else None if value in NOTHING else value

    try:
        root = yaml.compose(text, yaml.SafeLoader)
        return root and plain(_Converter(Path(flag)).convert(root, ()))
    except (yaml.YAMLError, RecursionError):
        raise ScusumError(
            f"{flag}: is not a list like [1, 2] or a mapping like {{key: 1}}. Check its brackets."
        ) from None


def read_yaml(path: Path, typed: str | None = None) -> tuple[Any, dict[Location, int]]:
    """Below a key called `typed`, which no schema describes, numbers and switches are not left as text."""
    try:
        if path.stat().st_size > MOST_BYTES:
            raise ScusumError(f"{path}: is larger than the {MOST_BYTES >> 20} MB that a site file may be.")
        with open_text(path) as file:
            text = file.read(MOST_BYTES).rstrip("\x1a").replace("\xa0", " ")
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. `scusum init` writes a site file.") from None
    for number, line in enumerate(text.splitlines(), 1):
        if UNDECODABLE in line.partition("#")[0]:
            raise ScusumError(f"{path}, line {number}: is not UTF-8 or UTF-16 text. Save the site file as UTF-8.")
    try:
        # Depth is checked on the flat event stream, before anything recurses.
        depth = 0
        for event in yaml.parse(text, _Loader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > MOST_NESTING:
                raise ScusumError(f"{path}: nests more than {MOST_NESTING} levels deep. Check its brackets.")
        root = yaml.compose(text, _Loader)
    except yaml.YAMLError as error:
        # PyYAML's own message quotes the line, which may hold a password.
        mark = getattr(error, "problem_mark", None)
        raise ScusumError(
            f"{path}{f', line {mark.line + 1}' if mark else ''}: is not valid YAML "
            f"({getattr(error, 'problem', 'it holds control characters')}). Indent with spaces, and put quotes "
            "around a value that holds any of {}[],:#* such as a URL with a ${VARIABLE}."
        ) from None
    if not isinstance(root, yaml.MappingNode):
        raise ScusumError(f"{path}: holds no settings. It needs false_alarm_every, regimes and streams.")
    converter = _Converter(path, typed)
    return converter.convert(root, ()), converter.lines
