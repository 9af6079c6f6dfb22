"""Which files of a followed folder are still to be read. Looking lists names, and opens only what is new."""

import contextlib
import fnmatch
import os
import time
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from scusum.dates import HOUR
from scusum.errors import ScusumError
from scusum.sources.discovery.examination import leave_out_copies
from scusum.sources.discovery.file_kinds import IMAGE_ENDINGS, ending_of, kind_of
from scusum.sources.discovery.order import Timeline, dates_of, in_order
from scusum.sources.discovery.recordings import files_of, recording_of
from scusum.sources.discovery.repeated_hour import SLACK_SECONDS, LastHour, local_time, written_at
from scusum.sources.discovery.selection import COPIES, LIKELY_STILLS, Selection, select_known
from scusum.sources.live.rotation import after_rotations, is_rotation
from scusum.sources.named_dates import NamedDates
from scusum.sources.observations import Bookmark, Cursor
from scusum.sources.recording import Footage, Kind, Recording

# What recorders and copying tools end a name with until the file is whole.
_UNFINISHED = {".part", ".partial", ".filepart", ".tmp", ".temp", ".crdownload", ".inprogress"}
LOGS_KEPT = 64

Signature = tuple[int, int, int]
"""A file's inode, size and time of change. A rename keeps all three; a reused inode does not."""


def final_name(path: Path) -> Path:
    """001.ts for 001.ts.part. The final ending of 001.tmp cannot be known, so it stays."""
    stripped = path.with_suffix("") if path.suffix.lower() in _UNFINISHED else path
    return stripped if stripped.suffix[1:2].isalpha() else path


def became(earlier: Path, later: Path) -> bool:
    """Whether these are names of one recording."""
    earlier, later = final_name(earlier), final_name(later)
    return earlier == later or (earlier.suffix.lower() in _UNFINISHED and earlier == later.with_suffix(earlier.suffix))


def _signature(file: Path | os.stat_result) -> Signature | None:
    try:
        status = file.stat() if isinstance(file, Path) else file
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _holds(entry: Footage, path: Path) -> bool:
    patterns = entry.path, entry.path.replace("**/", "")
    matched = any(fnmatch.fnmatch(str(each), pattern) for each in (path, *path.parents) for pattern in patterns)
    return matched or path.is_relative_to(entry.path)


class Backlog:
    def __init__(self, entries: Sequence[Footage], tables: bool, cursor: Cursor) -> None:
        resume_at, self.cursor, self.by_name = Path(cursor.file) if cursor.file else None, cursor, cursor.by_name
        self.entries, self.tables, self.resume_at, self.began = entries, tables, resume_at, time.time_ns()
        self.resume_entry = next((n for n, each in enumerate(entries) if resume_at and _holds(each, resume_at)), 0)
        self.resume_found = False
        self.passed: set[Path] = set()
        self.read: dict[Signature | None, Path] = {}
        self.examined: dict[Path, tuple[Signature | None, Kind | None]] = {}
        # Each entry's files at the last look, by name, and the last few that were read of it.
        self.waiting: list[OrderedDict[Path, Kind | None]] = [OrderedDict() for _ in entries]
        self.latest: list[dict[Path, Kind | None]] = [{} for _ in entries]
        self.last_hour, self.named = [LastHour() for _ in entries], [NamedDates(()) for _ in entries]
        self.written: list[dict[Path, float]] = [{} for _ in entries]
        self.already_read: dict[Path, float] = {}
        """Of each file that was written again, the seconds at its start that are not new."""
        self.logs: dict[Path, Bookmark | None] = {}
        """The latest tables that were read as they grew, with their last lines. Their rotations hold nothing new."""

    def begin_log(self, path: Path) -> None:
        self.logs[path] = None
        if len(self.logs) > LOGS_KEPT:
            del self.logs[next(iter(self.logs))]

    def unread(self) -> list[Recording]:
        recordings = []
        for number, entry in enumerate(self.entries):
            self.waiting[number].clear()
            # The folder may be empty or away for a while; lasting silence is reported as offline.
            with contextlib.suppress(ScusumError, OSError):
                kinds = {path: self._kind(path) for path in self._new_files(number)}
                self.waiting[number].update(kinds)
                if found := self._footage(number):
                    dates = dates_of(list(map(final_name, found.paths)), found.dates, found.kind)
                    dated = ((path, date) for path, date in zip(found.paths, dates, strict=True) if path in kinds)
                    recordings += [recording_of(entry, found.kind, [path], [date]) for path, date in dated]
        return recordings

    def _footage(self, number: int) -> Selection | None:
        if (path := Path(self.entries[number].path)) in self.waiting[number]:
            return Selection(self.waiting[number][path] or "video", [path], NamedDates([path]))
        # The last files read keep thumbnails, copies and a time-lapse of the stills from being taken for the footage.
        latest = self.latest[number]
        kinds = latest | self.waiting[number]
        paths = {final_name(path): path for path in kinds}
        known = next(reversed(latest.values())) if len(latest) > LIKELY_STILLS or "video" in latest.values() else None
        if found := select_known({name: kinds[path] for name, path in paths.items()}, known):
            found.dates = found.dates.widened()
            found.paths = (line := self._in_order(number, found.paths, found.dates, found.kind, paths)).paths
            if found.kind != "table" and not (self.entries[number].order or self.by_name):
                leave_out_copies(found, line)
            found.paths = [paths[name] for name in found.paths]
            # Reading goes on in the file where it stood, whatever that is taken for now.
            resumed = [paths[name] for name in line.paths if self.resume_at and became(self.resume_at, name)]
            found.paths = list(dict.fromkeys(resumed + found.paths))
            # Their originals will not be among the latest for ever.
            for name in (name for what in COPIES for name in found.left_out.get(what, ())):
                if paths[name] not in resumed:
                    self._pass(paths[name])
        return found

    def _in_order(
        self, number: int, names: Sequence[Path], named: NamedDates, kind: Kind, files: Mapping[Path, Path]
    ) -> Timeline:
        by = "name" if self.by_name else self.entries[number].order
        return self._timeline(number, names, named, kind, by, files)

    def _timeline(
        self,
        number: int,
        names: Sequence[Path],
        named: NamedDates,
        kind: Kind,
        by: str | None,
        files: Mapping[Path, Path],
    ) -> Timeline:
        line = in_order(names, named, kind, by, self.written[number], lambda name: files.get(name, name))
        return replace(line, paths=after_rotations(line.paths)) if self.tables and not by else line

    def _new_files(self, number: int) -> list[Path]:
        fresh = [path for path in files_of(self.entries[number]) if path not in self.passed]
        self.passed.update(rotated := {path for path in fresh if any(is_rotation(path, log) for log in self.logs)})
        fresh = [path for path in fresh if path not in rotated]
        strict = NamedDates(map(final_name, [*fresh, *filter(None, [self.resume_at])]))
        named = self.named[number] = strict.widened()
        dated = {path: name for path in fresh if (name := local_time(final_name(path), named))}
        for path, seconds in (rewritten := self.last_hour[number].take_rewritten(list(dated.values()))).items():
            self.read_again(path, seconds)
        fresh += rewritten.keys() - set(fresh)
        written = {final_name(path): at for path, at in written_at([*dated, *rewritten]).items()}
        self.written[number] = self.last_hour[number].written() | written
        earlier = self._before_resume(number, fresh, strict) - self.already_read.keys()
        resumed = self.resume_at and local_time(self.resume_at, named)
        self.resume_found |= number == self.resume_entry and len(earlier) < len(fresh)
        names: dict[Path, Path] = {}
        for path in sorted(fresh, reverse=True):
            signature = _signature(path)
            # A share may be mounted at any time, so its old files are told by their age and not by when they appear.
            old = path in earlier and (not self.resume_found or not signature or signature[2] < self.began)
            former = self.read.get(signature) if signature and signature[0] else None
            if old or final_name(path) in self.passed or (former and _signature(former) != signature):
                self.passed.add(path)
                if old and resumed and (name := local_time(path, named)) and abs(name - resumed) <= HOUR:
                    self.last_hour[number].add(path, name)
                    self.last_hour[number].latest = self.last_hour[number].latest or resumed
            else:
                names[final_name(path)] = path
        return [names[name] for name in sorted(names, key=strict.key)]

    def _before_resume(self, number: int, fresh: Sequence[Path], strict: NamedDates) -> set[Path]:
        if self.resume_at is None or number != self.resume_entry or not fresh:
            return set(fresh) if self.resume_at and number < self.resume_entry else set()
        last, stills = final_name(self.resume_at), ending_of(final_name(self.resume_at)) in IMAGE_ENDINGS
        files = {final_name(path): path for path in fresh if not became(self.resume_at, path)}
        names = sorted([*files, last], key=strict.key)
        # Files are not opened to learn their kind here. What is plainly of another goes by its name.
        strays = {name for name in names if (ending_of(name) in IMAGE_ENDINGS) != stills}
        footage = [name for name in names if name not in strays]
        kind: Kind = "table" if self.tables else "images" if stills else "video"

        def ordered(by: str | None) -> Timeline:
            return self._timeline(number, footage, self.named[number], kind, by, files)

        def before(line: Timeline) -> list[Path]:
            own = line.paths[: line.paths.index(last)]
            if last in line.dates or line.dates.keys().isdisjoint(own) or not (stopped := written_at([last]).get(last)):
                return own
            # Its place among dated files was a guess, so those that were written since may stand before it.
            written, count = written_at(own), self.cursor.recording
            return [x for n, x in enumerate(own) if written.get(x, 0) <= stopped + SLACK_SECONDS * (n < count)]

        earlier = set(before(line := ordered(self.entries[number].order)))
        if self.by_name:
            earlier = self._read_by_name(set(before(ordered("name"))), earlier, line.paths)
        earlier |= strays.intersection(names[: names.index(last)])
        return {path for path in fresh if final_name(path) in earlier}

    def _read_by_name(self, by_name: set[Path], by_time: set[Path], in_time: Sequence[Path]) -> set[Path]:
        """An earlier release read what it found by name, and what came later as it came. Its count tells which."""
        if self.resume_found:
            return by_name & by_time
        count = self.cursor.recording
        self.by_name = by_name != by_time and abs(len(by_name) - count) <= abs(len(by_time) - count)
        # If there are more than it read, the latest came after it stopped.
        later = [name for name in reversed(in_time) if name in by_name and name not in by_time]
        unread = later[: max(len(by_name) - count, 0)]
        return by_name.difference(unread) if self.by_name else by_time

    def _kind(self, path: Path) -> Kind | None:
        signature = _signature(path)
        if path not in self.examined or self.examined[path][0] != signature:
            kind = kind_of(path, final_name(path))
            self.examined[path] = signature, kind if (kind == "table") == self.tables else None
        return self.examined[path][1]

    def renamed(self, earlier: Path, later: Path) -> bool:
        """Whether an unread file that is gone now has this other name."""
        before, after = (self.examined.get(path, (None, None))[0] for path in (earlier, later))
        return became(earlier, later) or (before is not None and before == after)

    def read_again(self, path: Path, seconds: float = 0.0) -> None:
        """The file has been written again, from these seconds on."""
        self.passed -= {path, final_name(path)}
        self.already_read[path] = seconds

    def finish(self, recording: Recording, seconds: float = 0.0, status: os.stat_result | None = None) -> None:
        """It has been read up to these seconds. `status` is of the open file, which may have been renamed meanwhile."""
        path = recording.paths[0]
        self.already_read.pop(path, None)
        self.read[_signature(status or path) or self.examined.get(path, (None, None))[0]] = path
        for number, waiting in enumerate(self.waiting):
            if _holds(self.entries[number], path):
                self.latest[number] = dict([*self.latest[number].items(), (path, recording.kind)][-LIKELY_STILLS - 1 :])
                if name := local_time(final_name(path), self.named[number]):
                    self.last_hour[number].add(final_name(path), name, seconds)
                    self.last_hour[number].latest = name
            if path in waiting:
                # Other kinds of file that sort before it are strays, and need no further look.
                while (first := next(iter(waiting))) != path and waiting[first] != recording.kind:
                    self._pass(first)
                    del waiting[first]
                del waiting[path]
        self._pass(path)
        self.passed.add(final_name(path))

    def _pass(self, path: Path) -> None:
        self.passed.add(path)
        self.examined.pop(path, None)
