"""Streams with their decoders and networks. Footage goes in, and only evidence comes out."""

import bisect
import os
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, replace

import numpy as np

from scusum.adaptation.learned import Learned
from scusum.adaptation.schedule import Schedule
from scusum.adaptation.taught import Taught
from scusum.detection.calibration.fitting import Calibration
from scusum.detection.event import Event
from scusum.detection.evidence.interface import UNKNOWN
from scusum.machine import allow_open_streams, worker_pool
from scusum.monitor.alarm_pictures import (
    FOOTAGE_OBSERVATIONS,
    draw_alarm,
    footage_file,
    footage_window,
    pictured_windows,
    reread,
    seen,
)
from scusum.monitor.workers.assessor import Assessor, Waiting
from scusum.monitor.workers.cluster import Order, Seen
from scusum.monitor.workers.gate import StreamGate
from scusum.monitor.workers.key_frame_batcher import KeyFrameBatcher
from scusum.planning.setup import build_scorers
from scusum.planning.stream_plans import USUAL_CAMERA_RATE
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scoring
from scusum.sources.feed import Block, Source, open_feed
from scusum.sources.observations import Observation, Position
from scusum.sources.previews import preview
from scusum.sources.reader_process import ReaderProcess
from scusum.training.saved_model import TrainedRegime

# Observations in a round, over all streams. Memory bounds a light round; a heavy one should take only seconds, since
# progress and stopping wait for it.
LIGHT_ROUND, MIDDLE_ROUND, HEAVY_ROUND = 8192, 2048, 256
PIXELS_A_ROUND = 10**9
SHORTEST_BLOCK, IDLE_BLOCK, LONGEST_BLOCK = 8, 16, 256
# A live camera cannot be read again, so this many of its observations are kept to show an alarm and to learn from it.
LIVE_MEMORY = FOOTAGE_OBSERVATIONS + 4
# A reader process takes half a second to start, and the loop keeps up with only so many.
OBSERVATIONS_A_READER, MOST_READERS = 5000, 8
MOST_DECODER_THREADS = 16


def _round_length(source: Source) -> int:
    if source.light_observations:
        return LIGHT_ROUND
    return min(max(round(PIXELS_A_ROUND / (source.pixels or PIXELS_A_ROUND)), HEAVY_ROUND), MIDDLE_ROUND)


def block_lengths(sources: Mapping[str, Source]) -> dict[str, int]:
    """How many items of each stream are taken at a time."""
    rounds = {name: _round_length(source) for name, source in sources.items()}
    lengths = {name: min(max(size // len(sources), SHORTEST_BLOCK), LONGEST_BLOCK) for name, size in rounds.items()}
    # An idle stream's reader hears of its statistics only between blocks.
    return lengths | {name: IDLE_BLOCK for name, source in sources.items() if source.idle}


@dataclass(frozen=True)
class WorkerPlan:
    sources: dict[str, Source]
    models: dict[str, TrainedRegime]
    calibration: Calibration
    scoring: Scoring
    device: str
    threads: int
    schedules: dict[str, Schedule] = field(default_factory=dict)
    learned: dict[str, Learned] = field(default_factory=dict)
    taught: dict[str, list[Taught]] = field(default_factory=dict)


class Worker:
    def __init__(self, plan: WorkerPlan, positions: Mapping[str, Position]) -> None:
        allow_open_streams(len(plan.sources))
        self.plan, self.resources = plan, ExitStack()
        self.pool = self.resources.enter_context(worker_pool(plan.threads))
        self.scorers = build_scorers(plan.models, plan.scoring, device := choose_device(plan.device))
        shared = [Assessor(each, self.scorers[each.normal]) for each in plan.calibration.hypothesis_sets]
        self.assessors = {name: shared[plan.calibration.streams[name]] for name in plan.sources}
        batcher = self.resources.enter_context(closing(KeyFrameBatcher(len(plan.sources))))
        self.gates = {
            name: StreamGate(
                name,
                self.assessors[name],
                plan.schedules.get(name),
                source.preprocessing.fps or USUAL_CAMERA_RATE,
                batcher if source.live else None,
            )
            for name, source in plan.sources.items()
            if source.idle
        }
        for name, learned in plan.learned.items():
            self.adopt(name, learned)
        for name, lessons in plan.taught.items():
            self.teach(name, lessons)
        self.last: dict[str, np.ndarray] = {}
        self.lengths = block_lengths(plan.sources)
        self.readers = self._start_readers(positions)
        # A decoder's threads wait for each other's frames, so it takes several to fill each core that is left over.
        spare = -(-plan.threads // len(plan.sources))
        decoder_threads = min(4 * spare, MOST_DECODER_THREADS) if spare > 1 else 1
        self.feeds = {
            name: open_feed(source, positions[name], decoder_threads, str(device), self.gates.get(name))
            for name, source in plan.sources.items()
            if name not in self.readers
        }
        self.ahead: dict[str, Future[Block]] = {}
        self.withheld: dict[str, Block] = {}
        self.ended: set[str] = set()
        self.calm: dict[str, bool] = {}
        self.recent: dict[str, list[Observation]] = {name: [] for name, source in plan.sources.items() if source.live}

    def _start_readers(self, positions: Mapping[str, Position]) -> dict[str, ReaderProcess]:
        """The process of each stream that is better read outside this one."""
        light = [(name, source) for name, source in self.plan.sources.items() if source.light_observations]
        observations = sum(source.light_observations for _, source in light)
        count = min(len(light), observations // OBSERVATIONS_A_READER, self.plan.threads, MOST_READERS)
        readers: dict[str, ReaderProcess] = {}
        for number in range(count if self.plan.threads > 1 and os.name == "posix" else 0):
            share = dict(light[number::count])
            readers |= dict.fromkeys(share, self.resources.enter_context(closing(ReaderProcess(share, positions))))
        return readers

    def adopt(self, name: str, learned: Learned) -> None:
        hypotheses = self.plan.calibration.hypotheses(name)
        scorer = self.scorers[hypotheses.normal].extended(UNKNOWN, learned.model.network, learned.model.motion)
        lessons = self.assessors[name].lessons
        self.assessors[name] = Assessor(hypotheses.with_unknown(learned.record.unknown), scorer, lessons)
        if name in self.gates:
            self.gates[name].watch_with(self.assessors[name])

    def teach(self, name: str, lessons: Sequence[Taught]) -> None:
        assessors, own = [], self.assessors[name]
        for taught in lessons:
            scorer = own.scorer
            for regime, model in taught.models.items():
                scorer = scorer.extended(regime, model.network, model.motion)
            assessors.append((taught.lesson.name, Assessor(taught.hypotheses, scorer)))
        self.assessors[name] = replace(own, lessons=assessors)

    def latest(self, names: Collection[str]) -> dict[str, Seen]:
        return {name: seen(self.last.get(name), self.plan.sources[name].preprocessing) for name in names}

    def advance(self, orders: Mapping[str, Order]) -> dict[str, Block]:
        """The next block of each of these streams. Only the sampled observations keep their values."""
        blocks, tasks = self.begin(orders)
        for task in tasks:
            task.result()
        return blocks

    def begin(self, orders: Mapping[str, Order]) -> tuple[dict[str, Block], list[Future[None]]]:
        """Like `advance`, but without waiting for the tasks that assess the observations."""
        for name, order in orders.items():
            self.calm[name] = order.calm
            self._decode_ahead(name)
        blocks: dict[str, Block] = {}
        waiting: dict[Assessor, list[Waiting]] = defaultdict(list)
        tasks = []
        for name, order in orders.items():
            live = name in self.recent
            blocks[name] = self.feeds[name].take(self.lengths[name]) if live else self._take_until(name, order.limit)
            if not (observations := [item for item in blocks[name][0] if isinstance(item, Observation)]):
                continue
            for observation in observations:
                if (shown := observation.values if observation.picture is None else observation.picture) is not None:
                    self.last[name] = shown
            if live:
                # The whole block stays, however long, since an alarm may lie at its start.
                earlier = self.recent[name]
                kept = [each for each in earlier[-LIVE_MEMORY:] if earlier[-1].index - each.index < LIVE_MEMORY]
                self.recent[name] = [*kept, *map(replace, observations)]
                for observation in observations:
                    observation.picture = None
            if not (fresh := [observation for observation in observations if observation.values is not None]):
                continue
            indices, assessor = [each.index for each in fresh], self.assessors[name]
            keys, sampled = noise_keys(name, np.array(indices)), self._sampled(name, order, indices)
            waiting[assessor] += zip(fresh, keys, sampled, strict=True)
            # Full batches start at once, while other streams are still being decoded.
            while len(waiting[assessor]) >= (size := assessor.scorer.batch_size):
                tasks.append(self.pool.submit(assessor.assess, waiting[assessor][:size]))
                del waiting[assessor][:size]
        return blocks, tasks + [self.pool.submit(assessor.assess, rest) for assessor, rest in waiting.items() if rest]

    def _sampled(self, name: str, order: Order, indices: Sequence[int]) -> list[bool]:
        if (schedule := self.plan.schedules.get(name)) is None:
            return [False] * len(indices)
        # Beyond the limit, a sample may have begun that the order could not know of.
        return [each >= min(order.limit, order.changed_from) or schedule.samples(each) for each in indices]

    def _take(self, name: str) -> Block:
        if name in self.withheld:
            return self.withheld.pop(name)
        items, ended = self.ahead.pop(name).result()
        if ended:
            self.ended.add(name)
        self._decode_ahead(name)
        return items, ended

    def _take_until(self, name: str, limit: float) -> Block:
        items, ended = self._take(name)
        last = next((each for each in items if isinstance(each, Observation) and each.index + 1 >= limit), None)
        if last is None:
            return items, ended
        moment = round(last.time, 6)
        while not ended and round(items[-1].time, 6) <= moment:
            more, ended = self._take(name)
            items += more
        cut = bisect.bisect_right(items, moment, key=lambda item: round(item.time, 6))
        if cut == len(items):
            return items, ended
        self.withheld[name] = items[cut:], ended
        return items[:cut], False

    def _decode_ahead(self, name: str) -> None:
        if name in self.ahead or name in self.ended:
            return
        if name in self.gates:
            # Between a recording's blocks, so that what is decoded does not depend on the threads' timing.
            self.gates[name].calm = self.calm[name]
        if name in self.recent:
            return
        if name in self.readers:
            self.ahead[name] = self.readers[name].take(name, self.lengths[name])
        else:
            self.ahead[name] = self.pool.submit(self.feeds[name].take, self.lengths[name])

    def remembered(self, name: str, since: float) -> list[Observation]:
        """A live stream's latest observations from this time on."""
        return [observation for observation in self.recent[name] if observation.time >= since]

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]:
        """The files that show an alarm.

        `starts` holds the stream's time at the start of each recording, and `kept` what was remembered of a live
        stream at the alarm.
        """
        source, assessor = self.plan.sources[alarm.stream], self.assessors[alarm.stream]
        if source.live:
            observations = [*kept, *self.remembered(alarm.stream, kept[-1].time + 1e-7 if kept else 0.0)]
            files = {}
        else:
            observations = reread(source, starts, pictured_windows(alarm, rate), preview)
            files = footage_file(reread(source, starts, [footage_window(alarm, rate)]))
        return files | draw_alarm(observations, alarm, assessor.hypotheses, assessor.scorer, source.preprocessing, rate)

    def close(self) -> None:
        self.resources.close()
        for feed in self.feeds.values():
            feed.close()
        for feed in self.feeds.values():
            feed.wait()
