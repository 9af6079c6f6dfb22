"""The workers as the loop sees them. The loop asks for blocks, works on the previous ones, and then collects."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from scusum.adaptation.learned import Learned
from scusum.adaptation.taught import Taught
from scusum.detection.event import Event
from scusum.sources.feed import Block
from scusum.sources.observations import Observation

Seen = bytes | dict[str, float] | None
"""A stream's last picture as a JPEG, or its sensors' last values."""


class WorkerGoneError(Exception):
    """The run is stopping and a worker no longer answers. What was asked of it is left for a resume."""


class Order(NamedTuple):
    """What is asked of a stream's next block."""

    limit: float = math.inf
    """The block ends with the moment at which the indices below this are used up, since the networks may change."""
    changed_from: float = math.inf
    """Where the sample of a changed view begins."""
    calm: bool = True
    """Whether an idle stream's statistics are low enough for it to rest."""


class Cluster(Protocol):
    def request(self, orders: Mapping[str, Order]) -> None: ...

    def collect(self) -> dict[str, Block]:
        """The requested blocks. Their times are known at once, so the next can be requested before `settle`."""

    def settle(self) -> None:
        """Wait until the collected observations have their assessments."""

    def adopt(self, name: str, learned: Learned) -> None:
        """For the blocks that are requested from now on."""

    def teach(self, name: str, lessons: Sequence[Taught]) -> None:
        """All of the stream's lessons, likewise."""

    def latest(self, names: Collection[str]) -> dict[str, Seen]: ...

    def remembered(self, name: str, since: float) -> list[Observation]: ...

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]: ...

    def close(self) -> None: ...
