"""outbox.json: which of a run's events each recipient is still owed."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from scusum.notify.target import Target
from scusum.storage import read_document, write_document

OUTBOX_VERSION = 2


@dataclass(frozen=True)
class DeliveryRecord:
    service: str
    checksum: str
    seen: int
    """It is owed the events from this place in events.jsonl on, and of the earlier ones those `waiting`."""
    waiting: frozenset[int]


@dataclass(frozen=True)
class _Document:
    recipients: list[DeliveryRecord]


def _upgrade(targets: Sequence[Target], fields: dict[str, Any], version: int) -> dict[str, Any]:
    """Version 1 had one count for each entry of the site file, under a key such as "Slack 2"."""
    if version > 1:
        return fields
    recipients, places, seen = [], Counter[str](), None
    for target in targets:
        if target.first_of_entry:
            places[target.service] += 1
            seen = fields["events"].get(f"{target.service} {places[target.service]}")
        if seen is not None:
            recipients.append({"service": target.service, "checksum": target.checksum, "seen": seen, "waiting": []})
    return {"recipients": recipients}


def read_records(path: Path, targets: Sequence[Target]) -> list[DeliveryRecord | None]:
    """Each target's own record or, since its URL may have been mended, one of its service that is left over."""
    found: list[DeliveryRecord | None] = [None] * len(targets)
    if path.exists():
        remedy = "Delete it; the messages that were waiting are then not sent."
        left = read_document(path, _Document, OUTBOX_VERSION, remedy, partial(_upgrade, targets)).recipients
        for exact in (True, False):
            for place, target in enumerate(targets):
                same = [each for each in left if each.service == target.service]
                same = [each for each in same if each.checksum == target.checksum or not exact]
                if same and not found[place]:
                    found[place] = left.pop(left.index(same[0]))
    return found


def write_records(path: Path, records: list[DeliveryRecord]) -> None:
    write_document(path, _Document(records), OUTBOX_VERSION, indent=None)
