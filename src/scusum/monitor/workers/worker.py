"""Streams with their decoders and networks. Footage goes in, and only evidence comes out."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace

import numpy as np

from scusum.detection.calibration.fitting import Calibration
from scusum.detection.evidence.hypotheses import HypothesisSet
from scusum.detection.rule import Event
from scusum.machine import allow_open_streams, worker_pool
from scusum.monitor.alarm_pictures import draw_alarm, reread
from scusum.planning.setup import build_scorers
from scusum.readings import Scored
from scusum.scores.device import choose_device
from scusum.scores.noise import noise_keys
from scusum.scores.scorer import Scoring
from scusum.sources.feed import Block, Source, open_feed
from scusum.sources.observations import Observation, Position, stacked_past
from scusum.sources.reader_process import ReaderProcess
from scusum.training.saved_model import TrainedRegime

# Observations in a round, over all streams. Memory bounds a light round; a heavy one should take only seconds, since
# progress and stopping wait for it.
LIGHT_ROUND, HEAVY_ROUND = 8192, 256
SHORTEST_BLOCK, LONGEST_BLOCK = 8, 256
# A live camera cannot be read again, so this many of its observations are kept for the report.
LIVE_MEMORY = 100
# A reader process takes half a second to start, and the loop keeps up with only so many.
OBSERVATIONS_A_READER, MOST_READERS = 5000, 8
MOST_DECODER_THREADS = 16


def block_lengths(sources: Mapping[str, Source]) -> dict[str, int]:
    """How many items of each stream are taken at a time."""
    rounds = {name: LIGHT_ROUND if source.light_observations else HEAVY_ROUND for name, source in sources.items()}
    return {name: min(max(size // len(sources), SHORTEST_BLOCK), LONGEST_BLOCK) for name, size in rounds.items()}


@dataclass(frozen=True)
class WorkerPlan:
    sources: dict[str, Source]
    models: dict[str, TrainedRegime]
    calibration: Calibration
    scoring: Scoring
    device: str
    threads: int


class Worker:
    def __init__(self, plan: WorkerPlan, positions: Mapping[str, Position]) -> None:
        allow_open_streams(len(plan.sources))
        self.plan, self.resources = plan, ExitStack()
        self.pool = self.resources.enter_context(worker_pool(plan.threads))
        self.scorers = build_scorers(plan.models, plan.scoring, choose_device(plan.device))
        self.lengths = block_lengths(plan.sources)
        self.readers = self._start_readers(positions)
        # A decoder's threads wait for each other's frames, so it takes several to fill each core that is left over.
        spare = -(-plan.threads // len(plan.sources))
        decoder_threads = min(4 * spare, MOST_DECODER_THREADS) if spare > 1 else 1
        self.feeds = {
            name: open_feed(source, positions[name], decoder_threads)
            for name, source in plan.sources.items()
            if name not in self.readers
        }
        self.ahead: dict[str, Future[Block]] = {}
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

    def advance(self, names: Sequence[str]) -> dict[str, Block]:
        """The next block of each of these streams, with each observation's values replaced by its assessment."""
        blocks, tasks = self.begin(names)
        for task in tasks:
            task.result()
        return blocks

    def begin(self, names: Sequence[str]) -> tuple[dict[str, Block], list[Future[None]]]:
        """Like `advance`, but without waiting for the tasks that assess the observations."""
        for name in names:
            self._decode_ahead(name)
        blocks: dict[str, Block] = {}
        waiting: dict[int, list[tuple[Observation, np.uint64]]] = defaultdict(list)
        tasks = []
        for name in names:
            live = name in self.recent
            block = self.feeds[name].take(self.lengths[name]) if live else self.ahead.pop(name).result()
            items, ended = blocks[name] = block
            if not ended:
                self._decode_ahead(name)
            observations = [item for item in items if isinstance(item, Observation)]
            if live:
                # The whole block stays, however long, since an alarm may lie at its start.
                self.recent[name] = [*self.recent[name][-LIVE_MEMORY:], *map(replace, observations)]
                for observation in observations:
                    observation.picture = None
            fresh = [observation for observation in observations if observation.values is not None]
            place = self.plan.calibration.streams[name]
            waiting[place] += zip(fresh, noise_keys(name, np.array([each.index for each in fresh])), strict=True)
            # Full batches start at once, while other streams are still being decoded.
            hypotheses = self.plan.calibration.hypothesis_sets[place]
            size = self.scorers[hypotheses.normal].batch_size
            while len(waiting[place]) >= size:
                tasks.append(self.pool.submit(self._assess, hypotheses, waiting[place][:size]))
                del waiting[place][:size]
        for place, rest in waiting.items():
            if rest:
                tasks.append(self.pool.submit(self._assess, self.plan.calibration.hypothesis_sets[place], rest))
        return blocks, tasks

    def _decode_ahead(self, name: str) -> None:
        if name in self.ahead or name in self.recent:
            return
        if name in self.readers:
            self.ahead[name] = self.readers[name].take(name, self.lengths[name])
        else:
            self.ahead[name] = self.pool.submit(self.feeds[name].take, self.lengths[name])

    def _assess(self, hypotheses: HypothesisSet, batch: Sequence[tuple[Observation, np.uint64]]) -> None:
        values, keys = np.stack([np.asarray(each.values) for each, _ in batch]), np.array([key for _, key in batch])
        past = stacked_past([each for each, _ in batch]) if hypotheses.needs_past(values) else None
        scored = Scored.of(self.scorers[hypotheses.normal].read(values, keys, hypotheses.passes, past), values, past)
        # Single precision leaves out the last bits, which can depend on the batch.
        for (observation, _), assessment in zip(batch, hypotheses.assess(scored, np.float32), strict=True):
            observation.values, observation.past, observation.assessment = None, None, assessment or ()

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
        source, hypotheses = self.plan.sources[alarm.stream], self.plan.calibration.hypotheses(alarm.stream)
        if source.live:
            observations = [*kept, *self.remembered(alarm.stream, kept[-1].time + 1e-7 if kept else 0.0)]
        else:
            observations = reread(source, starts, alarm, rate)
        return draw_alarm(observations, alarm, hypotheses, self.scorers[hypotheses.normal], source.preprocessing, rate)

    def close(self) -> None:
        self.resources.close()
        for feed in self.feeds.values():
            feed.close()
        for feed in self.feeds.values():
            feed.wait()
