"""Finding the recordings that an entry names, by their content and in natural order."""

import glob
import itertools
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from scusum.errors import ScusumError, suggest
from scusum.sources.recording import Footage, Kind, Recording
from scusum.sources.text import looks_like_text
from scusum.sources.video.decoding import holds_video

# Endings only decide for files whose content says nothing, such as empty or damaged ones.
_VIDEO_ENDINGS = {"mp4", "m4v", "mov", "mkv", "webm", "avi", "ts", "mts", "m2ts", "mpg", "mpeg", "flv", "wmv", "dav"}
_VIDEO_ENDINGS |= {"h264", "264", "h265", "265", "hevc", "mjpeg", "mjpg", "3gp", "asf"}
_IMAGE_ENDINGS = {"jpg", "jpeg", "png", "bmp", "tif", "tiff", "webp", "pgm", "ppm"}
_TABLE_ENDINGS = {"csv", "tsv", "dat", "npy", "tab"}
_OTHER_ENDINGS = {"m4a", "mp3", "wav", "aac", "db", "pdf", "lrv", "thm"}
_IMAGE_START = re.compile(
    rb"\xff\xd8\xff|\x89PNG|BM.{4}\0\0\0\0|II\*\0|MM\0\*|RIFF.{4}WEBP|P[56]\s|GIF8[79]a", re.DOTALL
)
_VIDEO_START = re.compile(rb".{4}ftyp(?!hei|mif|avif)|\x1a\x45\xdf\xa3|RIFF.{4}AVI |DHAV|YUV4MPEG2", re.DOTALL)
_THUMBNAIL = re.compile(r"(?i)^(thumb(nail)?s?|folder|cover|poster)\b|[._-]thumb(nail)?\.")
_SYSTEM_FOLDERS = {"@eaDir", "__MACOSX", "$RECYCLE.BIN", "System Volume Information", "lost+found"}


def natural_key(path: Path) -> tuple[object, ...]:
    """Sorts clip2 before clip10, and folder by folder."""

    def words(name: str) -> list[int | str]:
        return [int(word) if place % 2 else word for place, word in enumerate(re.split(r"(\d+)", name.casefold()))]

    return [words(part) for part in (*path.parent.parts, path.stem)], str(path)


def _ending(path: Path) -> str:
    return path.suffix[1:].lower()


def kind_of(path: Path, name: Path | None = None) -> Kind | None:
    """`name` is what a file that is still being written will be called."""
    ending = _ending(name or path)
    try:
        with path.open("rb") as file:
            head = file.read(2048)
    except OSError:
        head = b""
    if head.startswith(b"\x93NUMPY"):
        return "table"
    if ending in _OTHER_ENDINGS:
        return None
    if _IMAGE_START.match(head):
        # Raw MJPEG starts like one JPEG.
        return "video" if ending in _VIDEO_ENDINGS or head.startswith(b"GIF") else "images"
    if _VIDEO_START.match(head) or ending in _VIDEO_ENDINGS:
        return "video"
    if ending in _IMAGE_ENDINGS:
        return "images"
    if looks_like_text(head):
        return "table"
    return "video" if holds_video(path) else "table" if ending in _TABLE_ENDINGS else None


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


def select(paths: Iterable[Path]) -> tuple[Kind, list[Path]] | None:
    """The footage among a folder's files: its videos, or else its images, or else its tables."""
    return select_known({path: kind_of(path) for path in sorted(paths, key=natural_key)})


def select_known(kinds: Mapping[Path, Kind | None]) -> tuple[Kind, list[Path]] | None:
    """Like `select`, for files that are already examined and in order."""
    if videos := {_ending(path) for path, kind in kinds.items() if kind == "video"}:
        # What has a video's ending but not its content is a damaged video, not a stray.
        videos -= {"", "txt"} | _IMAGE_ENDINGS
        return "video", [path for path, kind in kinds.items() if kind == "video" or _ending(path) in videos]
    images = [path for path, kind in kinds.items() if kind == "images" and not _THUMBNAIL.search(path.name)]
    texts = [path for path, kind in kinds.items() if kind == "table"]
    tables = [path for path in texts if _ending(path) in _TABLE_ENDINGS]
    if len(images) > len(tables):
        return "images", images
    tables = tables or [path for path in texts if _ending(path) == "txt" and _has_numbers(path)]
    return ("table", tables) if tables else None


def _has_numbers(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            head = file.read(8192)
    except OSError:
        # It stays among the footage, to be reported as unread.
        return True
    return len(re.findall(rb"\d", head)) > len(re.findall(rb"[A-Za-z]", head))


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


def _expand(footage: Footage) -> list[Recording]:
    path = Path(footage.path)
    if path.is_file():
        found = kind_of(path) or "video", [path]
    elif not (found := select(files_of(footage))):  # type: ignore[assignment]
        raise ScusumError(f"{path}: holds no video, images or tables. Point to the folder that has the recordings.")
    kind, paths = found
    if kind == "images":
        groups = [tuple(group) for _, group in itertools.groupby(paths, key=lambda each: each.parent)]
    else:
        groups = [(each,) for each in paths]
    if len(groups) > 1 and (footage.start or footage.end is not None):
        raise ScusumError(f"{path}: start and end apply to one recording, and this names {len(groups)}. List each.")
    return [Recording(kind, group, footage.start, footage.end, footage.rate) for group in groups]


def discover(entries: Iterable[Footage]) -> list[Recording]:
    """The recordings in the order of the entries, and in natural order within each."""
    recordings = [recording for footage in entries for recording in _expand(footage)]
    for recording in recordings:
        if (recording.kind == "table") != (recordings[0].kind == "table"):
            raise ScusumError(f"{recording.name}: tables and pictures cannot be mixed with {recordings[0].name}.")
    return recordings
