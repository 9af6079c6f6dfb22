"""What the report and the live page share: their templates' environment, and an alarm's card."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from scusum.durations import describe_clock
from scusum.reporting.html import charts
from scusum.runs.events import Record, describe_event, describe_moment, describe_number, is_notified
from scusum.runs.folder import Number, alarm_folder

PICTURES = {
    "before": "Before",
    "onset": "At the onset",
    "alarm": "At the alarm",
    "heat": "Where the evidence came from",
}


def environment(*packages: str) -> Environment:
    loader = ChoiceLoader([PackageLoader(each) for each in (*packages, "scusum.reporting.html")])
    own = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    own.filters |= {
        "clock": describe_clock,
        "moment": describe_moment,
        "described": describe_event,
        "numbered": describe_number,
        "notified": is_notified,
        "thousands": "{:,}".format,
    }
    own.globals["frame"] = charts
    return own


@dataclass(frozen=True)
class AlarmCard:
    number: Number
    alarm: Record
    pictures: list[tuple[str, str]]
    columns: list[tuple[str, float]]
    clip: str | None


def alarm_card(folder: Path, alarm: Record, address: Callable[[Path], str | None]) -> AlarmCard:
    """`address` gives a picture's URL, or None to leave it out."""
    own, shares = alarm_folder(folder, alarm["number"]), {}
    files = {caption: path for name, caption in PICTURES.items() if (path := own / f"{name}.jpg").exists()}
    pictures = [(caption, url) for caption, path in files.items() if (url := address(path))]
    with suppress(OSError, ValueError):
        shares = json.loads((own / "columns.json").read_bytes())
    positive = sum(share for share in shares.values() if share > 0)
    largest = sorted(((name, each / positive) for name, each in shares.items() if each > 0), key=lambda pair: -pair[1])
    clip = path.relative_to(folder).as_posix() if (path := own / "clip.mp4").exists() else None
    return AlarmCard(alarm["number"], alarm, pictures, largest[:5], clip)
