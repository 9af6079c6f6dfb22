"""Making what a run has learned the starting point of the site's later runs. The trained models stay as they are."""

from collections.abc import Callable, Sequence
from pathlib import Path

from scusum.adaptation.learned import copy_learned, read_record
from scusum.adaptation.promoted_folders import chosen_streams, promoted_folder
from scusum.errors import ScusumError, command_line
from scusum.planning.setup import Setup
from scusum.planning.stream_setup import StreamSetup, origins_of
from scusum.runs.folder import learned_folder
from scusum.runs.state import read_state


def promote(setup: Setup, run: Path, streams: Sequence[str]) -> list[str]:
    """The streams that had learned something."""
    saved = read_state(run, "Give a folder that `scusum detect` wrote.").streams
    sources = {
        name: learned_folder(run, name) / saved[name].learning.learned
        for name in chosen_streams(setup.site, streams)
        if name in saved and saved[name].learning.learned
    }
    for name, source in sources.items():
        origins = origins_of(setup.site, setup.models[setup.site.streams[name].normal], setup.scoring)
        if read_record(source, "If the run is still going, try again.").origin not in origins:
            raise ScusumError(
                f"{run}: stream '{name}' began there with another model or scoring than {setup.site.path} now has. "
                "Promote a run of the site as it is now."
            )
    for name, source in sources.items():
        copy_learned(source, promoted_folder(setup.site, name))
    return list(sources)


def promoted(setup: StreamSetup, warn: Callable[[str], None]) -> Path | None:
    stream = setup.name
    if not (folder := promoted_folder(setup.site, stream)).exists():
        return None
    undo = command_line("promote", setup.site.path, "--undo", "--stream", stream)
    if read_record(folder, f"Restore it, or run {undo}.").origin in setup.origins:
        return folder
    # Under flags, it may well be the site file's own.
    remedy = "" if setup.site.overrides else f" Run {undo}."
    warn(f"What was promoted for '{stream}' belongs to an earlier model or scoring, and is not used.{remedy}")
    return None
