"""The dates that recorders put in the names of files and folders, and what is left of a name without them."""

import copy
import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from scusum.dates import DAY, EPOCH_SECONDS, MONTH_NAME, Date, Order, day_start, read_stamp

# Year, month, day, hour, camera and file. A date further up is rather that of a backup.
DATED_PARTS = 6
_YEAR = r"(?:19[89]|20\d)\d"
_DAY_FORMS = (
    rf"(?P<year>{_YEAR})(?P<month>[01]\d)/?(?P<day>[0-3]\d)(?=(?:\d\d){{0,3}}(?!\d)|\d{{9}}(?!\d))",
    rf"(?P<year>{_YEAR})[-_. /Y](?P<month>[01]?\d)[-_. /M](?P<day>[0-3]?\d)(?:D(?=\d))?(?!\d(?!\d?H))",
    rf"(?P<text>[0-3]?\d[-_. ][0-3]?\d[-_. ]{_YEAR})(?!\d)",
    rf"(?P<text>[0-3]?\d[-_. ]?(?:{MONTH_NAME})[-_. ]?{_YEAR})(?!\d)",
    rf"(?<![a-z])(?P<text>(?:{MONTH_NAME})[-_. ]?[0-3]?\d[-_., ]+{_YEAR})(?!\d)",
    rf"(?P<text>{_YEAR}[-_. /](?:{MONTH_NAME})[-_. /][0-3]?\d)(?!\d)",
)
_DAYS = [re.compile(rf"(?<!\d){form}", re.IGNORECASE) for form in _DAY_FORMS]
_ANY_YEAR = re.compile(_YEAR)
_CLOCK = (
    r"(?:(?P<hour>[0-2]?\d)[-_.:h ](?P<minute>\d\d)(?:[-_.:m ](?P<second>\d\d)(?:s|\.(?P<fraction>\d{3}))?)?"
    r"|(?P<hours>[0-2]\d)(?P<minutes>\d\d)(?:(?P<seconds>\d\d)(?:\.?(?P<fractions>\d{3}))?)?)(?!\d)"
    r"(?:[-_ ]?(?P<half>[ap])m(?![a-z]))?(?P<zone>z(?![a-z])|[-_ ]?utc|(?:[-_ ]?gmt)?(?=\+[01]\d:?[034][05](?!\d)))?"
    r"(?(zone)(?:(?<!z)(?P<sign>[-+])(?P<ahead>1[0-4]|0?\d)(?::?(?P<part>00|30|45))?(?!\d))?)"
)
_CLOCK_AFTER = re.compile(rf"(?:[-_ .,T@]{{1,3}}| at )?{_CLOCK}", re.IGNORECASE)
_CLOCK_WITHIN = re.compile(rf"(?<![\d]){_CLOCK}", re.IGNORECASE)
# An hour's folder, perhaps a camera's, and a file that is named by its minute and second.
_IN_HOUR = re.compile(
    r"/?(?P<hour>[0-2]\d)H?/(?P<camera>[^/]+/)?(?P<minute>[0-5]\d)(?:[-_.M](?P<second>\d\d)S?)?(?!\d)"
)
# Whatever stands between them: a moment's six fields, or the first four and then a minute and a second in the name.
_FIELDS = rf"(?<!\d)({_YEAR})\D{{0,2}}([01]\d)\D{{0,2}}([0-3]\d)\D{{0,3}}([0-2]\d)"
_LOOSE = (
    re.compile(_FIELDS + r"\D{0,2}([0-5]\d)\D{0,2}([0-5]\d)(?:\d{3})?(?!\d)"),
    re.compile(_FIELDS + r"\D?/(?:[^/]+/)?[^/]*?([0-5]\d)m[^/\d]{0,3}([0-5]\d)s[^/]*$", re.IGNORECASE),
    re.compile(_FIELDS + r"\D?/(?:[^/]+/)?[^/\d]*([0-5]\d)[^/\d]([0-5]\d)(?!\d)[^/]*$"),
    re.compile(r"(?<!\d)([12]\d|3[0-4])([01]\d)([0-3]\d)[-_ T]([0-2]\d)([0-5]\d)([0-5]\d)(?!\d)"),
)
_EPOCH = re.compile(r"(?<![\d.])(\d{10})(\d{3}|\.\d+|\d{6}|\d{9})?(?!\d)")
_CAMERA = r"(?<![^\W_])(?:(?:cam(?:era)?|ch(?:annel|n)?)[-_ ]?\d{1,3}|d\d\d)(?![^\W_])"
_ROTATED = re.compile(r"(?i)(.+\.(?:csv|tsv|dat|txt|log))\.(\d{1,3})")
_COMPRESSED = (".gz", ".bz2", ".xz")


class NamedDate(NamedTuple):
    date: Date
    step: float
    """What the name can tell apart, in seconds."""
    spans: tuple[tuple[int, int], ...]
    """Where in the path it stands."""
    has_offset: bool = False


def plain_name(path: Path) -> tuple[Path, int]:
    """log.csv and 2 for log.csv.2.gz."""
    path = path.with_suffix("") if path.suffix.lower() in _COMPRESSED else path
    return (path.with_name(match[1]), int(match[2])) if (match := _ROTATED.fullmatch(path.name)) else (path, 0)


def _text(path: Path) -> str:
    stem, _, ending = (text := path.as_posix()).rpartition(".")
    return text if not ending or ending.isdigit() or "/" in ending or stem[-1:] in "/" else stem


@lru_cache(1 << 14)
def _days_in(text: str, order: Order) -> list[tuple[int, int, float]]:
    days: list[tuple[int, int, float]] = []
    for match in (match for form in _DAYS for match in form.finditer(text)) if _ANY_YEAR.search(text) else ():
        if "text" in (parts := match.groupdict()):
            spelled = re.sub(r"[-_./, ]+", " " if re.search("[A-Za-z]", parts["text"]) else "/", parts["text"])
            start = stamp.seconds if (stamp := read_stamp(spelled, order)) else None
        else:
            start = day_start(*(int(parts[each]) for each in ("year", "month", "day")))
        if start is not None:
            days.append((match.start(), match.end(), start))
    return days


def _clock(match: re.Match[str] | None) -> tuple[float, float] | None:
    """The seconds into the day, and the step."""
    parts = {name.removesuffix("s"): text for name, text in match.groupdict().items() if text} if match else {}
    if not parts or (hour := int(parts["hour"])) > 23 or max(parts["minute"], parts.get("second", "")) > "59":
        return None
    hour = hour % 12 + 12 * (parts["half"] in "Pp") if "half" in parts else hour
    seconds = hour * 3600 + int(parts["minute"]) * 60 + float(f"{parts.get('second', 0)}.{parts.get('fraction', 0)}")
    return seconds, 1.0 if "second" in parts else 60.0


def _named_date(path: Path, order: Order, with_clock: bool = True) -> NamedDate | None:
    text = _text(path)
    first, name = len(text) - len("/".join(text.split("/")[-DATED_PARTS:])), text.rfind("/") + 1
    days = [(first + start, first + end, day) for start, end, day in _days_in(text[first:], order)]
    found = None
    if days:
        # The deepest date counts and, of a start and an end in one name, the start.
        start, end, day = max(days, key=lambda each: (text.count("/", 0, each[1]), -each[0]))
        found = NamedDate(Date(day), DAY, ((start, end),))
        within = [_CLOCK_WITHIN.search(text, name), _IN_HOUR.match(text, end)] if end < name else []
        # Within an hour's folder 05.30 is minutes and seconds, and only 10.05.30 is a time by itself.
        if within and within[1] and not (within[0] and (within[0]["second"] or within[0]["seconds"])):
            within.reverse()
        for match in [_CLOCK_AFTER.match(text, end), *within] if with_clock else []:
            if match and (clock := _clock(match)):
                camera = match.groupdict().get("camera")
                spans = [match.span("hour"), (match.start("minute"), match.end())] if camera else [match.span()]
                # Frigate, whose layout that is, names its files in UTC.
                zoned = match.groupdict().get("zone") is not None or bool(camera and "." in match[0][-3:])
                sign = match.groupdict().get("sign")
                ahead = int(f"{sign}1") * (int(match["ahead"]) * 3600 + int(match["part"] or 0) * 60) if sign else 0
                return NamedDate(Date(day + clock[0] - ahead, zoned), clock[1], ((start, end), *spans), bool(sign))
    if (match := _EPOCH.search(text, name)) and not (found and found.spans[0][1] > name):
        seconds = float(f"{match[1]}.{(match[2] or '0').lstrip('.')}")
        if 1e9 < seconds < min(EPOCH_SECONDS[1], 2.5e9):
            return NamedDate(Date(seconds, True), 1.0, (*(found.spans if found else ()), match.span()))
    return found


def _loose_date(path: Path, parts: int) -> NamedDate | None:
    """Within so many of the path's last parts."""
    text = _text(path)
    first = len(text) - len("/".join(text.split("/")[-parts:]))
    for match in filter(None, (form.search(text, first) for form in _LOOSE)):
        year, month, day, hour, minute, second = map(int, match.groups())
        if (start := day_start(year + 2000 * (year < 100), month, day)) is not None and hour < 24:
            spans = (match.start(), match.end(4)), (match.start(5), match.end(6))
            return NamedDate(Date(start + 3600 * hour + 60 * minute + second), 1.0, spans)
    return None


def day_in_name(path: Path) -> float | None:
    """Only if it is beyond doubt."""
    one, other = (_named_date(path, order, False) for order in ("day-first", "month-first"))
    return one.date.seconds if one and one == other else None


def _order(paths: Sequence[Path]) -> tuple[Order, bool]:
    """Of day and month, and whether that is a guess. It is the one that fits more names, or else in less time."""
    merits, texts = [], {match[0] for path in paths for match in _DAYS[2].finditer(str(path))}
    for order in ("day-first", "month-first"):
        days = sorted(day for text in texts for *_, day in _days_in(text, order))
        merits.append((len(days), days[0] - days[-1] if days else 0.0, days))
    guessed = merits[0][0] == merits[1][0] and merits[0][2] != merits[1][2]
    return "month-first" if merits[1][:2] > merits[0][:2] else "day-first", guessed


class NamedDates:
    """Of a set of files, since only all the names together tell days from months, and times from counters."""

    def __init__(self, paths: Iterable[Path]) -> None:
        paths = list(paths)
        self.order, self.guessed = _order(paths)
        self.counted: set[Path] = set()
        self.found = {path: _named_date(path, self.order) for path in paths}
        folders = defaultdict(list)
        for path, own in self.found.items():
            if own:
                folders[path.parent, own.spans[0]].append(path)
        for siblings in folders.values():
            if self._are_counted(siblings):
                self.found |= {path: _named_date(path, self.order, False) for path in siblings}
                self.counted.update(siblings)

    def widened(self) -> "NamedDates":
        """With times in any spelling, if most of the files that had none then have one. It is not for `key`."""
        untimed, loose = 0, {}
        for path, own in self.found.items():
            if not own or own.step > 60:
                untimed += 1
                found = _loose_date(path, 1) or _loose_date(path, DATED_PARTS + 1)
                counter = path in self.counted and own and found and found.spans[0][0] == own.spans[0][0]
                if found and not (counter and found.spans[-1][1] == len(_text(path))):
                    loose[path] = found
            # A day in a name that was not known for one looks like the time within its folder's day.
            elif own.spans[0][1] <= str(path).rfind(os.sep) and (found := _loose_date(path, 1)):
                loose[path] = found if abs(found.date.seconds - own.date.seconds) < DAY and not own.date.zoned else own
        wider = copy.copy(self)
        wider.found = self.found | loose if 2 * len(loose) > untimed else self.found
        return wider

    def undated(self, path: Path) -> str:
        """The path without its ending, with a NUL for each sign of its date and of the dates in the folders above."""
        text = _text(path)
        if not (own := self.of(path)):
            return text
        for start, end in own.spans:
            text = text[:start] + "/".join("\0" * len(each) for each in text[start:end].split("/")) + text[end:]
        folder, slash, name = text.rpartition("/")
        return _undated_folder(folder) + slash + name

    def _are_counted(self, siblings: Sequence[Path]) -> bool:
        """000059 and 0001 look like times of day, until 000060 comes."""
        numbers = [re.search(r"(?<!\d)(\d{4}|\d{6})$", _text(path)) for path in siblings]
        counted = {int(match[1]): path for match, path in zip(numbers, siblings, strict=True) if match}
        if len(counted) < len(siblings):
            return False
        steps = [own.step for path in siblings if (own := self.found[path])]
        from_one = min(counted) <= 1 and max(counted) - min(counted) == len(counted) - 1
        return (from_one and len(counted) > 1) or (DAY in steps and min(steps) < DAY)

    def of(self, path: Path) -> NamedDate | None:
        return self.found[path] if path in self.found else _named_date(path, self.order)

    def key(self, path: Path) -> tuple[object, ...]:
        """Natural order, with dates spelled year first and with no offset. A rotated log comes first."""
        (plain, age), own = plain_name(path), self.of(path)
        text = _text(plain)
        if own and text[: own.spans[-1][1]] == _text(path)[: own.spans[-1][1]]:
            (start, end), (clock_start, clock_end) = own.spans[0], own.spans[-1]
            if own.has_offset or (re.search(r"(?i)[ap]m", text[clock_start:clock_end]) and len(own.spans) > 1):
                text = text[:clock_start] + own.date._replace(zoned=False).described("_%H%M%S_%f") + text[clock_end:]
            if own.has_offset or not re.fullmatch(rf"{_YEAR}[\d\W_]+", text[start:end]):
                text = text[:start] + own.date._replace(zoned=False).described("%Y-%m-%d") + text[end:]
        folder, slash, name = text.rpartition("/")
        return [*(_folder_words(folder) if slash else ()), natural_words(name)], -age, str(path)

    def patterns(self, paths: Collection[Path]) -> dict[Path, str]:
        """For each dated file a glob without its date, which is the same for all the files of one camera."""
        dated = {path: own for path in paths if (own := self.of(path))}
        parts = {path: _undated_parts(path, own) for path, own in dated.items()}
        days: dict[tuple[str, ...], set[float]] = defaultdict(set)
        for path, names in parts.items():
            for depth in range(len(names)):
                days[tuple(names[: depth + 1])].add(dated[path].date.seconds // DAY)

        def pattern(path: Path) -> str:
            own, first = list(parts[path]), _text(path).count("/", 0, dated[path].spans[0][0])
            for depth in range(first + 1, len(own) - 1):
                # An hour's or an event's number, unless it comes back as a channel's does.
                channel = len(own[depth]) != 2 and (len(own[depth]) < 4 or len(days[tuple(own[: depth + 1])]) > 1)
                own[depth] = "*" if re.fullmatch(r"[\d*]+", own[depth]) and not channel else own[depth]
            return "/".join(own)

        return {path: pattern(path) for path in dated}


@lru_cache(1 << 12)
def _undated_folder(folder: str) -> str:
    """The digits that go on from a day are an hour's or an event's."""
    dates = rf"(?:\0|(?<!\d){_YEAR}[\W_]?[01]\d(?:/[0-3]\d(?!\d))?)(?:[-_. T]?[\d\0])*"
    return re.sub(dates, lambda each: re.sub("[^/]", "\0", each[0]), folder)


def _undated_parts(path: Path, own: NamedDate) -> list[str]:
    text = _text(path)
    for start, end in own.spans:
        text = text[:start] + re.sub("[^/]", "\0", text[start:end]) + text[end:]
    *folders, name = text.split("/")
    # Of a file's name only words and the numbers of cameras stay. The rest counts events, or is a size or a checksum.
    words = r"(?<![^\W_])(?![a-f\d]+(?![^\W_]))[^\W\d_]{3,}\d{0,3}(?![^\W_])"
    name = re.sub(
        rf"(?is)(?P<kept>[-_ ]?(?:{_CAMERA}|{words})[-_ .]?)|.", lambda each: each["kept"] or "\0", name + "."
    )
    literal = (re.sub(r"[*?\[]", r"[\g<0>]", part) for part in (*folders, name + "\0"))
    return [re.sub("\0+", "*", part) for part in literal]


def natural_words(name: str) -> list[int | str]:
    return [int(word) if place % 2 else word for place, word in enumerate(re.split(r"(\d+)", name.casefold()))]


@lru_cache(1 << 12)
def _folder_words(folder: str) -> list[list[int | str]]:
    return [natural_words(part) for part in folder.split("/")]


def natural_key(path: Path) -> tuple[object, ...]:
    """Sorts clip2 before clip10, and folder by folder."""
    return [natural_words(part) for part in (*path.parent.parts, path.stem)], str(path)
