"""What the page shows of a stream's zones, and the changes that it makes to them."""

from dataclasses import dataclass
from typing import Any

from scusum.errors import ScusumError
from scusum.runs.drawn_zones import read_zones, replace_zone
from scusum.runs.lesson_names import checked_name
from scusum.runs.summary import Zoning
from scusum.site.hours import checked_hours
from scusum.site.zones import Zone, checked_polygon
from scusum.web.view import View


@dataclass(frozen=True)
class ZoneEditor:
    zoning: Zoning
    """As the run has it, which may be behind what was drawn."""
    zones: list[Zone]
    pending: str
    """What to say of a zone that the run does not have."""
    trouble: str
    """Why none can be drawn."""


def zone_editor(view: View, stream: str) -> ZoneEditor | None:
    if not ((zoning := view.zoning(stream)) and zoning.crop):
        return None
    zones, trouble = zoning.zones, view.review.trouble
    try:
        if view.review.lessons:
            zones = [each for each in zones if not each.drawn] + read_zones(view.review.lessons.root).get(stream, [])
    except ScusumError as error:
        trouble = str(error)
    return ZoneEditor(zoning, zones, "saved" if view.running else "will be used when detection next starts", trouble)


def _zone(asked: Any) -> Zone | None:
    match asked:
        case None:
            return None
        case {"name": str(name), "corners": corners, "ignore": bool(ignore), "hours": str(hours)}:
            try:
                own_hours = checked_hours(hours) if hours.strip() and not ignore else None
                return Zone(checked_name(name, "front gate"), checked_polygon(corners), ignore, own_hours, drawn=True)
            except ValueError as error:
                raise ScusumError(str(error)) from None
    raise ScusumError("there is no such action. Reload the page.")


def change_zone(view: View, asked: Any) -> None:
    """`zone` takes the place of the one that is `replaced`. Either may be empty."""
    match asked:
        case {"stream": str(stream), "replaced": str(name), "zone": zone} if editor := zone_editor(view, stream):
            if editor.trouble or not view.review.lessons:
                raise ScusumError(editor.trouble)
            taken = [each.name for each in editor.zones if not each.drawn]
            replace_zone(view.review.lessons.root, stream, name, _zone(zone), taken)
        case _:
            raise ScusumError("this run has no such camera or action. Reload the page.")
