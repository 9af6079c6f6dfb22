"""Atomic, versioned files, and the locks that keep two processes out of one folder."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import quote

from filelock import FileLock, Timeout
from pydantic import TypeAdapter, ValidationError
from pydantic_core import PydanticSerializationError, to_json

from scusum.errors import ScusumError

Document = TypeVar("Document")
_adapter: Callable[[type], TypeAdapter[Any]] = cache(TypeAdapter)


class WriteError(ScusumError):
    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(
            f"{path}: cannot be written: {cause}. Free some space or choose a folder that you can "
            "write to, then run the command again; what was saved before is intact."
        )
        self.path, self.cause = path, cause

    def __reduce__(self) -> tuple[type, tuple[Path, str]]:
        return WriteError, (self.path, self.cause)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn a full disk or a refused write into a message that names the file."""
    try:
        yield
    except OSError as error:
        raise WriteError(path, str(error.strerror or error)) from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that takes the place of `path` only once it is whole and on disk."""
    temporary = path.with_name(f".partial-{path.name}")
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield temporary
            with temporary.open("rb+") as file:
                os.fsync(file.fileno())
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)


def write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content)


def _as_json(fields: Any, indent: int | None) -> bytes:
    """In ASCII. pydantic's encoder is many times faster, but does not escape, and refuses undecodable file names."""
    with suppress(PydanticSerializationError):
        if (content := to_json(fields, indent=indent, inf_nan_mode="constants")).isascii():
            return content
    return json.dumps(fields, indent=indent).encode()


def write_document(path: Path, document: Any, version: int, indent: int | None = 1) -> None:
    """Save a dataclass as JSON under a format version."""
    fields = _adapter(type(document)).dump_python(document, mode="json")
    write_bytes(path, _as_json({"format_version": version, **fields}, indent) + b"\n")


def read_document(
    path: Path, kind: type[Document], version: int, remedy: str, upgrade: Callable[[Any, int], Any] | None = None
) -> Document:
    """Load what `write_document` saved. `upgrade` takes the fields and their version; a newer one is refused."""
    try:
        fields = json.loads(path.read_bytes())
        if (found := fields.pop("format_version")) > version:
            raise NewerFormatError(
                f"{path}: has format version {found}, and this scusum reads up to {version}. Upgrade scusum."
            )
        return _adapter(kind).validate_python(upgrade(fields, found) if upgrade else fields)
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. {remedy}") from None
    except (ValidationError, ValueError, KeyError, TypeError, AttributeError):
        raise ScusumError(f"{path}: is damaged: it is not the JSON that scusum wrote. {remedy}") from None


class NewerFormatError(ScusumError):
    """A file from a later release, which must not be replaced as if it were damaged."""


@contextmanager
def exclusive(folder: Path, remedy: str, waiting: Callable[[], None] | None = None) -> Iterator[None]:
    """Hold the folder for this process. The system frees the lock when a process is killed.

    If another holds it, that is an error; or `waiting` is called, and it is waited for.
    """
    lock = FileLock(folder / ".lock")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            if waiting is None:
                raise ScusumError(f"{folder}: is in use by another scusum process. {remedy}") from None
            waiting()
            lock.acquire()
    try:
        yield
    finally:
        lock.release()


def fingerprint(*parts: Any) -> str:
    """A short digest of JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:24]


def path_from(folder: Path, path: Path) -> str:
    """Relative, so that the two can move together, unless they are on different drives."""
    try:
        return Path(os.path.relpath(path.parent.resolve(), folder.resolve()), path.name).as_posix()
    except ValueError:
        return str(path)


def file_name(name: str) -> str:
    """A user's name as one harmless path component; distinct names stay distinct."""
    safe = quote(name, safe="").replace(".", "%2E")
    return safe if len(safe) <= 100 else f"{safe[:70]}-{fingerprint(name)}"
