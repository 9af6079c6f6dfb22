"""One stream within a worker: its feed, its networks and its latest observations."""

import bisect
from collections.abc import Callable, Sequence
from concurrent.futures import Executor, Future
from copy import copy

import numpy as np

from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN
from scusum.monitor.workers import drawing
from scusum.monitor.workers.assessor import Assessor, Waiting
from scusum.monitor.workers.batcher import Batcher
from scusum.monitor.workers.gate import StreamGate
from scusum.monitor.workers.interface import Assignment, Order
from scusum.planning.stream_plans import USUAL_CAMERA_RATE
from scusum.scores.noise import noise_keys
from scusum.sources.feed import Block, LiveFeed, RecordedFeed, open_feed
from scusum.sources.observations import Observation
from scusum.sources.previews import drawn, preview
from scusum.sources.recording import Shown

# A live camera cannot be read again, so this many of its observations are kept to show an alarm and to learn from it.
LIVE_MEMORY = drawing.FOOTAGE_OBSERVATIONS + 4
# A resting camera has nothing to do before its next key frame, which is passed on at once.
RESTING_SECONDS = 2.5


class StreamWork:
    def __init__(self, own: Assignment, shared: Assessor, pool: Executor, batcher: Batcher) -> None:
        self.name, self.source, self.position, self.pool = own.name, own.source, own.position, pool
        self.gate: StreamGate | None = None
        if own.source.idle or own.source.may_idle:
            rate = own.source.preprocessing.fps or USUAL_CAMERA_RATE
            self.gate = StreamGate(own.name, rate, batcher if own.source.live else None)
        self.equip(own, shared)
        self.feed: RecordedFeed | LiveFeed | None = None
        self.ahead: Future[Block] | None = None
        self.withheld: Block | None = None
        self.ended = False
        self.last: Shown | None = None
        self.recent: list[Observation] = []

    def equip(self, own: Assignment, shared: Assessor) -> None:
        """Until it has learned something, the stream shares its assessor."""
        self.shared, self.assessor, self.schedule = shared, shared, own.schedule
        if learned := own.learned:
            scorer = shared.scorer.extended(UNKNOWN, learned.model.network, learned.model.motion)
            self.assessor = Assessor(own.hypotheses.with_unknown(learned.record.unknown), scorer)
        if own.taught:
            self.assessor = self.assessor.with_lessons(own.taught)
        if self.gate:
            self.gate.equip(self.assessor, own.schedule, own.source.idle)

    @property
    def behind(self) -> bool:
        """Whether it is a camera that should begin to idle."""
        return bool(self.gate and not self.gate.idle and isinstance(self.feed, LiveFeed) and self.feed.behind)

    def read_ahead(self, order: Order, decoder_threads: int = 1) -> None:
        if self.feed is None:
            device = str(self.shared.scorer.device)
            self.feed = open_feed(self.source, self.position, decoder_threads, device, self.gate)
        if self.ahead or self.ended:
            return
        if self.gate:
            # Between a recording's blocks, so that what is decoded does not depend on the threads' timing.
            self.gate.calm = order.calm
        if isinstance(self.feed, LiveFeed):
            resting = self.gate and self.gate.idle and order.calm and not self.gate.stirred
            self.feed.pace.gathering = RESTING_SECONDS if resting else order.pace
        else:
            self.ahead = self.pool.submit(self.feed.take, order.length)

    def take(self, order: Order) -> tuple[Block, list[Waiting]]:
        """The next block, and those of its observations that are to be assessed."""
        assert self.feed is not None
        block = self.feed.take(order.length) if self.source.live else self._take_until(order)
        if not (observations := [item for item in block[0] if isinstance(item, Observation)]):
            return block, []
        for observation in observations:
            if (shown := observation.values if observation.picture is None else observation.picture) is not None:
                self.last = shown
        if self.source.live:
            # The whole block stays, however long, since an alarm may lie at its start.
            kept = [each for each in self.recent[-LIVE_MEMORY:] if self.recent[-1].index - each.index < LIVE_MEMORY]
            self.recent = [*kept, *map(copy, observations)]
            for observation in observations:
                observation.picture = None
        if not (fresh := [observation for observation in observations if observation.values is not None]):
            return block, []
        indices, schedule = [each.index for each in fresh], self.schedule
        # Beyond the limit, a sample may have begun that the order could not know of.
        first = min(order.limit, order.changed_from)
        sampled = [schedule is not None and (each >= first or schedule.samples(each)) for each in indices]
        return block, list(zip(fresh, noise_keys(self.name, np.array(indices)), sampled, strict=True))

    def _take(self, order: Order) -> Block:
        block, self.withheld = self.withheld, None
        if block is None:
            assert self.ahead is not None
            block, self.ahead = self.ahead.result(), None
            self.ended = block[1]
            self.read_ahead(order)
        return block

    def _take_until(self, order: Order) -> Block:
        items, ended = self._take(order)
        last = next((each for each in items if isinstance(each, Observation) and each.index + 1 >= order.limit), None)
        if last is None:
            return items, ended
        moment = round(last.time, 6)
        while not ended and round(items[-1].time, 6) <= moment:
            more, ended = self._take(order)
            items += more
        cut = bisect.bisect_right(items, moment, key=lambda item: round(item.time, 6))
        if cut == len(items):
            return items, ended
        self.withheld = items[cut:], ended
        return items[:cut], False

    def remembered(self, since: float) -> list[Observation]:
        """A live stream's latest observations from this time on."""
        latest = [each for each in self.recent if each.time >= since]
        for each in latest:
            each.picture = None if each.picture is None else drawn(each.picture)
        return latest

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]:
        """The files that show an alarm.

        `starts` holds the stream's time at the start of each recording, and `kept` what was remembered of a live
        stream at the alarm.
        """
        source, own, files = self.source, self.assessor, {}
        if source.live:
            observations = [*kept, *self.remembered(kept[-1].time + 1e-7 if kept else 0.0)]
        else:
            observations = drawing.reread(source, starts, drawing.pictured_windows(alarm, rate), preview)
            files = drawing.footage_file(drawing.reread(source, starts, [drawing.footage_window(alarm, rate)]))
        return files | drawing.draw_alarm(observations, alarm, own.hypotheses, own.scorer, source.preprocessing, rate)

    def close(self) -> Callable[[], None]:
        """Gives a call that waits for the reading to end."""
        if self.feed is None:
            return lambda: None
        self.feed.close()
        return self.feed.wait
