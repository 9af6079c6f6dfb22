"""The readings in an MQTT message, as the cells of a table would have them."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from scusum.sources.tables.cells import SWITCHES, usual_spelling
from scusum.sources.tables.delimited import Delimited
from scusum.sources.tables.time_names import is_time_name, words_of

LONGEST_PAYLOAD, LONGEST_VALUE, MOST_READINGS = 1 << 18, 40, 1024
# How cells are spelled here, and the one for a reading that is no number.
SHEET, NO_NUMBER = Delimited(Path(), "\t", False, 3), "n/a"


def _cell(value: Any) -> str:
    text = " ".join(str(value).split()).strip("\0")
    if (switch := SWITCHES.get(text.lower())) is not None:
        return str(int(switch))
    # 1,234 could be either, and stays no number.
    text = re.sub(r"^([-+]?\d+),(\d\d?|\d{4,})(?![\d.,])", r"\1.\2", text)
    spelling = usual_spelling([text], SHEET) if len(text) <= LONGEST_VALUE else None
    # An id such as 0x1F would pass for a number with a unit.
    if not spelling or spelling.value(text, SHEET) is None or re.search(r"^x|\d.|[\"\0]", spelling.unit):
        return NO_NUMBER
    return text


def _is_time(key: str) -> bool:
    """A lone t may be a temperature."""
    words = words_of(key)
    return (is_time_name(key) and len(key) > 1) or words[-1:] in (["at"], ["seen"], ["timestamp"], ["ts"])


def _leaves(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, dict | list):
        for key, each in value.items() if isinstance(value, dict) else enumerate(value):
            if not _is_time(str(key)):
                yield from _leaves(f"{name}.{key}", each)
    else:
        # The name goes into tables, where it must stay one cell of text.
        plain = "".join(each if each.isprintable() else " " for each in name.replace('"', "'"))
        yield " ".join(plain.lstrip("=+-@ ").split()), _cell(value)


def readings(topic: str, payload: bytes) -> list[tuple[str, str]]:
    """Each sensor's name and cell. A value in JSON is named by its topic and keys, as plant/pump.motor.speed."""
    value: Any = payload.decode("utf-8-sig", "replace").strip("\0") if len(payload) <= LONGEST_PAYLOAD else ""
    try:
        value = json.loads(value, parse_int=str, parse_float=str) if value.lstrip()[:1] in '{["' else value
        found = list(itertools.islice(_leaves(topic, value), MOST_READINGS))
    except (ValueError, RecursionError):
        found = list(_leaves(topic, ""))
    return list({name: cell for name, cell in found if name}.items())
