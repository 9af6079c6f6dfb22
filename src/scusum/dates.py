"""Reading and writing dates and times of day."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta, timezone
from functools import lru_cache
from typing import Literal, NamedTuple

from dateutil import parser

HOUR, DAY = 3600.0, 86400.0
WEEK = 7 * DAY
# A number is taken for seconds since 1970 only from 1990 to 2100.
EPOCH_SECONDS = (6.3e8, 4.1e9)
Order = Literal["day-first", "month-first", "year-first"]
MONTH_NAME = (
    r"jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?|oct(?:ober)?"
    r"|nov(?:ember)?|dec(?:ember)?"
)

_EPOCH = datetime(1970, 1, 1)
# Abbreviations with one meaning. Others, such as CST and IST, leave a time without a zone.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2, "EET": 2}
_ZONES |= {"EEST": 3, "MSK": 3, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "EST": -5}
_ZONES |= {"EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "BST": 1}
_CLOCK = re.compile(
    r"T?(?<!\d)(\d\d?):(\d\d)(?::(\d\d)(?:[.,:](\d+))?)?(?!\d)\s*(?:([AaPp])\.?[Mm]\b\.?)?\s*"
    r"(Z\b|(?!OCT|SAT|SEPT)[A-Z]{2,4}[CTKZ]\b)?\s*(?:([-+])(\d\d?):?(\d\d)?(?![\d/.-])\s*(?:[A-Z]{3,5}\b)?)?"
    r"\s*(?:[(\[].*[)\]])?"
)
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?)|([.,]\d+))?")
# Times of day without colons, and EXIF's dates with them.
_RESPELLINGS = (
    (re.compile(r"^(\d{4}):(\d\d):(\d\d)(?= )"), r"\1-\2-\3"),
    (re.compile(r"^(\d{8})[T_ -]?(\d\d)(\d\d)(\d\d)[._]?(\d{3,9})?(?!\d)"), r"\1 \2:\3:\4.\g<5>0"),
    (re.compile(r"^(\d{8})[T_ -]?(\d\d)(\d\d)(?![\d:])"), r"\1 \2:\3"),
    (re.compile(r"^(\d+[-./]\d+[-./]\d+)[T_ ](\d\d)[-._]?(\d\d)[-._]?(\d\d)(?!\d)"), r"\1 \2:\3:\4"),
)


class Date(NamedTuple):
    """A moment of real time."""

    seconds: float
    """Since 1970. Without a zone they count the clock on the wall as if it were UTC."""
    zoned: bool = False

    def after(self, seconds: float) -> "Date":
        return Date(self.seconds + seconds, self.zoned)

    def _datetime(self) -> datetime:
        seconds = min(max(self.seconds, -6e10), 2.5e11)
        return (_EPOCH + timedelta(seconds=round(seconds, 3))).replace(tzinfo=UTC if self.zoned else None)

    def with_zone(self, zoned: bool, fold: bool = False) -> "Date":
        """A date that has no zone is taken to be in this machine's; with `fold`, in the second of a repeated hour."""
        if zoned == self.zoned:
            return self
        try:
            local = self._datetime().replace(fold=fold).astimezone()
            return date_of(local if zoned else local.replace(tzinfo=None))
        except (OverflowError, OSError, ValueError):
            return Date(self.seconds, zoned)

    def iso(self) -> str:
        return self._datetime().isoformat(timespec="milliseconds")

    def described(self, pattern: str = "%Y-%m-%d %H:%M:%S %Z") -> str:
        """In this machine's zone, if it has one."""
        moment = self._datetime()
        return (moment.astimezone() if self.zoned and self.seconds > DAY else moment).strftime(pattern).strip()


def date_of(moment: datetime) -> Date:
    if moment.tzinfo:
        return Date(moment.timestamp(), True)
    return Date((moment - _EPOCH).total_seconds())


def parse_iso(text: str) -> Date:
    return date_of(datetime.fromisoformat(text))


def day_start(year: int, month: int, day: int) -> float | None:
    try:
        return (date(year, month, day) - _EPOCH.date()).days * DAY
    except (ValueError, OverflowError):
        return None


class Stamp(NamedTuple):
    """What a piece of text says about a moment."""

    seconds: float
    day: bool
    """Whether it has a day, and below, a year, a time of day and a zone."""
    year: bool
    clock: bool
    zoned: bool
    offset: float = 0.0
    """Its zone's seconds ahead of UTC, which are already taken off."""


def _stamp_of(moment: datetime, year: bool = True) -> Stamp:
    seconds, zoned = date_of(moment)
    return Stamp(seconds, True, year, True, zoned, (moment.utcoffset() or timedelta()).total_seconds())


def read_by_pattern(text: str, pattern: str) -> Stamp | None:
    """strptime's own %Z knows only UTC and this machine's zone, and then drops it."""
    for zone in re.findall(r"[A-Z]{3,5}|Z", text) if "%Z" in pattern else [""]:
        with suppress(ValueError, OverflowError, re.error):
            moment = datetime.strptime(text, pattern.replace("%Z", zone))
            if zone in _ZONES and not moment.tzinfo:
                moment = moment.replace(tzinfo=timezone(timedelta(hours=_ZONES[zone])))
            return _stamp_of(moment, "%y" in pattern.lower())
    return None


@lru_cache(4096)
def _day(text: str, order: Order) -> tuple[float, bool] | None:
    """Its start, and whether it has a year."""
    if match := re.fullmatch(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)|((?:19|20)\d\d)()(\d\d)(\d\d)", text):
        year, _, month, day = (each for each in match.groups() if each is not None)
    elif match := re.fullmatch(r"(?:[A-Za-z]{2,9}\.?,? )?(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)", text):
        places = {"day-first": (4, 3, 1), "month-first": (4, 1, 3), "year-first": (1, 3, 4)}
        year, month, day = match.group(*places[order])
    elif len(text) < 40 and re.search(rf"(?i)(?<![a-z])({MONTH_NAME})(?![a-z])", text) and re.search(r"\d", text):
        try:
            # What the text leaves open shows as a difference between two defaults.
            one, other = (parser.parse(text, default=datetime(2000 + 4 * n, 1, 1 + n)) for n in (0, 1))
        except (ValueError, OverflowError):
            return None
        return (date_of(one.replace(tzinfo=None)).seconds, one.year == other.year) if one.day == other.day else None
    else:
        return None
    century = 0 if len(year) == 4 else 2000 if int(year) < 70 else 1900
    return None if (start := day_start(century + int(year), int(month), int(day))) is None else (start, True)


def read_stamp(text: str, order: Order = "day-first") -> Stamp | None:
    """A date, a time of day or both, in any usual spelling. `order` is for dates that are all numbers."""
    if len(text) > 80:
        return None
    if text[4:5] == "-" and text[13:14] == ":":
        try:
            return _stamp_of(datetime.fromisoformat(text))
        except (ValueError, OverflowError):
            pass
    if match := _DURATION.fullmatch(text):
        days, first, second, third, fraction = (float((each or "0").replace(",", ".")) for each in match.groups())
        # Spreadsheets write 01:05.2 for minutes and seconds.
        seconds = first * 60 + second + fraction if match[5] else first * 3600 + second * 60 + third
        return Stamp(days * DAY + seconds, False, False, True, False)
    for pattern, spelling in _RESPELLINGS if text.count(":") != 2 else ():
        text = pattern.sub(spelling, text)
    seconds, offset = 0.0, None
    if clock := _CLOCK.search(text):
        hours, minutes, whole, digits, half, zone, sign, zone_hours, zone_minutes = clock.groups("")
        if int(hours) > (12 if half else 24) or int(minutes) > 59 or int(whole or 0) > 60:
            return None
        hour = int(hours) % 12 + 12 * (half in "Pp") if half else int(hours)
        seconds = hour * 3600 + int(minutes) * 60 + float(f"{whole}.{digits}0")
        offset = (int(zone_hours) + int(zone_minutes or 0) / 60) * int(f"{sign}1") if sign else _ZONES.get(zone)
        seconds -= 3600 * (offset or 0)
        if not (text := f"{text[: clock.start()]} {text[clock.end() :]}".strip(" ,:_@-").removesuffix(" at")):
            return Stamp(seconds, False, False, True, offset is not None, HOUR * (offset or 0))
    if (day := _day(text, order)) is None:
        return None
    return Stamp(day[0] + seconds, True, day[1], clock is not None, offset is not None, HOUR * (offset or 0))


def read_any_stamp(text: str) -> Stamp | None:
    """For telling a time from other text, where the order of day and month does not matter."""
    return read_stamp(text) or read_stamp(text, "month-first")
