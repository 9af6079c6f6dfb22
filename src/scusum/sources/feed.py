"""How a stream's observations reach the monitor: on demand from recordings, or through a queue from live sources."""

import itertools
import math
import threading
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

from scusum.errors import ScusumError
from scusum.sources.live.camera import Camera
from scusum.sources.live.certificates import Verification
from scusum.sources.live.follow import Follower
from scusum.sources.live.pacing import Pace
from scusum.sources.live.subscription import Subscription
from scusum.sources.observations import Cursor, Item, Notice, Observation, Position
from scusum.sources.preprocessing import Preprocessing
from scusum.sources.previews import kept_preview
from scusum.sources.reader import StreamReader
from scusum.sources.recording import TIME_TOLERANCE, Footage, Recording
from scusum.sources.tables.inference import table_layout
from scusum.sources.video.hardware import hardware_for
from scusum.sources.video.idling import Gate

QUEUE_LENGTH = 128
# A camera is behind once its packets wait this long, or its queue is half full.
BEHIND_SECONDS = 5.0

Block = tuple[list[Item], bool]
"""A stream's next items, and whether they are its last."""


@dataclass(frozen=True)
class Source:
    preprocessing: Preprocessing
    recordings: tuple[Recording, ...] = ()
    camera: Footage | None = None
    """Or MQTT topics, which likewise go on whether they are read or not."""
    followed: tuple[Footage, ...] = ()
    timeout: float = 10.0
    light_observations: int = 0
    """About how many observations the recordings hold, if they are small frames or rows; otherwise 0."""
    watch_from: float = 0.0
    idle: bool = False
    large: bool = False
    """Whether a GPU's decoder may be worth its while."""
    pixels: float | None = None
    """How many are decoded for each observation, where that is known."""
    verify: Verification = False
    normal_table: Recording | None = None
    """For live rows, a table of the normal regime. It shows what the rows that have come so far cannot."""
    may_idle: bool = False
    """Whether it is a camera that can begin and cease to idle while it is read."""

    @property
    def live(self) -> bool:
        return self.camera is not None or bool(self.followed)

    def connected(self, reader: StreamReader, stop: threading.Event) -> Camera | Subscription:
        assert self.camera is not None
        if self.normal_table:
            return Subscription(self.camera.path, self.normal_table, reader, self.timeout, stop)
        return Camera(self.camera.path, self.camera.rate, reader, self.timeout, stop, self.verify)

    def after_pause(self, position: Position, seconds: float) -> Position:
        """A camera goes on while nothing reads it."""
        return Position(replace(position.cursor, time=position.cursor.time + seconds)) if self.camera else position

    def position_after(self, position: Position, items: Sequence[Item]) -> Position:
        last = next((item for item in reversed(items) if isinstance(item, Observation)), None)
        if self.camera and items:
            index, stillness = items[-1].index + (items[-1] is last), (last or position.cursor).stillness
            return Position(Cursor(index=index, time=items[-1].time, stillness=stillness))
        cursor, taken = position.cursor, position.taken
        for item in items:
            if isinstance(item, Cursor):
                cursor, taken = item, 0
            else:
                taken += isinstance(item, Observation) or item.event == "gap"
        if not (self.followed or self.idle):
            return Position(cursor, taken)
        return Position(cursor, taken, *((last.index + 1, last.time) if last else (position.index, position.time)))


def _learned_until(source: Source) -> float:
    """The date up to which a log's own beginning was learned. Once the log is rotated, it begins with other rows."""
    if (normal := source.normal_table) and normal.end == source.watch_from:
        with suppress(ScusumError):
            layout = table_layout(normal)
            if layout.clock and layout.clock.dated and layout.ends:
                return (layout.clock.read(layout.ends[0]) or 0.0) + source.watch_from
    return math.inf


def _resumed(
    items: Iterable[Item], position: Position, watch_from: float = 0.0, idle: bool = False, until: float = math.inf
) -> Iterator[Item]:
    """Read again from the cursor, which is exact where seeking is not, and pass over what was dealt with.

    What is dated from `until` on is watched even before `watch_from`.
    """

    def learned(item: Observation) -> bool:
        return item.time < watch_from - TIME_TOLERANCE and not (item.zero and item.zero.seconds + item.time >= until)

    # An idle stream may rest at other moments this time, and a growing table have other gaps.
    remaining, by_index = 0, idle or position.cursor.bookmark is not None
    for item in items:
        if isinstance(item, Cursor):
            remaining = position.taken if item == position.cursor and not by_index else 0
            if remaining:
                continue
        elif (by_index and item.index < position.index) or (isinstance(item, Observation) and learned(item)):
            continue
        if remaining:
            remaining -= 1
        else:
            yield item


class RecordedFeed:
    def __init__(
        self, source: Source, position: Position, threads: int, hardware: str | None = None, gate: Gate | None = None
    ) -> None:
        reader = StreamReader(source.preprocessing, position.cursor, None, threads, hardware)
        if gate:
            reader.idle_behind(gate, live=False)
        self.items = _resumed(reader.read_all(source.recordings), position, source.watch_from, source.idle)

    def take(self, count: int) -> Block:
        items = list(itertools.islice(self.items, count))
        for item in items:
            if isinstance(item, Observation) and not item.rested:
                # It is read again if an alarm needs it.
                item.picture = None
        return items, len(items) < count

    def close(self) -> None:
        self.items = iter(())

    def wait(self) -> None:
        """Nothing runs between calls."""


class LiveFeed:
    """Reads in a thread of its own, so that a dead camera holds up nothing."""

    def __init__(
        self, source: Source, position: Position, hardware: str | None = None, gate: Gate | None = None
    ) -> None:
        self.queue: deque[Item] = deque()
        self.changed = threading.Condition()
        self.stop = threading.Event()
        self.loss: Notice | None = None
        self.ended, self.heard_at = False, time.monotonic()
        self.failure: Exception | None = None
        self.awaited: Follower | Subscription | None = None
        """A source that can tell when its next observation is still on its way."""
        self.reader = reader = StreamReader(source.preprocessing, position.cursor, kept_preview, 1, hardware)
        if gate:
            reader.idle_behind(gate, live=source.camera is not None)
        self.camera = source.connected(reader, self.stop) if source.camera else None
        self.pace, self.crowded = self.camera.pace if isinstance(self.camera, Camera) else Pace(), False
        if self.camera:
            self.awaited = self.camera if isinstance(self.camera, Subscription) else None
            items: Iterable[Item] = self.camera
        else:
            told = self.put, position, source.normal_table
            self.awaited = follower = Follower(source.followed, reader, source.timeout, self.stop, *told)
            items = _resumed(follower, position, source.watch_from, source.idle, _learned_until(source))
        self.thread = threading.Thread(target=self._run, args=(items,), daemon=True)
        self.thread.start()

    @property
    def behind(self) -> bool:
        """Whether idling would help it to keep up."""
        late = self.crowded or self.pace.lag > BEHIND_SECONDS
        return late and isinstance(self.camera, Camera) and self.camera.timed

    def _run(self, items: Iterable[Item]) -> None:
        try:
            for item in items:
                self.put(item)
        except Exception as error:
            self.failure = error
        else:
            self.ended = True

    def put(self, item: Item) -> None:
        with self.changed:
            # Files wait for their turn. A camera does not, and its newest frames matter most.
            if self.camera is None or self.camera.finite:
                self.changed.wait_for(lambda: len(self.queue) < QUEUE_LENGTH or self.stop.is_set())
            elif len(self.queue) >= QUEUE_LENGTH:
                self._drop_oldest()
            self.queue.append(item)

    def _drop_oldest(self) -> None:
        for place, oldest in enumerate(self.queue):
            if isinstance(oldest, Observation):
                del self.queue[place]
                loss = self.loss or Notice("gap", oldest.index, oldest.time, "frames were dropped under overload")
                self.loss = replace(loss, dropped=loss.dropped + 1)
                return

    def take(self, count: int) -> Block:
        """All that has arrived, without waiting; the queue's length bounds it."""
        failure, self.crowded = self.failure, 2 * len(self.queue) > QUEUE_LENGTH
        if not (self.queue or self.ended):
            if failure:
                raise failure
            if self.awaited and self.awaited.last_change > self.heard_at:
                self.heard_at = self.awaited.last_change
                return [Notice("writing", self.reader.index, self.reader.time, "")], False
            return [], False
        with self.changed:
            ended, items = self.ended, [*self.queue, *filter(None, [self.loss])]
            if self.loss:
                items.sort(key=lambda item: item.time)
            self.queue.clear()
            self.loss = None
            self.changed.notify_all()
        return items, ended

    def close(self) -> None:
        self.closed_at = time.monotonic()
        self.stop.set()
        with self.changed:
            self.changed.notify_all()

    def wait(self) -> None:
        """Let the thread leave FFmpeg before the process ends; one that is stuck on a dead camera is abandoned."""
        self.thread.join(max(0.0, self.closed_at + 2 - time.monotonic()))


def open_feed(
    source: Source, position: Position, threads: int, device: str, gate: Gate | None
) -> RecordedFeed | LiveFeed:
    hardware = hardware_for(device) if source.large else None
    return (
        LiveFeed(source, position, hardware, gate)
        if source.live
        else RecordedFeed(source, position, threads, hardware, gate)
    )
