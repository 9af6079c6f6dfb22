"""The zones that were drawn on the page. Like the lessons that they are kept beside, they belong to the site."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from scusum.errors import ScusumError
from scusum.site.zones import Zone, checked_polygon
from scusum.storage import exclusive, read_document, write_document

ZONES, ZONES_VERSION = "zones.json", 1


@dataclass(frozen=True)
class _Document:
    streams: dict[str, list[Zone]]

    def __post_init__(self) -> None:
        for zone in (each for own in self.streams.values() for each in own):
            checked_polygon(zone.corners)


def read_zones(folder: Path) -> dict[str, list[Zone]]:
    """Each stream's, from the folder of the site's lessons."""
    if not os.path.exists(path := folder / ZONES):
        return {}
    return read_document(path, _Document, ZONES_VERSION, "Restore it, or delete it and draw the zones again.").streams


def replace_zone(folder: Path, stream: str, name: str, zone: Zone | None, taken: Collection[str] = ()) -> None:
    """Put this zone, or none, in the place of any that has this name. `taken` are the names in the site file."""
    with exclusive(folder, "", waiting=lambda: None):
        streams = read_zones(folder)
        own = {each.name: each for each in streams.get(stream, ())}
        # Saving twice is saving once.
        if zone and zone.name != name and (zone.name in taken or own.get(zone.name, zone) != zone):
            raise ScusumError(f"the stream has a zone '{zone.name}' already. Choose another name.")
        own.pop(name, None)
        own |= {zone.name: zone} if zone else {}
        streams[stream] = [own[each] for each in sorted(own)]
        write_document(folder / ZONES, _Document(streams), ZONES_VERSION)
