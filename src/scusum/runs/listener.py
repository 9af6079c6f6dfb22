"""How the terminal, W&B and notifications follow a run."""

from collections.abc import Mapping

from scusum.runs.events import Record
from scusum.runs.state import StreamState
from scusum.site.schema import Site


class Listener:
    """Called from the detection loop, so it must neither block nor raise."""

    def site_changed(self, site: Site, pictured: Mapping[str, bool]) -> None:
        """At the start, and whenever the site or its streams have changed. Of each it says whether it has pictures."""

    def event(self, event: Record) -> None:
        """An event, once it is safely on disk."""

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        """The streams that have moved on."""

    def warning(self, text: str) -> None:
        """Trouble that does not end the run."""

    def close(self) -> None:
        """The run is over."""
