"""In long format, which labels are sensors of their own, and which are slips or other spellings.

The times tell. Another sensor is read beside the first, while a misspelt row takes the place of one of its own.
"""

import difflib
import itertools
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence

import numpy as np

from scusum.sources.tables.delimited import name_key

RARE_SHARE = 0.05


def _steps(times: Sequence[float]) -> np.ndarray:
    return np.diff(np.unique(times))


def _beside(usual: Sequence[float], others: Sequence[float]) -> bool:
    """Whether most of the others come where none of the usual readings is lacking."""
    if not len(steps := _steps(usual)):
        return bool(set(usual) & set(others))
    gaps = np.concatenate([[np.inf], steps, [np.inf]])[np.searchsorted(np.unique(usual), others)]
    return bool(np.mean((gaps <= 1.5 * np.quantile(steps, 0.25)) | np.isin(others, usual)) >= 0.5)


def has_only_slips(labels: Sequence[Hashable], times: Sequence[float], quantities: int) -> bool:
    """Whether a column holds one label throughout, but for a few odd cells."""
    usual = Counter(labels).most_common(1)[0][0]
    own = [time for label, time in zip(labels, times, strict=True) if label == usual]
    others = [time for label, time in zip(labels, times, strict=True) if label != usual]
    # Beside a lone column of values, a single row may be the only event of a door.
    if len(others) <= (quantities > 1):
        return True
    if len(others) > max(RARE_SHARE * len(labels), 1) or not len(steps := _steps(own)):
        return False
    regular = np.mean(np.abs(steps / np.median(steps) - 1) < 0.25) >= 0.8
    return bool(regular) and not _beside(own, others)


def kept_apart(labels: Sequence[str], times: Sequence[float]) -> set[str]:
    """Those that differ only in case or spacing and yet are different sensors, as t and T may be."""
    groups: dict[str, list[tuple[str, float]]] = defaultdict(list)
    for label, time in zip(labels, times, strict=True):
        groups[name_key(label)].append((unicodedata.normalize("NFC", label), time))
    apart = set()
    for readings in groups.values():
        usual, *others = (label for label, _ in Counter(label for label, _ in readings).most_common())
        # A table may hold all of one sensor's rows, and then all of the next one's.
        turns = [after < before for (a, before), (b, after) in itertools.pairwise(readings) if a != b]
        steps = [after < before for (a, before), (b, after) in itertools.pairwise(readings) if a == b]
        restarts = len(turns) == len(others) and all(turn != (2 * sum(steps) > len(steps)) for turn in turns)
        own = [time for label, time in readings if label == usual]
        for other in others:
            theirs = [time for label, time in readings if label == other]
            if len(theirs) > 1 and (restarts or _beside(own, theirs)):
                apart |= {usual, other}
    return apart


def is_slip(label: str, counts: Mapping[str, int]) -> bool:
    """Whether it comes once, and is a letter away from a label that comes often."""
    often = [each for each, count in counts.items() if count * RARE_SHARE >= 1] if counts[label] == 1 else []
    for near in difflib.get_close_matches(label, often, cutoff=0.7):
        added, dropped = Counter(label) - Counter(near), Counter(near) - Counter(label)
        if max(added.total(), dropped.total()) <= 1 and not any(map(str.isdigit, added + dropped)):
            return True
    return False
