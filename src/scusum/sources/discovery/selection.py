"""Which of a folder's files are its footage by their kinds and names, and why the others are not."""

import bisect
import itertools
import os
import re
import statistics
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from scusum.dates import Date
from scusum.errors import some
from scusum.sources.discovery.file_kinds import IMAGE_ENDINGS, TABLE_ENDINGS, ending_of, head_of, kind_of
from scusum.sources.discovery.probe import estimate_all
from scusum.sources.named_dates import NamedDates
from scusum.sources.recording import Kind, Recording

# With this many stills for each video they may be the footage, and with that many they are.
LIKELY_STILLS, CERTAIN_STILLS = 5, 200
# A camera's two streams begin their files within this many seconds.
TWIN_SECONDS = 15.0
_THUMBNAIL = re.compile(r"(?i)^(thumb(nail)?s?|folder|cover|poster)\b|[._-]thumb(nail)?\.")
_LATEST = re.compile(r"(?i)last(snap)?|latest|current|snapshot|logo|mask")
_DERIVED = (
    r"gt|ground[-_ ]?truth|masks?|labels?|labell?ed|annotat(?:ed|ions?)|overlays?|debug|pred(?:ictions?)?|tracked"
    r"|detect(?:ed|ions?)|bbox(?:es)?|boxes|seg|heatmaps?|thumb(?:nail)?s?|snap(?:shot)?s?|previews?"
)
_DERIVED_MARK = re.compile(rf"(?i)[-_. ]({_DERIVED})(?![^\W_])|^({_DERIVED})[-_. ]")
_SUB = re.compile(r"(?i)(?<![a-z])(?:recs(?=\d)|sub(?:stream)?|low(?:res)?|lq|ld|sd|proxy)(?![a-z])")
_QUALITY = re.compile(rf"{_SUB.pattern}|(?<![a-z])(?:recm(?=\d)|main(?:stream)?|high(?:res)?|hq|hd)(?![a-z])|[\W_]")
COPIES = ("masks, snapshots or annotated copies", "copies in lower quality", "time-lapses of a day")
_PLURALS = {"video": "videos", "images": "images", "table": "text files or tables", None: "other files"}


@dataclass
class Selection:
    kind: Kind
    paths: list[Path]
    """In the order in which they are read."""
    dates: NamedDates
    left_out: dict[str, list[Path]] = field(default_factory=dict)
    """By what they were taken for."""
    times: dict[Path, Date] = field(default_factory=dict)
    """This and what follows is known once it is examined. Of files that only their content dates, a sample."""
    cameras: dict[str, Path] = field(default_factory=dict)
    """Each one's name and glob, if there are several."""
    camera_of: dict[Path, int] = field(default_factory=dict)
    assumed: list[str] = field(default_factory=list)

    def leave_out(self, reason: str, paths: Collection[Path]) -> None:
        if 0 < len(paths) < len(self.paths):
            self.left_out[reason] = self.left_out.get(reason, []) + [path for path in self.paths if path in paths]
            self.paths = [path for path in self.paths if path not in paths]

    def describe_left_out(self) -> str:
        counts = (
            f"{len(own):,} of its {what} ({some([each.name for each in own], 2)})"
            for what, own in self.left_out.items()
        )
        return f"left out {'; '.join(counts)}" if self.left_out else ""


def select(paths: Iterable[Path]) -> Selection | None:
    return select_known({path: kind_of(path) for path in paths})


def select_known(kinds: Mapping[Path, Kind | None], kind: Kind | None = None) -> Selection | None:
    """Of files that are already examined. `kind` is the footage's, if that is known."""
    if (found := _of_one_kind(kinds, kind)) is None:
        return None
    dates, taken = NamedDates(found[1]), set(found[1])
    selection = Selection(found[0], sorted(taken, key=dates.key), dates)
    for path in sorted(kinds.keys() - taken):
        selection.left_out.setdefault(_PLURALS[kinds[path]], []).append(path)
    if selection.kind != "table":
        selection.leave_out(COPIES[0], _derived(selection))
        selection.leave_out(COPIES[1], _sub_streams(selection.paths, dates))
    return selection


def _of_one_kind(kinds: Mapping[Path, Kind | None], known: Kind | None) -> tuple[Kind, list[Path]] | None:
    # What has a video's ending but not its content is a damaged video, not a stray. An init file is neither.
    endings = {ending_of(path) for path, kind in kinds.items() if kind == "video"} - {"", "txt"} - IMAGE_ENDINGS
    videos = [path for path, kind in kinds.items() if kind == "video" or (kind and ending_of(path) in endings)]
    images = [path for path, kind in kinds.items() if kind == "images" and not _THUMBNAIL.search(path.name)]
    if known == "images":
        return ("images", images) if images else None
    if videos and (known == "video" or not _stills_prevail(len(images), videos)):
        return "video", videos
    texts = [path for path, kind in kinds.items() if kind == "table"]
    tables = [path for path in texts if ending_of(path) in TABLE_ENDINGS and not path.name.startswith("~$")]
    if videos or len(images) > len(tables):
        return "images", images
    tables = tables or [path for path in texts if ending_of(path) in ("txt", "log") and _has_numbers(path)]
    return ("table", tables) if tables else None


def _stills_prevail(stills: int, videos: Sequence[Path]) -> bool:
    """Snapshots are few beside the seconds of their videos. A time-lapse is short beside its stills."""
    if not LIKELY_STILLS <= stills / len(videos) < CERTAIN_STILLS:
        return stills / len(videos) >= CERTAIN_STILLS
    return stills >= estimate_all([Recording("video", (path,)) for path in videos], None, {}).seconds


def _has_numbers(path: Path) -> bool:
    # One that cannot be read stays among the footage, to be reported.
    head = head_of(path, 8192)
    return len(re.findall(rb"\d", head)) > len(re.findall(rb"[A-Za-z]", head)) or not os.access(path, os.R_OK)


def common_folder(paths: Collection[Path]) -> Path:
    return Path(os.path.commonpath([min(paths, key=str).parent, max(paths, key=str).parent]))


def _derived(selection: Selection) -> set[Path]:
    """Files and folders that are named as something made from another one beside them."""
    paths = selection.paths
    depth = len(common_folder(paths).parts)
    names = {path: (*path.parts[depth:-1], path.stem) for path in paths}
    present = {own[: length + 1] for own in names.values() for length in range(len(own))}

    def is_derived(own: tuple[str, ...], last: bool) -> bool:
        if not last and re.fullmatch(rf"(?i){_DERIVED}", own[-1]):
            return True
        # Motion writes the moving pixels of 01.jpg to 01m.jpg.
        original = re.sub(r"(?<=\d)m$", "", own[-1]) if last else own[-1]
        original = _DERIVED_MARK.sub("", original, count=1)
        stray = last and selection.kind == "images" and bool(_LATEST.fullmatch(own[-1]))
        return stray or (original != own[-1] and (*own[:-1], original) in present)

    whole = set(names.values())
    derived = {own for own in present if is_derived(own, own in whole)}
    return {path for path, own in names.items() if any(own[: n + 1] in derived for n in range(len(own)))}


def _sub_streams(paths: Sequence[Path], dates: NamedDates) -> set[Path]:
    """Those whose time a main recording covers."""
    root = len(str(folder)) if (folder := common_folder(paths)).parts else 0
    if not (subs := {path for path in paths if _SUB.search(str(path)[root:])}):
        return set()
    patterns, mains = dates.patterns(paths), defaultdict(list)

    def place(path: Path) -> tuple[str, float]:
        own = dates.of(path)
        if own and own.step <= 60:
            return _QUALITY.sub("", patterns[path]), own.date.seconds
        return _QUALITY.sub("", str(path.with_suffix(""))), 0.0

    for camera, start in sorted(place(path) for path in paths if path not in subs):
        mains[camera].append(start)
    usual = {
        camera: statistics.median([later - earlier for earlier, later in itertools.pairwise(starts)] or [0])
        for camera, starts in mains.items()
    }

    def is_covered(camera: str, start: float) -> bool:
        before = bisect.bisect_right(mains[camera], start + TWIN_SECONDS)
        return before > 0 and start - mains[camera][before - 1] <= max(TWIN_SECONDS, usual[camera] - TWIN_SECONDS)

    return {path for path in subs if is_covered(*place(path))}
