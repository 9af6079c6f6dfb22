"""Columns of numbers that are no sensors: counters, labels, and the names of a table in long format."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence

from scusum.sources.tables.labels import RARE_SHARE
from scusum.sources.tables.time_names import words_of

# So many rises without a fall are not chance.
LEAST_RISES = 20
_COUNTER = re.compile(
    r"(?:row|line|rec(?:ord)?|sample|scan|seq(?:uence)?|packet|frame|entry|index|idx|count(?:er)?|step|tick|unnamed)?"
    r"(?:level)?(?:no|nr|nbr|num|number|id|n|i)?"
)
_LABEL = re.compile(
    r"(?:is|has|true)?(?:anomal(?:y|ous|ies)|changepoint|label|class|target|attack|outlier|fault(?:y|number)?"
    r"|groundtruth|normalattack)(?:s|flag|type|id)?|.*lab(?:el|le)s?|attack.*"
)
_NAMING = re.compile(
    r"(?:sensor|entity|series|tag|metric|variable|channel|field|topic|device|point|param(?:eter)?|signal|item|key"
    r"|measurement|node|host|instance|station|location|machine|quantity|mote|attribute)(?:id|name|no|type)?|name|id"
)
# Whole numbers under `signal` or `sensor` may as well be its values.
_NUMBERING = re.compile(
    r"(?:sensor|entity|series|tag|metric|channel|device|point|node|station|mote|item)(?:id|no)|channel|id"
)
_READING = re.compile(r"value|val|state|reading|measurement")


def _squashed(name: str) -> str:
    return "".join(words_of(name))


def is_reading(name: str) -> bool:
    return bool(_READING.fullmatch(_squashed(name)))


def is_counter_name(name: str) -> bool:
    return bool(_COUNTER.fullmatch(_squashed(name))) and not re.fullmatch(r"[\d.]+", name)


def is_label(name: str, values: Sequence[float]) -> bool:
    return bool(_LABEL.fullmatch(_squashed(name))) and len(set(values)) <= 64 and not any(each % 1 for each in values)


def is_row_number(name: str | None, values: Sequence[float], lines: Sequence[int]) -> bool:
    """Whole numbers that go up by one step from line to line. They may start again."""
    pairs = itertools.pairwise(zip(lines, values, strict=True))
    steps = Counter(later - earlier for (line, earlier), (following, later) in pairs if following == line + 1)
    if not steps or any(each % 1 for each in values):
        return False
    step, count = steps.most_common(1)[0]
    if name is not None and is_counter_name(name):
        return abs(step) == 1 and count >= 0.5 * steps.total()
    return step > 0 and count >= max(0.95 * steps.total(), LEAST_RISES)


def name_columns(
    names: Sequence[str],
    rows: Sequence[list[str]],
    times: Sequence[float | None],
    texts: Sequence[int],
    numbers: Mapping[int, Sequence[float]],
) -> list[int]:
    """The columns that say which sensor a row is of. There are none in a table with a column for each sensor."""
    whole = [place for place, values in numbers.items() if not any(each % 1 for each in values)]
    naming = [place for place in texts if _NAMING.fullmatch(_squashed(names[place]))]
    naming += [place for place in whole if _NUMBERING.fullmatch(_squashed(names[place]))]
    lone_reading = len(numbers) == 1 and is_reading(names[next(iter(numbers))])
    chosen: list[int] = []

    def distinct(places: Sequence[int], with_time: bool = False) -> int:
        return len({(with_time and time, *(row[n] for n in places)) for row, time in zip(rows, times, strict=True)})

    for place in dict.fromkeys([*naming, *texts, *whole]):
        keys = [*chosen, place]
        if distinct(keys) == distinct(chosen) or not numbers.keys() - set(keys):
            continue
        if distinct(keys) > len(rows) / 2 or sum(not row[place] for row in rows) > max(RARE_SHARE * len(rows), 1):
            continue
        # Rows of one moment that differ in this column, or a time that starts again with each of its values.
        shares_times = distinct(keys, True) > 1.5 * distinct(chosen, True) and distinct(keys, True) > 0.95 * len(rows)
        pairs = itertools.pairwise(zip(rows, times, strict=True))
        turns = [(after or 0) < (before or 0) for (a, before), (b, after) in pairs if a[place] != b[place]]
        restarts = len(turns) < distinct(keys) and all(turns) and (times[0] or 0) < (times[1] or 0)
        if (
            place in naming
            or (place in texts and (shares_times or restarts or (lone_reading and not chosen)))
            or (shares_times and len(numbers) == 2 and not chosen and len(set(Counter(numbers[place]).values())) <= 2)
        ):
            chosen.append(place)
    return sorted(chosen)
