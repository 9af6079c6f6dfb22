"""The parts of a folder that each belong to one camera, machine or regime."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from scusum.errors import some
from scusum.sources.discovery.examination import examined
from scusum.sources.discovery.file_kinds import head_of
from scusum.sources.discovery.recordings import files_of, files_under
from scusum.sources.discovery.selection import COPIES, Selection
from scusum.sources.named_dates import natural_key, plain_name
from scusum.sources.recording import Footage
from scusum.sources.video.segments import is_segment

_OUR_FOLDERS = {"checkpoints", "wandb"}


@dataclass(frozen=True)
class Group:
    path: Path
    """A file, a folder or a glob."""
    selection: Selection


Groups = dict[str, Group]


def _group(path: Path) -> Group | None:
    return Group(path, found) if (found := examined(files_of(Footage(str(path))))) else None


def cameras_under(selection: Selection, folder: Path) -> dict[str, Path]:
    """Each one's name and glob. The folder may be only one day's of a recorder, and the globs stay within it."""
    return {name: folder.joinpath(*glob.parts[len(folder.parts) :]) for name, glob in selection.cameras.items()}


def _cameras_of(name: str, group: Group) -> Groups:
    cameras = cameras_under(group.selection, group.path) if group.path.is_dir() else {}
    return {camera: own for camera, pattern in cameras.items() if (own := _group(pattern))} or {name: group}


def _is_one_recorder(selection: Selection, folder: Path) -> bool:
    """Whether what lies directly in the folder differs by date, or is the pieces of one recording."""
    depth, patterns = len(folder.parts), selection.dates.patterns(selection.paths)
    loose = all(path.parent == folder for path in selection.paths)
    if loose and (selection.kind == "images" or is_segment(head_of(selection.paths[0]))):
        return True
    tops = {path.parts[depth] if len(path.parts) > depth + 1 else path.stem for path in selection.paths}
    counted = all(re.search(r"\d{3}", top) for top in tops) and len(tops) > 1
    if selection.times and counted and (loose or len({re.sub(r"\d", "", top) for top in tops}) == 1):
        # Files that all have one date were exported together.
        return len(set(selection.times.values())) > 1 or bool(selection.cameras)
    rotated = selection.kind == "table" and len({plain_name(path)[0] for path in selection.paths}) == 1
    if rotated or len(patterns) < len(selection.paths):
        return rotated and len(selection.paths) > 1
    tops = {pattern.split("/")[depth] for pattern in patterns.values()}
    alike = len(tops) == 1 or selection.kind != "table"
    return alike and all("*" in top for top in tops) and not (loose and len(selection.paths) == 1)


def groups_in(folder: Path, note: Callable[[str], None], name: str | None = None) -> Groups:
    """Each camera of a recorder; or else each subfolder with footage; or, without any, each recording."""
    children = sorted(folder.glob("[!.]*"), key=natural_key)
    folders = [path for path in children if path.is_dir() and path.name not in _OUR_FOLDERS]
    folders = [path for path in folders if not (path / "events.jsonl").exists()]
    loose = [path for path in children if path.is_file() and not re.search(r"\.check\.png$", path.name)]
    if not (whole := examined([*loose, *(path for each in folders for path in files_under(each))])):
        return {}
    if _is_one_recorder(whole, folder):
        return _cameras_of(name or folder.resolve().name, Group(folder, whole))

    copies = {path for what in COPIES for path in whole.left_out.get(what, ())}
    groups = {path.name: group for path in folders if (group := _group(path))}
    if passed := [each for each, group in groups.items() if copies.issuperset(group.selection.paths)]:
        note(f"{folder}: left out {some(passed)}, which seem to be masks, snapshots or copies")
    if groups := {each: group for each, group in groups.items() if each not in passed}:
        if strays := [path.name for path in whole.paths if path.parent == folder]:
            note(f"{folder}: left out {len(strays):,} recordings that are in no folder ({some(strays, 2)})")
        return groups if name is None else by_camera(groups)
    if text := whole.describe_left_out():
        note(f"{folder}: {text}")
    stems = [plain_name(path)[0].stem for path in whole.paths]
    names = stems if len(set(stems)) == len(stems) else [path.name for path in whole.paths]
    return {
        each: Group(path, Selection(whole.kind, [path], whole.dates))
        for each, path in zip(names, whole.paths, strict=True)
    }


def by_camera(groups: Groups) -> Groups:
    """Two recorders may each have a camera of one name."""
    split = {name: _cameras_of(name, group) for name, group in groups.items()}
    return {
        camera if camera == name or len(groups) == 1 else f"{name}-{camera}": own
        for name, cameras in split.items()
        for camera, own in cameras.items()
    }
