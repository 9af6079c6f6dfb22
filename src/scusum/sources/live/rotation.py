"""Finding the place in a log again, after the log has been rotated, compressed or written anew."""

import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from scusum.errors import ScusumError
from scusum.sources.discovery.repeated_hour import written_at
from scusum.sources.named_dates import NamedDates, plain_name
from scusum.sources.observations import Bookmark
from scusum.sources.tables.lines import text_batches


def bookmark(line: int, record: str) -> Bookmark:
    return Bookmark(line, zlib.crc32(record.strip().encode()))


def last_bookmark(path: Path) -> Bookmark | None:
    found = None
    with suppress(ScusumError):
        for numbers, records in text_batches(path):
            found = bookmark(numbers[-1], records[-1]) if records else found
    return found


def line_of(mark: Bookmark, path: Path, anywhere: bool) -> int | None:
    """Where this file has the marked record. Only a dated one is sure to be the same `anywhere` else than it was."""
    found = None
    with suppress(ScusumError):
        for numbers, records in text_batches(path):
            if not anywhere and numbers and numbers[0] > mark.line:
                break
            for line, record in zip(numbers, records, strict=True):
                if (anywhere or line == mark.line) and bookmark(line, record).checksum == mark.checksum:
                    if line == mark.line:
                        return line
                    found = line
    return found


def is_rotation(other: Path, log: Path) -> bool:
    """As log.csv.1, log.csv.gz, log.csv-20260301 and log.2026-03-01.csv are of log.csv."""
    if other == log or other.parent != log.parent or not other.name.startswith(log.stem):
        return False
    if plain_name(other)[0] == log:
        return True
    added = plain_name(other)[0].name.removeprefix(log.stem).replace(log.suffix, "", 1)
    if any(map(str.isalpha, added.replace("T", ""))):
        return False
    dated = (Path(f"{name}{log.suffix}") for name in (added, log.stem))
    return [NamedDates([each]).of(each) is not None for each in dated] == [True, False]


def after_rotations(paths: Sequence[Path]) -> list[Path]:
    """By name, log.csv would come before log-2026-03-01.csv."""
    ordered = list(paths)
    for place in reversed(range(len(ordered))):
        end = place + 1
        while end < len(ordered) and is_rotation(ordered[end], ordered[place]):
            end += 1
        ordered.insert(end - 1, ordered.pop(place))
    return ordered


def rotations_from(mark: Bookmark, log: Path) -> list[Path]:
    """The rotation that has the marked record, and then those that were made after it."""
    with suppress(OSError):
        written = written_at(each for each in log.parent.iterdir() if is_rotation(each, log))
        rotations = sorted(written, key=lambda each: (written[each], -plain_name(each)[1], each.name))
        for place in reversed(range(len(rotations))):
            if line_of(mark, rotations[place], anywhere=False):
                return rotations[place:]
    return []
