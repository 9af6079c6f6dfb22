"""Telling apart the cameras whose recordings share a folder, and giving each a name and a glob."""

import fnmatch
import itertools
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

from scusum.sources.discovery.series import ANY, DATE, Relation, Series, Tokens
from scusum.sources.named_dates import natural_words

CHECKED_FILES = 200
Camera = list[Series]
Relations = Mapping[tuple[Series, Series], Relation | None]


def _shared_words(series: Sequence[Series]) -> frozenset[str]:
    return frozenset.intersection(*(each.words for each in series))


def cameras_of(series: Sequence[Series], relations: Relations) -> list[Camera]:
    """Two series are one camera unless they record at once, or take turns with different views."""
    cameras = {each: [each] for each in series}

    def join(one: Series, other: Series) -> None:
        both = cameras[one] + cameras[other] if cameras[one] is not cameras[other] else []
        cameras.update(dict.fromkeys(both, both))

    if not (apart := [pair for pair, own in relations.items() if own == "together"]):
        for pair in (pair for pair, own in relations.items() if own in ("continues", "copy")):
            join(*pair)
        apart = [(a, b) for (a, b), own in relations.items() if own == "alternates" and cameras[a] is not cameras[b]]
    if not apart:
        return [list(series)]
    rivals: dict[Series, set[Series]] = {each: set() for each in series}
    for one, other in apart:
        rivals[one].add(other)
        rivals[other].add(one)
    # Which camera goes on in another folder or under another name is for the names to say.
    free = [(one, other) for one, other in relations if other not in rivals[one]]
    for one, other in sorted(free, key=lambda pair: len(pair[0].words ^ pair[1].words)):
        both = cameras[one] + cameras[other]
        against, words = set().union(*(rivals[each] for each in both)), _shared_words(both)
        if against.isdisjoint(both) and not any(words <= each.words for each in against):
            join(one, other)
    return list({id(each): each for each in cameras.values()}.values())


def _merged(spellings: Sequence[Tokens], between: str = ANY) -> Tokens:
    """What fits them all."""
    if len({len(each) for each in spellings}) == 1:
        return tuple(own[0] if len(set(own)) == 1 else ANY for own in zip(*spellings, strict=True))
    start, end = (
        [own[0] for own in itertools.takewhile(lambda own: len(set(own)) == 1, zip(*each, strict=False))]
        for each in (spellings, [each[::-1] for each in spellings])
    )
    return *start, between, *end[: min(map(len, spellings)) - len(start)][::-1]


def _glob(camera: Camera, modes: frozenset[str], exact: bool) -> list[str]:
    """Its parts. A letter that all the cameras have is a mode of recording, which later files need not share."""
    split = [[tuple(own) for slash, own in itertools.groupby(each.tokens, "/".__eq__) if not slash] for each in camera]

    def spelling(token: str) -> str:
        if token[0] == DATE:
            return "?" * len(token) if exact else ANY
        return ANY if token in modes else re.sub(r"[?\[]", r"[\g<0>]", token)

    def part(spellings: Sequence[Tokens]) -> str:
        text = "".join(map(spelling, _merged(spellings)))
        return re.sub(r"\*(?:\*)+" if exact else r"\*(?:[-_. ]*\*)+", ANY, text)

    if len({len(each) for each in split}) == 1:
        *folders, name = map(part, zip(*split, strict=True))
    else:
        outer, name = [tuple(part([own]) for own in each[:-1]) for each in split], part([each[-1] for each in split])
        folders = list(_merged(outer, "**"))
    return [*folders, name if name.endswith(ANY) else f"{name}.*"]


def _matcher(parts: Sequence[str]) -> re.Pattern[str]:
    """For paths whose slashes are line ends, which a wildcard does not pass."""
    own = (r"(?:.*\n)*" if each == "**" else rf"(?:{fnmatch.translate(each)[4:-3]})\n" for each in parts)
    return re.compile("".join(own))


def globs_of(cameras: Sequence[Camera], root: Path) -> dict[str, Path]:
    """By the words that tell them apart. There are none if no globs do."""
    modes = frozenset(each for each in _shared_words([*itertools.chain(*cameras)]) if re.fullmatch("[A-Z]", each))
    depth, samples = len(root.parts), []
    for number, camera in enumerate(cameras):
        for each in camera:
            paths = each.paths[:: -(-len(each.paths) * len(cameras) // (10 * CHECKED_FILES))]
            samples += [(number, "\n".join(path.parts[depth:]) + "\n") for path in paths]
    for exact, by_folder in ((False, True), (False, False), (True, False)):
        globs = [_glob(each, frozenset() if exact else modes, exact) for each in cameras]
        # Where the folders tell them apart, the files' names need not.
        globs = [each[:-1] for each in globs] if by_folder else globs
        matchers = [_matcher([*each, "**"] if by_folder else each) for each in globs]
        if all(
            bool(own.fullmatch(path)) == (n == number) for n, own in enumerate(matchers) for number, path in samples
        ):
            break
    else:
        return {}
    words = [re.findall(r"[^\W_]+(?:[-_ ]\d+)?", "/".join(each)) for each in globs]
    shared = set.intersection(*map(set, words))
    names = ["-".join(each for each in own if each not in shared) or "camera" for own in words]
    names = names if len(set(names)) == len(names) else [f"{name}-{n}" for n, name in enumerate(names, 1)]
    named = sorted(zip(names, globs, strict=True), key=lambda each: natural_words(each[0]))
    return {name: root.joinpath(*parts) for name, parts in named}
