"""Where a user's network comes from. Only a preset or a Python caller makes one of these, and never a stored model."""

import copy
import hashlib
import importlib
import inspect
import sys
import threading
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

import torch
from torch import nn

from scusum.errors import ScusumError, suggest

_IMPORTING = threading.RLock()
_NOT_THE_USERS = Path(__file__).parents[1], Path(torch.__file__).parent


def describe_failure(error: BaseException) -> str:
    """One line in place of a traceback: what was raised, and the last line of the user's code on the way to it."""
    frames = [
        each
        for each in traceback.extract_tb(error.__traceback__)
        if each.filename.endswith(".py") and not any(map(Path(each.filename).is_relative_to, _NOT_THE_USERS))
    ]
    where = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    text = str(error).strip().partition("\n")[0].rstrip(".")
    return f"{type(error).__name__}: {text[:300]}{where}"


@dataclass(frozen=True)
class _ClassInFile:
    """It carries the file's text, so that every process of a run has the same code, even on another machine."""

    path: Path
    text: bytes = field(repr=False)

    def module(self) -> ModuleType:
        # Two sites may each have a network.py.
        name = f"scusum_network_{hashlib.sha256(bytes(self.path) + self.text).hexdigest()[:16]}"
        with _IMPORTING:
            if name not in sys.modules:
                if str(self.path.parent) not in sys.path:
                    # For the files that it imports. Last, so that none of them hides an installed module.
                    sys.path.append(str(self.path.parent))
                sys.modules[name] = module = ModuleType(name)
                module.__file__ = str(self.path)
                try:
                    exec(compile(self.text, self.path, "exec", dont_inherit=True), vars(module))
                except BaseException:
                    del sys.modules[name]
                    raise
            return sys.modules[name]


@dataclass(frozen=True, eq=False)
class NetworkCode:
    name: str
    origin: _ClassInFile | str | Callable[..., Any]
    """A file, a module's name, or what a Python caller gave."""
    arguments: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def named(cls, name: str, arguments: Mapping[str, Any], folders: Sequence[Path]) -> "NetworkCode":
        """`FILE.py:Class` or `MODULE:Class`. A module is also looked for as a file in the folders."""
        place = name.rpartition(":")[0]
        file = place if place.endswith(".py") else f"{place.replace('.', '/')}.py"
        if path := next(filter(Path.is_file, (folder / file for folder in folders)), None):
            try:
                return cls(name, _ClassInFile(path.resolve(), path.read_bytes()), arguments)
            except OSError as error:
                raise ScusumError(f"{path}: cannot be read: {error.strerror}. Check its permissions.") from None
        if file == place:
            raise ScusumError(f"network '{name}': there is no {file}. Put it beside the preset or the site file.")
        return cls(name, place, arguments)

    @classmethod
    def given(cls, network: "Callable[..., nn.Module] | nn.Module | NetworkCode") -> "NetworkCode":
        if isinstance(network, NetworkCode):
            return network
        if not callable(network):
            raise ScusumError(f"network: is of type {type(network).__name__}. Give a torch module, or its class.")
        if isinstance(network, nn.Module):
            try:
                return cls(type(network).__name__, copy.deepcopy(network).cpu())
            except Exception as error:
                raise ScusumError(f"network: cannot be copied: {describe_failure(error)}. Give its class.") from None
        return cls(getattr(getattr(network, "func", network), "__name__", type(network).__name__), network)

    def __deepcopy__(self, memo: object) -> "NetworkCode":
        return self

    def _maker(self) -> Callable[..., Any]:
        if callable(self.origin):
            return self.origin
        try:
            module = importlib.import_module(self.origin) if isinstance(self.origin, str) else self.origin.module()
        except (Exception, SystemExit) as error:
            raise ScusumError(
                f"network '{self.name}': cannot be imported: {describe_failure(error)}. "
                "Correct that, or install what is missing on every machine that trains or detects."
            ) from None
        if not callable(maker := getattr(module, wanted := self.name.rpartition(":")[2], None)):
            own = [name for name, each in vars(module).items() if inspect.isclass(each) and issubclass(each, nn.Module)]
            remedy = suggest(wanted, own) if own else "Define it there."
            raise ScusumError(f"network '{self.name}': there is no class '{wanted}'. {remedy}")
        return maker

    def make(self, shape: tuple[int, ...]) -> nn.Module:
        """A new module for observations of this shape, channels first."""
        if isinstance(maker := self._maker(), nn.Module):
            return copy.deepcopy(maker)
        try:
            wanted = {"shape": shape} if "shape" in inspect.signature(maker).parameters else {}
            module = maker(**wanted | copy.deepcopy(dict(self.arguments)))
        except Exception as error:
            raise ScusumError(
                f"network '{self.name}': cannot be built: {describe_failure(error)}. Check its arguments."
            ) from None
        if not isinstance(module, nn.Module):
            raise ScusumError(f"network '{self.name}': is no torch module. Derive its class from torch.nn.Module.")
        return module
