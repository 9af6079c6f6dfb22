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
from scusum.sources.discovery.earlier_releases import had_cameras, watched_order
from scusum.sources.discovery.examination import examine
from scusum.sources.discovery.file_kinds import head_of, kind_of
from scusum.sources.discovery.glimpses import own_date
from scusum.sources.discovery.order import SAMPLED_FILES, dates_of, first_step_back, in_order, overrule
from scusum.sources.discovery.overlaps import overlaps_of
from scusum.sources.discovery.selection import Selection, select
from scusum.sources.named_dates import NamedDates
from scusum.sources.recording import Footage, Kind, Recording

_SYSTEM_FOLDERS = {"@eaDir", "__MACOSX", "$RECYCLE.BIN", "System Volume Information", "lost+found"}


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


def _selection(footage: Footage) -> Selection:
    path = Path(footage.path)
    if path.is_file():
        playlist = head_of(path).startswith(b"#EXTM3U")
        return Selection("video" if playlist else kind_of(path) or "video", [path], NamedDates([path]))
    if not (found := select(files_of(footage))):
        raise ScusumError(f"{path}: holds no video, images or tables. Point to the folder that has the recordings.")
    return found


def _recordings(footage: Footage, selection: Selection, groups: Sequence[Sequence[Path]]) -> list[Recording]:
    if len(groups) > 1 and (footage.start or footage.end is not None):
        raise ScusumError(
            f"{footage.path}: start and end apply to one recording, and this names {len(groups)}. List each."
        )
    dates = dict(zip(selection.paths, dates_of(selection.paths, selection.dates, selection.kind), strict=True))
    return [recording_of(footage, selection.kind, group, [dates[each] for each in group]) for group in groups]


def _expand_as_before(footage: Footage, watched: bool, note: Callable[[str], None]) -> list[Recording]:
    selection = _selection(footage)
    alone = watched and not had_cameras(selection)
    paths = in_order(watched_order(selection) if alone else selection.paths, selection.dates, selection.kind, "name")
    stills = selection.kind == "images"
    groups = [list(own) for _, own in itertools.groupby(paths.paths, lambda each: each.parent if stills else each)]
    recordings = _recordings(footage, selection, groups)
    return _without_overlaps(Path(footage.path), recordings, note) if alone else recordings


def _expand(footage: Footage, watched: bool, note: Callable[[str], None]) -> list[Recording]:
    path, selection = Path(footage.path), _selection(footage)
    if footage.order:
        named = selection.dates.widened()
        lines = {by: in_order(selection.paths, named, selection.kind, by) for by in {footage.order, "date"}}
        selection = replace(selection, paths=lines[footage.order].paths, dates=named, times=lines["date"].rising)
    else:
        selection = examine(selection)
    cameras, paths = selection.cameras, selection.paths
    if cameras:
        paths = sorted(paths, key=lambda each: selection.camera_of.get(each, 0))
    # A folder's stills are one recording, which begins with the earliest of them.
    groups: dict[Path, list[Path]] = {}
    for each in paths:
        groups.setdefault(each.parent if selection.kind == "images" else each, []).append(each)
    recordings = _recordings(footage, selection, list(groups.values()))

    if text := selection.describe_left_out():
        note(f"{path}: {text}")
    if selection.dates.guessed:
        note(f"{path}: the dates in the names are taken to be {selection.dates.order}; name them year first to be sure")
    for text in selection.assumed:
        note(f"{path}: {text}")
    if cameras:
        note(
            f"{path}: seems to hold {len(cameras)} cameras ({some(list(cameras))}), which are read as one. "
            f"Give each its own, such as {next(iter(cameras.values()))}; `scusum init` does that. "
            f"If they are one, {overrule('date')}"
        )
    elif watched and (back := first_step_back([*itertools.chain(*groups.values())], selection.times)):
        remedy = "" if footage.order else f"; it plays by its names there, and {overrule('date')}"
        note(f"{path}: {back}{remedy}")
    return _without_overlaps(path, recordings, note) if watched and not cameras else recordings


def _step_back_between(entries: Sequence[Sequence[Recording]]) -> str | None:
    """Without dates in their names, only the first few are opened."""
    dates: dict[Path, Date] = {}
    for number, own in enumerate(entries):
        for recording, place in ((own[0], 0), (own[-1], -1))[number == 0 :]:
            path, date = recording.paths[place], recording.dates[place] if recording.dates else None
            opened = number < SAMPLED_FILES and recording.kind != "table"
            if date := date or (own_date(path, recording.kind) if opened else None):
                dates[path] = date
    joints = ((earlier[-1].paths[-1], later[0].paths[0]) for earlier, later in itertools.pairwise(entries))
    return next(filter(None, (first_step_back(each, dates) for each in joints)), None)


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
    entries: Iterable[Footage],
    note: Callable[[str], None] = lambda text: None,
    watched: bool = True,
    as_before: bool = False,
) -> list[Recording]:
    """In the order of the entries. `note` hears of what is left out. Footage to train on keeps its overlaps.

    `as_before` gives what releases up to 8f24c1d found.
    """
    found = [(_expand_as_before if as_before and not each.order else _expand)(each, watched, note) for each in entries]
    recordings = list(itertools.chain(*found))
    if watched and len(found) > 1 and (text := _step_back_between(found)):
        note(f"{recordings[0].name}: {text}, since entries play as they are listed")
    for recording in recordings:
        if (recording.kind == "table") != (recordings[0].kind == "table"):
            raise ScusumError(f"{recording.name}: tables and pictures cannot be mixed with {recordings[0].name}.")
    return recordings
