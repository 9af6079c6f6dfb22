"""scusum promote"""

from collections.abc import Sequence
from pathlib import Path

from scusum.adaptation.promoted_folders import demote
from scusum.cli.terminal import say, warn
from scusum.site.schema import Site


def run_promotion(site: Site, run: Path | None, streams: Sequence[str]) -> None:
    """Without a run, it is undone."""
    if run is None:
        names = demote(site, streams)
        say(
            f"New runs start from the trained models again for: {', '.join(names)}."
            if names
            else "Nothing was promoted."
        )
        return
    from scusum.adaptation.promotion import promote
    from scusum.planning.setup import Setup

    if names := promote(Setup.without_streams(site, warn), run, streams):
        say(f"New runs of {site.path.name} start from what {run} has learned for: {', '.join(names)}.")
    else:
        say(f"Nothing to promote: {run} has not been refreshed{' for those streams' * bool(streams)}.")
