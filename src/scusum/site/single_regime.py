"""The site that stands in for a file when one regime is trained straight from its footage."""

from collections.abc import Sequence
from pathlib import Path

from scusum.errors import ScusumError
from scusum.site.overrides import COMMAND_LINE, Override
from scusum.site.schema import Site, validated_site
from scusum.site.yaml_file import Location
from scusum.sources.discovery.file_kinds import TABLE_ENDINGS, ending_of, kind_of

_YAML = (".yaml", ".yml")


def is_footage(path: Path) -> bool:
    """A folder that is laid out as a site is not, even if its site.yaml is missing."""
    if path.is_dir():
        return not any(each.suffix in _YAML or each.name == "footage" for each in path.iterdir())
    # Any text could be a table.
    return path.is_file() and (ending_of(path) in TABLE_ENDINGS or kind_of(path) in ("video", "images"))


def site_of_footage(footage: Path, names: Sequence[str], out: Path, overrides: Sequence[Override]) -> Site:
    """As if its file were in `out`. The regime is named after the footage, unless it is given a name."""
    if footage.suffix in _YAML or (footage / "site.yaml").exists():
        raise ScusumError(f"--out is for footage, and {footage} is a site, whose models go beside it. Leave it out.")
    if len(names) > 1:
        raise ScusumError(f"{footage}: is the footage of one regime. Give one name at most, or write a site file.")
    path = footage.absolute()
    name = names[0] if names else path.resolve().name if path.is_dir() else path.stem
    settings = {
        "false_alarm_every": "8h",
        "regimes": {name: str(path)},
        "streams": {name: {"source": str(path), "normal": name}},
    }
    lines: dict[Location, int] = {("regimes",): COMMAND_LINE, ("regimes", name): COMMAND_LINE}
    return validated_site(out.absolute() / "site.yaml", settings, lines, overrides)
