"""Footage decoded once onto disk, and read back a few observations at a time."""

import hashlib
import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np
from filelock import FileLock

from scusum.dates import Date
from scusum.errors import ScusumError
from scusum.sources.observations import Notice, Observation
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.reader import StreamReader
from scusum.sources.recording import Recording, Rows
from scusum.storage import fingerprint, read_document, replacing, write_document, writing

CACHE_VERSION, CACHE = 4, ".cache"
# Raised when more can be read. What earlier readers had problems with is then decoded again.
READERS = 1
# Long footage is sampled in blocks of this many observations, which keeps its bursts whole.
BLOCK = 500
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
    wild: tuple[tuple[int, float], ...] = ()
    """Columns, each with a value that is read as absent."""
    zeros: tuple[tuple[int, Date], ...] = field(default=(), repr=False)
    """From each of these observations on, the date at which its file time would read zero."""

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, span: slice) -> "Segment":
        start, stop, _ = span.indices(len(self))
        return replace(self, start=self.start + start, stop=self.start + max(start, stop))

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        size = math.prod(self.shape)
        offset = self.start * size * np.dtype(self.dtype).itemsize
        values = np.fromfile(self.path, self.dtype, len(self) * size, offset=offset).reshape(-1, *self.shape)
        for column, value in self.wild:
            values[values[:, column] == value, column] = np.nan
        return values

    def file_times(self) -> np.ndarray:
        """Of these observations, in seconds of their recording."""
        return np.fromfile(self.path.with_suffix(".times"), float, len(self), offset=8 * self.start)

    def dates(self) -> np.ndarray:
        """Of a table's rows, in seconds since 1970. They are NaN if it has none."""
        firsts, zeros = np.transpose([(0, np.nan), *((first, zero.seconds) for first, zero in self.zeros)])
        return np.asarray(self.file_times() + zeros[firsts.searchsorted(range(self.start, self.stop), "right") - 1])


@dataclass(frozen=True)
class Thinned:
    """A recording's distinct observations, of which one block in `thinning` is in the cache.

    It is measured and sliced as if all were there, so that the held-out part does not depend on the cache's size.
    """

    stored: Segment
    thinning: int
    phase: int
    start: int
    stop: int

    def __len__(self) -> int:
        return self.stop - self.start

    def __getitem__(self, span: slice) -> "Thinned":
        start, stop, _ = span.indices(len(self))
        return replace(self, start=self.start + start, stop=self.start + max(start, stop))

    def segments(self) -> list[Segment]:
        if self.thinning == 1:
            return [self.stored[self.start : self.stop]]
        starts = range(self.phase * BLOCK, self.stop, self.thinning * BLOCK)
        return [
            self.stored[place * BLOCK : (place + 1) * BLOCK][max(self.start - start, 0) : self.stop - start]
            for place, start in enumerate(starts)
        ]


@dataclass(frozen=True)
class _Entry:
    shape: tuple[int, ...]
    dtype: str
    count: int
    problems: list[str]
    left_out: int = 0
    readers: int = 0
    absent: dict[str, tuple[int, str]] = field(default_factory=dict)
    zeros: list[tuple[int, Date]] | None = None


def _decode(items: Iterable[Observation | Notice | Rows], path: Path, thinning: int, phase: int) -> _Entry:
    shape, dtype, problems, distinct, count = (1,), "uint8", [], 0, 0
    absent: dict[str, tuple[int, str]] = {}
    zeros: list[tuple[int, Date]] = []
    with (
        replacing(path) as new_values,
        replacing(path.with_suffix(".times")) as new_times,
        new_values.open("wb") as value_file,
        new_times.open("wb") as time_file,
    ):
        for item in items:
            if isinstance(item, Notice):
                problems.append(f"{item.file} at {item.file_time:g} s: {item.reason}")
            elif item.values is not None:
                many = isinstance(item, Rows)
                for name, cause in (item.absent or {}).items() if isinstance(item, Observation) else ():
                    rows, first = absent.get(name, (0, cause))
                    absent[name] = rows + 1, first
                times = item.times if isinstance(item, Rows) else np.array([item.file_time], float)
                values = item.values if many else item.values[None]
                kept = (distinct + np.arange(len(times))) // BLOCK % thinning == phase
                if item.zero and values.ndim == 2:
                    zero = item.zero.after(item.time - item.file_time if isinstance(item, Observation) else 0)
                    zeros += [(count, zero)] * (not zeros or abs(zero.seconds - zeros[-1][1].seconds) > 1e-3)
                value_file.write(values[kept].tobytes())
                time_file.write(times[kept].tobytes())
                shape, dtype = values.shape[1:], values.dtype.name
                distinct, count = distinct + len(times), count + int(kept.sum())
    return _Entry(shape, dtype, count, problems, distinct - count, READERS, absent, zeros)


def cached(
    recording: Recording, preprocessing: Preprocessing, folder: Path, go_on: Callable[[], None], thinning: int = 1
) -> tuple[Thinned, list[str], dict[str, tuple[int, str]]]:
    """A recording's distinct observations, what of it could not be read, and the rows that sensors lack, and why."""

    def items() -> Iterator[Observation | Notice | Rows]:
        for item in StreamReader(preprocessing).read_in_bulk(recording):
            go_on()
            yield item

    content = recording_fingerprint(recording)
    path = folder / fingerprint(CACHE_VERSION, content, preprocessing.described(), asdict(recording.hints), thinning)
    # So that files shorter than a block are thinned too.
    index, phase = path.with_suffix(".json"), int(content, 16) % thinning
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(path.with_suffix(".lock")):
            try:
                entry = read_document(index, _Entry, CACHE_VERSION, "")
                whole = path.stat().st_size == entry.count * math.prod(entry.shape) * np.dtype(entry.dtype).itemsize
                whole &= path.with_suffix(".times").stat().st_size == 8 * entry.count
                whole &= entry.readers >= READERS or not entry.problems
                whole &= entry.zeros is not None or recording.kind != "table"
            except (ScusumError, OSError):
                whole = False
            if not whole:
                entry = _decode(items(), path, thinning, phase)
                write_document(index, entry, CACHE_VERSION)
            path.touch()
    stored = Segment(path, entry.shape, entry.dtype, 0, entry.count, str(recording.name), zeros=(*(entry.zeros or ()),))
    return Thinned(stored, thinning, phase, 0, entry.count + entry.left_out), entry.problems, entry.absent


def prune(folder: Path, size: float, in_use: Collection[Path]) -> None:
    """Delete the recordings that were used longest ago, until the cache fits this many bytes."""
    files = {}
    for path in folder.glob("[!.]*"):
        with suppress(OSError):
            files[path] = path.stat()
    total = sum(status.st_size for status in files.values())
    for path in sorted((each for each in files if not each.suffix), key=lambda each: files[each].st_mtime):
        for each in map(path.with_suffix, (".json", "", ".times", ".lock")) if total > size else ():
            if path not in in_use and each in files:
                each.unlink(missing_ok=True)
                total -= files[each].st_size
