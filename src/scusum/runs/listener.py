"""How the terminal, W&B and notifications follow a run."""

from collections.abc import Mapping, Sequence

from scusum.runs.events import Record
from scusum.runs.state import StreamState


class Listener:
    """Called from the detection loop, so it must neither block nor raise."""

    def begin(self, earlier: Sequence[Record]) -> None:
        """The run begins, or goes on after these events."""

    def event(self, event: Record) -> None:
        """An event, once it is safely on disk."""

    def progress(self, streams: Mapping[str, StreamState]) -> None:
        """The streams that have moved on."""

    def warning(self, text: str) -> None:
        """Trouble that does not end the run."""

    def close(self) -> None:
        """The run is over."""
