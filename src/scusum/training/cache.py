"""Footage decoded once onto disk, and read back a few observations at a time."""

import hashlib
import math
from array import array
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np
from filelock import FileLock

from scusum.errors import ScusumError
from scusum.sources.observations import Notice
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording
from scusum.storage import fingerprint, read_document, replacing, write_bytes, write_document, writing

CACHE_VERSION = 2
_CHUNK, _CHUNKS, _SAMPLED_FILES = 1 << 16, 32, 256


def _file_digest(path: Path, whole: bool) -> str:
    digest, size = hashlib.sha256(), path.stat().st_size
    with path.open("rb") as file:
        if whole or size <= _CHUNK * _CHUNKS:
            return hashlib.file_digest(file, "sha256").hexdigest()
        for offset in np.linspace(0, size - _CHUNK, _CHUNKS).astype(np.int64):
            file.seek(offset)
            digest.update(file.read(_CHUNK))
    return digest.hexdigest()


def recording_fingerprint(recording: Recording) -> str:
    """By content, so that footage may be moved or copied. Large videos and image folders are sampled."""
    sampled = recording.paths[:: math.ceil(len(recording.paths) / _SAMPLED_FILES)]
    try:
        sizes = [path.stat().st_size for path in recording.paths]
        digests = [_file_digest(path, whole=recording.kind == "table") for path in sampled]
    except OSError as error:
        raise ScusumError(f"{error.filename}: cannot be read: {error.strerror}. Mend or remove it.") from None
    return fingerprint(sizes, digests, recording.start, recording.end, recording.rate)


@dataclass(frozen=True)
class Segment:
    """Consecutive observations in a cache file, sliced like an array. It holds no file open and no memory."""

    path: Path
    shape: tuple[int, ...]
    dtype: str
    start: int
    stop: int
    recording: str

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, span: slice) -> "Segment":
        start, stop, _ = span.indices(len(self))
        return replace(self, start=self.start + start, stop=self.start + max(start, stop))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        size = math.prod(self.shape)
        offset = self.start * size * np.dtype(self.dtype).itemsize
        return np.fromfile(self.path, self.dtype, len(self) * size, offset=offset).reshape(-1, *self.shape)

    def file_time(self, place: int) -> float:
        """Of one of these observations, in seconds of its recording."""
        return float(np.fromfile(self.path.with_suffix(".times"), float, 1, offset=8 * (self.start + place))[0])


@dataclass(frozen=True)
class _Entry:
    shape: tuple[int, ...]
    dtype: str
    count: int
    problems: list[str]


def _decode(recording: Recording, preprocessing: Preprocessing, path: Path, go_on: Callable[[], None]) -> _Entry:
    shape, dtype, times, problems = (1,), "uint8", array("d"), []
    with replacing(path) as temporary, temporary.open("wb") as file:
        for item in StreamReader(preprocessing).read(recording):
            go_on()
            if isinstance(item, Notice):
                problems.append(f"{item.file} at {item.file_time:g} s: {item.reason}")
            elif item.values is not None:
                file.write(item.values.tobytes())
                shape, dtype = item.values.shape, item.values.dtype.name
                times.append(item.file_time)
    write_bytes(path.with_suffix(".times"), times.tobytes())
    return _Entry(shape, dtype, len(times), problems)


def cached(
    recording: Recording, preprocessing: Preprocessing, folder: Path, go_on: Callable[[], None]
) -> tuple[Segment, list[str]]:
    """A recording's distinct observations, and what of it could not be read."""
    path = folder / fingerprint(CACHE_VERSION, recording_fingerprint(recording), asdict(preprocessing))
    index = path.with_suffix(".json")
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            try:
                entry = read_document(index, _Entry, CACHE_VERSION, "")
                whole = path.stat().st_size == entry.count * math.prod(entry.shape) * np.dtype(entry.dtype).itemsize
                whole &= path.with_suffix(".times").stat().st_size == 8 * entry.count
            except (ScusumError, OSError):
                whole = False
            if not whole:
                entry = _decode(recording, preprocessing, path, go_on)
                write_document(index, entry, CACHE_VERSION)
    return Segment(path, entry.shape, entry.dtype, 0, entry.count, str(recording.name)), entry.problems
