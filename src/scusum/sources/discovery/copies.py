"""Files that show what other files of the same moment show: overlays, thumbnails and second encodings."""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from scusum.dates import DAY
from scusum.sources.discovery.series import COMPARED_PAIRS, MOST_CHANNELS, NAME_SECONDS, Comparer, Series
from scusum.sources.named_dates import NamedDates

_NUMBERED = re.compile(r"(.*\d)(\D*)", re.DOTALL)
_SIZE = re.compile(r"\d+x\d+")


def dated_copies(one: Series, other: Series, comparer: Comparer) -> list[Path]:
    """Of two series that show the same, the lesser one's files whose time the other covers."""
    for lesser, main in ((one, other), (other, one)):
        if comparer.is_lesser(lesser.paths, main.paths, main.words < lesser.words, one.channels == other.channels):
            slack = NAME_SECONDS * (comparer.kind == "video")
            before = np.searchsorted(main.times, lesser.times + slack, "right") - 1
            room = max(comparer.length(main) - comparer.length(lesser), 0) + slack
            return list(itertools.compress(lesser.paths, (before >= 0) & (lesser.times - main.times[before] <= room)))
    return []


def numbered_copies(paths: Sequence[Path], comparer: Comparer) -> Iterator[Path]:
    """Without dates, two files are of one moment if their names are the same up to the end of their number."""
    endings: dict[str, dict[str, Path]] = defaultdict(dict)
    for path in paths:
        if match := _NUMBERED.fullmatch(str(path).removesuffix(path.suffix)):
            endings[match[2] + path.suffix][match[1]] = path
    commonest = sorted(endings, key=lambda each: -len(endings[each]))[:MOST_CHANNELS]
    for lesser, main in itertools.permutations(commonest, 2):
        ours, theirs = endings[lesser], endings[main]
        if shared := [number for number in ours if number in theirs]:
            sample = shared[:: -(-len(shared) // COMPARED_PAIRS)]
            alike = [seen for each in sample if (seen := comparer.alike(ours[each], theirs[each])) is not None]
            marked = lesser.rpartition(".")[0] != "" == main.rpartition(".")[0]
            if alike and all(alike) and comparer.is_lesser([*ours.values()], [*theirs.values()], marked):
                yield from (ours[number] for number in shared)


def unnumbered_stills(paths: Sequence[Path]) -> set[Path]:
    """Among numbered or dated ones they have no place: they are a recorder's latest or best picture."""
    loose = {path for path in paths if not re.search(r"\d", _SIZE.sub("", path.stem))}
    # The first of image.jpg, image (1).jpg and so on has its place.
    bases = {path.stem.rpartition("(")[0].strip() for path in paths} if loose else set()
    numbered = {path.parent for path in paths if path not in loose} if loose else set()
    loose = {path for path in loose if path.stem not in bases and path.parent in numbered}
    return loose if 2 * len(loose) < len(paths) else set()


def summaries(paths: Sequence[Path], named: NamedDates) -> set[Path]:
    """A video that is named by a day alone, beside the several of that day that have times, is its time-lapse."""
    days: dict[float, list[list[Path]]] = defaultdict(lambda: [[], []])
    for path in paths:
        if (own := named.of(path)) and (own.step <= 60 or own.spans[0][1] > path.as_posix().rfind("/")):
            days[own.date.seconds // DAY][own.step <= 60].append(path)
    return {whole[0] for whole, parts in days.values() if len(whole) == 1 and len(parts) > 1}
