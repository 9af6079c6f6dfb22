"""What the loop and its workers say to each other, wherever the workers run."""

import math
from collections.abc import Collection
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from scusum.adaptation.learned import Learned
from scusum.adaptation.schedule import Schedule
from scusum.adaptation.taught import Taught
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.scores.scorer import Scoring
from scusum.sources.feed import Block, Source
from scusum.sources.observations import Position
from scusum.training.saved_model import TrainedRegime


class WorkerLostError(Exception):
    """The worker has died, or has not answered for too long."""


@dataclass(frozen=True)
class Assignment:
    """All that a worker needs for one stream. A later one for the same stream changes all but what is being read."""

    name: str
    source: Source
    position: Position
    fit_key: str
    models: dict[str, TrainedRegime]
    hypotheses: HypothesisSet
    scoring: Scoring
    device: str
    schedule: Schedule | None
    learned: Learned | None
    taught: list[Taught]


class Order(NamedTuple):
    """What is asked of a stream's next block."""

    length: int
    limit: float = math.inf
    """The block ends with the moment at which the indices below this are used up, since the networks may change."""
    changed_from: float = math.inf
    """Where the sample of a changed view begins."""
    calm: bool = True
    """Whether an idle stream's statistics are low enough for it to rest."""
    pace: float = 0.0
    """The seconds from one live round to the next."""


class Round(NamedTuple):
    blocks: dict[str, Block]
    failures: dict[str, Exception]
    """The worker has let these streams go."""
    tasks: list[Future[None]]
    """They assess the blocks' observations. A worker in another process finishes them before it answers."""
    behind: Collection[str] = ()
    """The cameras that could idle, and that the machine does not keep up with."""


class Link(Protocol):
    """The way to one worker, which takes its calls in order."""

    remote: bool

    def call(self, method: str, *arguments: Any) -> Future[Any]: ...

    def close(self) -> None: ...


class Host(Protocol):
    """Where workers run."""

    def count(self, assignments: Collection[Assignment]) -> int:
        """How many workers these streams should have."""

    def start(self, number: int, count: int) -> Link: ...

    def close(self) -> None: ...
