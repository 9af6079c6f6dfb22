"""The value of a cell: a number, a number with a unit, or the state of a switch."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from scusum.sources.tables.delimited import WITH_UNIT
from scusum.sources.tables.sheets import Sheet

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "?", "unavailable", "unknown"}
_PAIRS = "true/false on/off yes/no open/closed opened/close high/low running/stopped run/stop active/inactive"
_PAIRS += " enabled/disabled detected/clear wahr/falsch"
SWITCHES = {word: 1.0 - place for pair in _PAIRS.split() for place, word in enumerate(pair.split("/"))}
_PREFIXES = {"": 1.0, "n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "K": 1e3}
_PREFIXES |= {"M": 1e6, "G": 1e9, "T": 1e12, "Ki": 2.0**10, "Mi": 2.0**20, "Gi": 2.0**30, "Ti": 2.0**40}


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _factor(unit: str, wanted: str) -> float | None:
    """Dashboards write 950 W in one row and 1.05 kW in the next."""
    for prefix, size in _PREFIXES.items():
        base = unit.removeprefix(prefix) if unit.startswith(prefix) else ""
        if base and wanted.endswith(base) and (other := _PREFIXES.get(wanted.removesuffix(base))):
            return size / other
    return None


@dataclass(frozen=True)
class Spelling:
    """How one sensor's values are written. What is written otherwise is no value of it."""

    unit: str = ""
    switch: bool = False

    def value(self, cell: str, sheet: Sheet) -> float | None:
        value = sheet.number(cell)
        if value is None and self.switch:
            value = SWITCHES.get(cell.lower())
        elif value is None and self.unit and (match := WITH_UNIT.fullmatch(cell)):
            number, factor = sheet.number(match[1]), 1.0 if match[2] == self.unit else _factor(match[2], self.unit)
            value = None if number is None or factor is None else number * factor
        return value if value is not None and math.isfinite(value) else None


def _spelling(cell: str, sheet: Sheet) -> Spelling | None:
    if sheet.number(cell) is not None:
        return Spelling()
    if cell.lower() in SWITCHES:
        return Spelling(switch=True)
    match = WITH_UNIT.fullmatch(cell)
    return Spelling(match[2]) if match and sheet.number(match[1]) is not None else None


def is_value(cell: str, sheet: Sheet) -> bool:
    return _spelling(cell, sheet) is not None


def usual_spelling(cells: Sequence[str], sheet: Sheet) -> Spelling | None:
    """None for a column that is mostly text."""
    counts = Counter(_spelling(cell, sheet) for cell in cells)
    if 2 * counts.pop(None, 0) > len(cells):
        return None
    return counts.most_common(1)[0][0] if counts else Spelling()
