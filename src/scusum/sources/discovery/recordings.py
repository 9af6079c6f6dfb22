"""Finding the recordings that an entry names, in the order in which they were made."""

import glob
import itertools
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from scusum.dates import Date
from scusum.durations import describe_seconds
from scusum.errors import ScusumError, some, suggest
from scusum.sources.discovery.cameras import cameras_in
from scusum.sources.discovery.file_kinds import head_of, kind_of
from scusum.sources.discovery.overlaps import overlaps_of
from scusum.sources.discovery.repeated_hour import in_time_order
from scusum.sources.discovery.selection import Selection, select
from scusum.sources.named_dates import NamedDates
from scusum.sources.recording import Footage, Kind, Recording

_SYSTEM_FOLDERS = {"@eaDir", "__MACOSX", "$RECYCLE.BIN", "System Volume Information", "lost+found"}
# Pictures are dated by their names if so many have a date, and no more than so many share one.
DATED_SHARE, MOST_AT_ONE_DATE = 0.9, 60


def files_under(folder: Path) -> Iterator[Path]:
    """The listing itself tells files from folders, which spares a share one request for each file."""
    seen, parents = set(), [folder]
    while parents:
        if (real := os.path.realpath(parent := parents.pop())) in seen:
            continue
        seen.add(real)
        try:
            with os.scandir(parent) as listing:
                entries = [entry for entry in listing if not entry.name.startswith(".")]
        except OSError as error:
            raise ScusumError(f"{parent}: cannot be listed: {error.strerror}. Check its permissions.") from None
        folders = []
        for entry in entries:
            path = parent / entry.name
            # A dead link stays, to be reported as unread; pipes and devices go.
            if entry.is_file(follow_symlinks=False) or os.path.isfile(path) or not os.path.exists(path):
                yield path
            elif path.is_dir() and entry.name not in _SYSTEM_FOLDERS:
                folders.append(path)
        parents += reversed(folders)


def _matches(path: Path) -> list[Path]:
    """A glob's files. The part of the path that exists is literal, so a folder may have [ in its name."""
    root = next(parent for parent in path.parents if parent.exists())
    found = [root / name for name in glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)]
    if not found:
        missing = path.relative_to(root).parts[0]
        names = sorted(each.name for each in root.iterdir() if each.name[0] != ".") if root.is_dir() else []
        raise ScusumError(
            f"{path}: no such file or folder. Paths are relative to the site file. "
            + (suggest(missing, names) if names else "")
        )
    return list({file for each in found for file in (files_under(each) if each.is_dir() else [each])})


def files_of(footage: Footage) -> Iterable[Path]:
    path = Path(footage.path)
    return [path] if path.is_file() else files_under(path) if path.is_dir() else _matches(path)


def recording_of(footage: Footage, kind: Kind, paths: Sequence[Path], dates: Sequence[Date | None]) -> Recording:
    dated = tuple(dates) if any(dates) else ()
    return Recording(kind, tuple(paths), footage.start, footage.end, footage.rate, footage.hints, dated)


def dates_of(paths: Sequence[Path], named: NamedDates, kind: Kind) -> list[Date | None]:
    """A day alone dates a daily picture, but neither a video nor the many pictures in that day's folder."""
    found = list(map(named.of, paths))
    timed = [own.date if own and own.step <= 60 else None for own in found]
    if kind != "images":
        return timed if kind == "video" else [None] * len(paths)
    if sum(map(bool, timed)) >= DATED_SHARE * len(paths) and len(paths) <= MOST_AT_ONE_DATE * (len(set(timed)) - 0.99):
        return timed
    days = [own and own.date for own in found]
    daily = len(set(days) - {None}) >= DATED_SHARE * len(paths) and len(paths) > 1
    return days if daily else timed if len(paths) == 1 else [None] * len(paths)


def _selection(footage: Footage) -> Selection:
    path = Path(footage.path)
    if path.is_file():
        playlist = head_of(path).startswith(b"#EXTM3U")
        return Selection("video" if playlist else kind_of(path) or "video", [path], NamedDates([path]))
    if not (found := select(files_of(footage))):
        raise ScusumError(f"{path}: holds no video, images or tables. Point to the folder that has the recordings.")
    return found


def _expand(footage: Footage, watched: bool, note: Callable[[str], None]) -> list[Recording]:
    path, selection = Path(footage.path), _selection(footage)
    kind, paths = selection.kind, selection.paths
    dates = dict(zip(paths, dates_of(paths, selection.dates, kind), strict=True))
    root = next(each for each in (path, *path.parents) if each.exists())
    cameras = cameras_in(selection, root) if len(paths) > 1 else {}
    if watched and kind == "video" and not cameras and all(dates.values()):
        # What stands before the date, such as an event's number or its cause, need not run with the time.
        paths = sorted(paths, key=lambda each: dates[each] or Date(0))
    paths = in_time_order(paths, selection.dates)
    if kind == "images":
        groups = [list(group) for _, group in itertools.groupby(paths, key=lambda each: each.parent)]
    else:
        groups = [[each] for each in paths]
    if len(groups) > 1 and (footage.start or footage.end is not None):
        raise ScusumError(f"{path}: start and end apply to one recording, and this names {len(groups)}. List each.")
    recordings = [recording_of(footage, kind, group, [dates[each] for each in group]) for group in groups]

    if text := selection.describe_left_out():
        note(f"{path}: {text}")
    if selection.dates.guessed:
        note(f"{path}: the dates in the names are taken to be {selection.dates.order}; name them year first to be sure")
    if cameras:
        note(
            f"{path}: seems to hold {len(cameras)} cameras ({some(list(cameras))}), which are read as one. "
            f"Give each its own, such as {next(iter(cameras.values()))}; `scusum init` does that"
        )
    return _without_overlaps(path, recordings, note) if watched and not cameras else recordings


def _without_overlaps(path: Path, recordings: list[Recording], note: Callable[[str], None]) -> list[Recording]:
    overlaps = overlaps_of(recordings)
    if not any(overlaps):
        return recordings
    whole, partial = overlaps.count(math.inf), [each for each in overlaps if 0 < each < math.inf]
    parts = [f"the first {describe_seconds(sum(partial))} in all of {len(partial):,} files"] * bool(partial)
    parts += [f"{whole:,} whole files"] * bool(whole)
    note(f"{path}: left out {' and '.join(parts)}, which earlier files hold too; list the files to read all of each")
    return [
        replace(each, start=round(own, 6)) for each, own in zip(recordings, overlaps, strict=True) if own < math.inf
    ]


def discover(
    entries: Iterable[Footage], note: Callable[[str], None] = lambda text: None, watched: bool = True
) -> list[Recording]:
    """In the order of the entries. `note` hears of what is left out. Footage to train on keeps its overlaps."""
    recordings = [recording for footage in entries for recording in _expand(footage, watched, note)]
    for recording in recordings:
        if (recording.kind == "table") != (recordings[0].kind == "table"):
            raise ScusumError(f"{recording.name}: tables and pictures cannot be mixed with {recordings[0].name}.")
    return recordings
