"""The workers as the loop sees them. The loop asks for blocks, works on the previous ones, and then collects."""

from collections.abc import Sequence
from typing import Protocol

from scusum.detection.rule import Event
from scusum.sources.feed import Block
from scusum.sources.observations import Observation


class WorkerGoneError(Exception):
    """The run is stopping and a worker no longer answers. What was asked of it is left for a resume."""


class Cluster(Protocol):
    def request(self, names: Sequence[str]) -> None: ...

    def collect(self) -> dict[str, Block]:
        """The requested blocks. Their times are known at once, so the next can be requested before `settle`."""

    def settle(self) -> None:
        """Wait until the collected observations have their assessments."""

    def remembered(self, name: str, since: float) -> list[Observation]: ...

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]: ...

    def close(self) -> None: ...
