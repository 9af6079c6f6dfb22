"""Dealing streams to workers, and dealing them again when a worker or a stream's reader fails.

The loop asks for blocks, works on the previous ones, and then collects.
"""

import math
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from concurrent.futures import Future, wait
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from scusum.errors import ScusumError
from scusum.monitor.workers.interface import Assignment, Host, Link, Order, Round, WorkerLostError
from scusum.sources.feed import Block
from scusum.sources.observations import Notice, Position
from scusum.sources.video.tracks import cause

# On recordings, a worker that dies this often with no progress between would die for ever.
MOST_DEATHS = 4
# How long a worker is given to start or to answer; once it reads live streams; and once the run is stopping.
ANSWER_SECONDS, LIVE_ANSWER_SECONDS, STOPPING_SECONDS = 600.0, 30.0, 10.0
# A live round goes on without a worker that is later than this, so that the others' streams do not wait.
LIVE_ROUND_SECONDS, LIVE_CALL_SECONDS = 0.5, 5.0
FIRST_RETRY, LONGEST_RETRY = 1.0, 15.0


@dataclass(eq=False)
class _Place:
    """For one worker, and for those that take over from it."""

    number: int
    link: Link | None = None
    load: float = 0.0
    orders: dict[str, Order] = field(default_factory=dict)
    round: Future[Round] | None = None
    asked_at: float = 0.0
    answered: bool = False
    deaths: int = 0


@dataclass
class _Dealt:
    assignment: Assignment
    place: _Place
    position: Position
    """After the last block received, so that another worker repeats nothing and skips nothing."""
    moved_at: float = field(default_factory=time.monotonic)
    retry_seconds: float = 0.0
    ended: bool = False

    @property
    def load(self) -> float:
        """In observations of small frames or rows."""
        return 1 + (self.assignment.source.pixels or 0) / 1e5


class Dealer:
    def __init__(self, host: Host, live: bool, warn: Callable[[str], None], stop: threading.Event) -> None:
        """A run on recordings loses nothing by ending, so there a lasting failure is raised."""
        self.host, self.live, self.warn, self.stop, self.give_up_at = host, live, warn, stop, math.inf
        self.places, self.count = list[_Place](), 0
        self.streams: dict[str, _Dealt] = {}
        self.unsent: dict[str, float] = {}
        """When each stream whose worker does not have its assignment is to be sent it."""
        self.notices: dict[str, Notice] = {}
        self.tasks: list[Future[None]] = []
        self.behind: set[str] = set()
        """The cameras that could idle and are behind, among those that were last collected."""

    def assign(self, assignments: Sequence[Assignment]) -> None:
        """For the blocks that are requested from now on. A new stream goes to the worker with the least to do."""
        if new := [each for each in assignments if each.name not in self.streams]:
            every = [*(each.assignment for each in self.streams.values()), *new]
            self.count = max(self.count, self.host.count(every))
            self.places += map(_Place, range(len(self.places), min(self.count, len(every))))
        for each in assignments:
            if each.name not in self.streams:
                dealt = self.streams[each.name] = _Dealt(each, min(self.places, key=lambda p: p.load), each.position)
                dealt.place.load += dealt.load
            self.streams[each.name].assignment = each
            self.unsent.setdefault(each.name, 0.0)

    def remove(self, name: str) -> None:
        if dealt := self.streams.pop(name, None):
            dealt.place.load -= dealt.load
            for known in (dealt.place.orders, self.unsent, self.notices):
                known.pop(name, None)
            if dealt.place.link:
                dealt.place.link.call("remove", name)

    def _send(self) -> None:
        now, shares = time.monotonic(), dict[_Place, list[Assignment]]()
        for name in [name for name, due in self.unsent.items() if due <= now]:
            del self.unsent[name]
            own = (dealt := self.streams[name]).assignment
            position = own.source.after_pause(dealt.position, now - dealt.moved_at if dealt.retry_seconds else 0.0)
            shares.setdefault(dealt.place, []).append(replace(own, position=position))
        for place, share in shares.items():
            place.link = place.link or self.host.start(place.number, self.count)
            place.link.call("assign", share)

    def _retry(self, name: str, event: Literal["gap", "offline"], reason: str) -> None:
        dealt = self.streams[name]
        self.unsent[name] = time.monotonic() + dealt.retry_seconds * self.live
        dealt.retry_seconds = min(max(2 * dealt.retry_seconds, FIRST_RETRY), LONGEST_RETRY)
        # What is on a disk is read again, and only a camera's footage is lost.
        if event == "offline" or (dealt.assignment.source.camera and not dealt.ended):
            self.notices[name] = Notice(event, *dealt.position.reached, reason)

    def _replace(self, place: _Place, error: Exception) -> None:
        if place.link:
            place.link.close()
        place.link, place.round, place.answered, place.deaths = None, None, False, place.deaths + 1
        # A service manager stops the workers along with this process.
        if self.stop.is_set():
            return
        if place.deaths >= MOST_DEATHS and not self.live:
            raise ScusumError(
                f"worker {place.number + 1} keeps dying ({error}). Check that its machine has this scusum, the footage "
                "at the same paths and enough memory; then go on with --resume."
            )
        if place.deaths <= MOST_DEATHS:
            self.warn(f"Worker {place.number + 1} was lost ({error}). Another takes over its streams.")
        for name in [name for name, dealt in self.streams.items() if dealt.place is place]:
            self._retry(name, "gap", f"its worker was lost ({error})")

    def _await(self, place: _Place, future: Future[Any], asked_at: float, live_seconds: float) -> bool:
        """Whether it is done, or must be done without for now."""
        seconds = LIVE_ANSWER_SECONDS if self.live and place.answered else ANSWER_SECONDS
        until = asked_at + live_seconds if self.live else math.inf
        while not wait([future], max(min(until - time.monotonic(), 0.5), 0)).done:
            now, remote = time.monotonic(), place.link is not None and place.link.remote
            self.give_up_at = min(self.give_up_at, now + STOPPING_SECONDS if self.stop.is_set() else math.inf)
            if remote and (now > asked_at + seconds or now > self.give_up_at):
                raise WorkerLostError(f"no answer in {seconds:g} s")
            if now >= until:
                return False
        return True

    def request(self, orders: Mapping[str, Order]) -> None:
        self._send()
        shares: dict[_Place, dict[str, Order]] = {}
        for name, order in orders.items():
            if name not in self.unsent:
                shares.setdefault(self.streams[name].place, {})[name] = order
        for place, share in shares.items():
            if place.link and place.round is None:
                place.orders, place.asked_at = share, time.monotonic()
                place.round = place.link.call("advance", {**share}, self.live or place.link.remote)

    def collect(self) -> dict[str, Block]:
        """The requested blocks. Their times are known at once, so the next can be requested before `settle`."""
        blocks: dict[str, Block] = {}
        self.behind = set()
        for place in self.places:
            try:
                if place.round and self._await(place, place.round, place.asked_at, LIVE_ROUND_SECONDS):
                    blocks |= self._received(place, place.round.result())
            except Exception as error:
                if not (self.live or isinstance(error, WorkerLostError)):
                    raise
                self._replace(place, error)
        for name, notice in self.notices.items():
            blocks[name] = [*blocks.get(name, ([], False))[0], notice], False
        self.notices = {}
        return blocks

    def _received(self, place: _Place, own: Round) -> dict[str, Block]:
        place.round, place.answered, place.deaths = None, True, 0
        self.tasks += own.tasks
        self.behind |= place.orders.keys() & own.behind
        for name in place.orders.keys() & own.failures.keys():
            if not self.live:
                raise own.failures[name]
            self._retry(name, "offline", f"reading or scoring it failed ({cause(own.failures[name])})")
        blocks, now = {name: block for name, block in own.blocks.items() if name in place.orders}, time.monotonic()
        for name, (items, ended) in blocks.items():
            (dealt := self.streams[name]).ended = ended
            if items:
                before, dealt.position = dealt.position, dealt.assignment.source.position_after(dealt.position, items)
                dealt.moved_at = now
                dealt.retry_seconds *= before.reached[0] == dealt.position.reached[0]
        return blocks

    def settle(self) -> None:
        """Wait until the collected observations have their assessments."""
        while self.tasks:
            self.tasks.pop().result()

    def ask(self, name: str, method: str, *arguments: Any) -> Any:
        """A method of the stream's `StreamWork`. WorkerLostError means that it cannot be had now."""
        while name in self.streams:
            self._send()
            place, now = self.streams[name].place, time.monotonic()
            late = place.round and not place.round.done() and now > place.asked_at + LIVE_CALL_SECONDS
            if place.link is None or name in self.unsent or (self.live and late):
                break
            try:
                if not self._await(
                    place, future := place.link.call("ask", name, method, *arguments), now, LIVE_CALL_SECONDS
                ):
                    break
                return future.result()
            except WorkerLostError as error:
                self._replace(place, error)
        raise WorkerLostError("its worker does not answer")

    def show_latest(self, names: Collection[str], show: Callable[[str, Any], None], seconds: float = 0.0) -> None:
        """Each stream's last picture or values are shown when they come, which is waited for only so long."""

        def shown(future: Future[dict[str, Any]]) -> None:
            for name, seen in () if future.cancelled() or future.exception() else future.result().items():
                show(name, seen)

        futures = []
        for place in self.places:
            own = [name for name in names if name in self.streams and self.streams[name].place is place]
            if own and place.link and place.answered:
                futures.append(future := place.link.call("latest", own))
                future.add_done_callback(shown)
        wait(futures, seconds)

    def close(self) -> None:
        for place in self.places:
            if place.link:
                place.link.close()
        self.host.close()
