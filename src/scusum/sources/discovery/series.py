"""Files that are named alike but for their dates and counters, and how two such series stand to each other.

Names only say which files to compare. When they were recorded and what they show says what they are.
"""

import itertools
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Literal

import numpy as np

from scusum.dates import DAY, HOUR
from scusum.sources.discovery.glimpses import View, length_of, view_of
from scusum.sources.named_dates import NamedDates
from scusum.sources.recording import Kind

DATE, ANY = "\0", "*"
# Names count whole seconds, so each of two may be off by almost one.
NAME_SECONDS = 1.5
MOST_CHANNELS, MOST_SERIES = 16, 1000
COMPARED_PAIRS, MOST_VIEWS = 3, 200
# A checksum, a number, one capital of a short code such as NF, a word, or any other sign.
_TOKEN = re.compile(
    r"(?<![^\W_])(?=[a-fA-F]*\d)(?!\d+[A-F]?(?![^\W_]))[\da-fA-F]{6,}(?![^\W_])|\d+"
    r"|(?<![^\W\d_])[A-Z](?=[A-Z]?(?![^\W\d_]))|[^\W\d_]+|\0+|.",
    re.DOTALL,
)
_NAMES_A_NUMBER = re.compile(r"(?i)(?:[^\W\d_]{3}|(?:cam(?:era)?|ch(?:annel|n)?)[-_ ]?|(?<![^\W_])d|/)$")

Tokens = tuple[str, ...]
Relation = Literal["together", "copy", "continues", "alternates"]


@dataclass(eq=False)
class Series:
    tokens: Tokens
    """Of the path below the folder, with DATE for a date and ANY for a counter."""
    paths: list[Path]
    times: np.ndarray
    channels: Tokens = ()
    """Its numbers that a word or a folder of their own gives to a camera."""

    @cached_property
    def words(self) -> frozenset[str]:
        """With the number that goes on from one, so that cam10 has nothing of an hour 10."""
        pairs = itertools.pairwise(("", *self.tokens))
        return frozenset(
            before * (before.isalpha() and each.isdigit()) + each for before, each in pairs if each.isalnum()
        )

    @cached_property
    def step(self) -> float:
        return float(np.median(np.diff(self.times))) if len(self.times) > 1 else 0.0


@lru_cache(1 << 12)
def _tokens(text: str) -> tuple[Tokens, Tokens]:
    """With ANY for each number, and those numbers."""
    tokens = _TOKEN.findall(text)
    numbers = tuple(each for each in tokens if not each.isalpha() and each.isalnum())
    return tuple(ANY if each in numbers else each for each in tokens), numbers


def spelled(path: Path, named: NamedDates, root: int) -> tuple[Tokens, Tokens]:
    """The tokens and the numbers of a path, from this place in it on."""
    folder, slash, name = named.undated(path)[root:].rpartition("/")
    (outer, first), (inner, second) = _tokens(folder + slash), _tokens(name)
    return outer + inner, first + second


def _is_channel(values: Sequence[str], named: bool, at_once: bool) -> bool:
    """A counter moves on, where a camera's number comes back."""
    distinct, switches = len(set(values)), sum(itertools.starmap(str.__ne__, itertools.pairwise(values)))
    if named and max(map(len, values)) <= 3:
        return distinct <= MOST_CHANNELS or at_once or switches >= distinct
    taking_turns = switches >= max(distinct, (len(values) - 1) / 2) and distinct <= MOST_CHANNELS
    return distinct > 1 and (at_once or taking_turns)


def _split(
    tokens: Tokens, files: list[tuple[Path, Tokens]], at_once: bool, fields: Sequence[tuple[int, int]]
) -> Iterator[tuple[Tokens, list[Path], Tokens]]:
    """By each number that is a camera's. `fields` has the others' places among the numbers and among the tokens."""
    for count, (number, place) in enumerate(fields):
        before = "/" + "".join(tokens[:place])
        named = bool(_NAMES_A_NUMBER.search(before)) and (before[-1] != "/" or tokens[place + 1 : place + 2] == ("/",))
        if _is_channel([numbers[number] for _, numbers in files], named, at_once):
            groups = defaultdict(list)
            for file in files:
                groups[file[1][number]].append(file)
            for value, own in groups.items():
                filled = (*tokens[:place], value, *tokens[place + 1 :])
                for spelling, paths, channels in _split(filled, own, at_once, fields[count + 1 :]):
                    yield spelling, paths, (value,) * named + channels
            return
    yield tokens, [path for path, _ in files], ()


def series_of(times: Mapping[Path, float], named: NamedDates, root: int, kind: Kind) -> list[Series]:
    shapes = defaultdict(list)
    for path in sorted(times, key=times.__getitem__):
        tokens, numbers = spelled(path, named, root)
        shapes[tokens].append((path, numbers))
    found = []
    for tokens, files in shapes.items():
        places = enumerate(place for place, each in enumerate(tokens) if each == ANY)
        fields = sorted(places, key=lambda each: len({numbers[each[0]] for _, numbers in files}))
        # A folder for each hour is part of the date.
        fields = [
            (number, place)
            for number, place in fields
            if not all(numbers[number] == f"{times[path] % DAY // HOUR:02.0f}" for path, numbers in files)
        ]
        at_once = kind == "video" and times[files[-1][0]] - times[files[0][0]] <= NAME_SECONDS
        for own, paths, channels in _split(tokens, files, at_once, fields):
            found.append(Series(own, paths, np.array([times[path] for path in paths]), channels))
    return found


def _spread(places: np.ndarray) -> list[int]:
    return sorted({int(places[round(each)]) for each in np.linspace(0, len(places) - 1, COMPARED_PAIRS)})


class Comparer:
    """It looks at so many pictures and no more, after which times and names must do."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind
        self.views: dict[tuple[Path, float], View | None] = {}
        self.lengths: dict[Series, float] = {}

    def view(self, path: Path, seconds: float = 0.0) -> View | None:
        if (path, seconds) not in self.views and len(self.views) < MOST_VIEWS:
            self.views[path, seconds] = view_of(path, self.kind, seconds)
        return self.views.get((path, seconds))

    def length(self, series: Series) -> float:
        """Of its usual file."""
        if series not in self.lengths:
            places = _spread(np.arange(len(series.paths)))
            self.lengths[series] = float(np.median([length_of(series.paths[place], self.kind) for place in places]))
        return self.lengths[series]

    def alike(self, one: Path, other: Path, later: float = 0.0) -> bool | None:
        """Whether they show the same when `other` begins, so many seconds later. None if one shows nothing."""
        moments = {0.0, later} if later <= NAME_SECONDS else {later}
        theirs, ours = self.view(other), [view for each in moments if (view := self.view(one, each))]
        return any(map(theirs.is_like, ours)) if theirs and ours else None

    def relation(self, one: Series, other: Series) -> Relation | None:
        """None for two that merely follow each other, whatever they show."""
        if max(one.times[0], other.times[0]) > min(one.times[-1], other.times[-1]) + DAY:
            return None
        times, paths = np.concatenate([one.times, other.times]), one.paths + other.paths
        order = np.argsort(times, kind="stable")
        switches = np.flatnonzero(np.diff(order >= len(one.paths)))
        earlier, later = order[switches], order[switches + 1]
        steps, theirs = times[later] - times[earlier], earlier >= len(one.paths)
        # A recorder's next file may begin a little before the last one ends.
        shortest = min(self.length(one), self.length(other))
        lengths = np.where(theirs, self.length(other), self.length(one))
        close = np.flatnonzero(steps <= (lengths - shortest / 2).clip(min=0))
        pairs = [(paths[earlier[n]], paths[later[n]], float(steps[n])) for n in (_spread(close) if len(close) else ())]
        pairs = [each for each in pairs if not each[2] or each[2] <= length_of(each[0], self.kind) - shortest / 2]
        if pairs:
            alike = [seen for each in pairs if (seen := self.alike(*each)) is not None]
            return "copy" if alike and all(alike) else "together"
        paces = np.where(theirs, other.step, one.step)
        abutting = (np.abs(steps - lengths) <= lengths / 2) | (np.abs(steps - paces) <= paces / 20)
        if 2 * abutting.sum() >= len(steps):
            return "continues"
        if len(steps) < 2:
            return None
        views = [self.alike(paths[earlier[n]], paths[later[n]]) for n in _spread(np.arange(len(steps)))]
        return "continues" if True in views else "alternates" if False in views or len(steps) > 2 else None

    def is_lesser(self, one: Sequence[Path], other: Sequence[Path], marked: bool, rarer: bool = True) -> bool:
        """Of two that show the same, whether the first is made from the other.

        `marked` is whether its name is, and `rarer` whether it is enough that there are fewer of it.
        """
        ours, theirs = (
            max((view.pixels for n in _spread(np.arange(len(each))) if (view := self.view(each[n]))), default=0)
            for each in (one, other)
        )
        if ours != theirs:
            return 0 < ours < theirs
        return marked or (rarer and len(one) <= min(0.9 * len(other), len(other) - 2))
