"""Workers as Ray actors. Only evidence comes back, so the decision rule and the run folder are as in one process."""

import importlib.util
import logging
import os
import signal
import site
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from scusum import fallbacks
from scusum.adaptation.learned import Learned
from scusum.adaptation.taught import Taught
from scusum.detection.event import Event
from scusum.errors import ScusumError
from scusum.machine import core_count
from scusum.monitor.workers.cluster import Order, Seen, WorkerGoneError
from scusum.monitor.workers.worker import Worker, WorkerPlan
from scusum.sources.feed import Block
from scusum.sources.observations import Observation, Position

# A worker that dies this often with no progress between would die for ever.
MOST_RESTARTS = 4
# Ray waits for ever by itself: for a place for a worker, for an answer, and for an answer once the run is stopping.
PLACEMENT_SECONDS, ANSWER_SECONDS, STOPPING_SECONDS = 60.0, 600.0, 10.0


def require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        raise ScusumError("--ray needs Ray. Install scusum with its `ray` extra: pip install '.[ray]'")


def _gist(error: Exception) -> str:
    """Ray's messages run to many lines, and end with the cause."""
    return (str(error).strip().splitlines() or [type(error).__name__])[-1].strip().rstrip(".")


@contextmanager
def _environment(**variables: str) -> Iterator[None]:
    before = dict(os.environ)
    os.environ.update(variables)
    try:
        yield
    finally:
        os.environ.clear()
        os.environ.update(before)


@contextmanager
def _own_sigterm_handler() -> Iterator[None]:
    """`ray.init` installs one that exits at once, without the summary and the report."""
    handler = signal.getsignal(signal.SIGTERM)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, handler)


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    with ExitStack() as resources:
        resources.enter_context(_environment(RAY_USAGE_STATS_ENABLED="0"))
        options: dict[str, Any] = {}
        if address == "local":
            # Even with usage statistics off, Ray asks the clouds' metadata addresses where it runs, unless it finds
            # a cluster file in the home folder. Its single-machine mode keeps it on the loopback address.
            home = Path(resources.enter_context(tempfile.TemporaryDirectory()))
            (home / "ray_bootstrap_config.yaml").write_text("provider: {type: local}\n")
            private = {
                "HOME": str(home),
                "PYTHONUSERBASE": site.getuserbase(),
                "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
            }
            resources.enter_context(_environment(**private))
            options = {"include_dashboard": False, "num_cpus": core_count(), "object_store_memory": 256 << 20}
        import ray

        try:
            with _own_sigterm_handler():
                ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise ScusumError(
                f"--ray {address}: cannot connect ({_gist(error)}). Check the address and that this machine is a node "
                "of that cluster (`ray start --address`), or use 'local'."
            ) from None
        resources.callback(ray.shutdown)
        yield ray


class WorkerActor:
    """The actor. It builds its worker in a call, since Ray reports an error in a constructor as a death."""

    def has_cuda(self) -> bool:
        return torch.cuda.is_available()

    def open(self, plan: WorkerPlan, positions: Mapping[str, Position]) -> None:
        self.worker = Worker(plan, positions)

    def call(self, method: str, *arguments: Any) -> Any:
        return getattr(self.worker, method)(*arguments), [*fallbacks.said]


class RayCluster:
    """One worker for each of the cluster's free CUDA GPUs or, without any, for each of its cores."""

    def __init__(
        self,
        plan: WorkerPlan,
        positions: Mapping[str, Position],
        address: str,
        warn: Callable[[str], None],
        stop: threading.Event,
    ) -> None:
        self.plan, self.positions, self.warn, self.stop = plan, dict(positions), warn, stop
        self.stop_deadline = float("inf")
        self.resources = ExitStack()
        self.ray = self.resources.enter_context(_connected(address))
        cluster = self.ray.cluster_resources()
        cores, gpus = int(cluster.get("CPU", 1)), int(cluster.get("GPU", 0))
        # Ray counts Apple's GPU as a GPU too.
        on_gpus = gpus > 0 and sys.platform != "darwin" and plan.scoring.arithmetic != "int8" and plan.device != "cpu"
        if plan.device not in ("auto", "cpu") and not on_gpus:
            warn(f"Ray has no CUDA GPU, so scoring is on processors and not on '{plan.device}'.")
        free = int(self.ray.available_resources().get("GPU", 0)) if on_gpus else 0
        count = max(1, min(len(plan.sources), free if on_gpus else cores))
        self.threads = max(1, min(8, cores // gpus)) if on_gpus else 1
        self.owners = {name: place % count for place, name in enumerate(plan.sources)}
        self.on_gpu = [on_gpus] * count
        self.openings: dict[int, Any] = {}
        self.actors = [self._start(number) for number in range(count)]
        self.pending: dict[int, dict[str, Order]] = {}
        self.sent: dict[int, Any] = {}

    def _start(self, number: int) -> Any:
        """From the positions last received, so that a new worker repeats nothing and skips nothing."""
        gpu = self.on_gpu[number]
        # An actor that reserved its core could not be placed again once its machine is gone.
        actor = self.ray.remote(num_cpus=0, num_gpus=int(gpu), scheduling_strategy="SPREAD")(WorkerActor).remote()
        sources = {name: self.plan.sources[name] for name, owner in self.owners.items() if owner == number}
        plan = replace(self.plan, sources=sources, threads=self.threads, device="cuda" if gpu else "cpu")
        plan = replace(plan, learned={name: each for name, each in plan.learned.items() if name in sources})
        plan = replace(plan, taught={name: each for name, each in plan.taught.items() if name in sources})
        cuda = actor.has_cuda.remote()
        self.openings[number] = cuda, actor.open.remote(plan, {name: self.positions[name] for name in sources})
        return actor

    def _replace(self, number: int) -> None:
        self.ray.kill(self.actors[number])
        self.sent.pop(number, None)
        self.actors[number] = self._start(number)

    def _get(self, reference: Any, seconds: float) -> Any:
        deadline = time.monotonic() + seconds
        while True:
            if self.stop.is_set():
                self.stop_deadline = min(self.stop_deadline, time.monotonic() + STOPPING_SECONDS)
            try:
                return self.ray.get(reference, timeout=min(seconds, 1.0))
            except self.ray.exceptions.GetTimeoutError:
                if time.monotonic() >= self.stop_deadline:
                    raise WorkerGoneError from None
                if time.monotonic() >= deadline:
                    raise self.ray.exceptions.GetTimeoutError(f"no answer in {seconds:g} s") from None

    def _secure_gpu(self, number: int) -> None:
        """A worker that cannot have its GPU goes to a processor, unless the site insists on a GPU."""
        try:
            if self._get(self.openings[number][0], PLACEMENT_SECONDS):
                return
            trouble = f"Ray worker {number + 1} was given a GPU that PyTorch cannot use as CUDA"
        except self.ray.exceptions.GetTimeoutError:
            trouble = f"Ray worker {number + 1} got no GPU in {PLACEMENT_SECONDS:g} s"
        if self.plan.device != "auto":
            raise ScusumError(
                f"{trouble}. Free a CUDA GPU (see `ray status`) or set scoring.device to 'auto'; "
                "then go on with --resume."
            )
        self.warn(f"{trouble}. Its streams are scored on a processor, which is slower.")
        self.on_gpu[number] = False
        self._replace(number)

    def _call(self, number: int, method: str, *arguments: Any) -> Any:
        """The result of a method of this worker."""
        for _ in range(MOST_RESTARTS):
            try:
                if number in self.openings:
                    if self.on_gpu[number]:
                        self._secure_gpu(number)
                    self._get(self.openings[number][1], ANSWER_SECONDS)
                    del self.openings[number]
                sent = self.sent.pop(number, None) if method == "advance" else None
                result, said = self._get(sent or self.actors[number].call.remote(method, *arguments), ANSWER_SECONDS)
                for text in said:
                    fallbacks.say_once(text)
                return result
            except self.ray.exceptions.RayTaskError as error:
                if isinstance(error.cause, ScusumError):
                    raise ScusumError(f"Ray worker {number + 1}: {error.cause}") from None
                raise error.cause from error
            except self.ray.exceptions.RayError as error:
                # A service manager stops the workers along with this process.
                if self.stop.is_set():
                    raise WorkerGoneError from None
                cause = _gist(error)
                self.warn(f"Ray worker {number + 1} was lost ({cause}). Another takes over its streams.")
                self._replace(number)
        raise ScusumError(
            f"Ray worker {number + 1} keeps dying ({cause}). Check that every node has this scusum, the footage at "
            "the same paths and enough memory; then go on with --resume."
        )

    def request(self, orders: Mapping[str, Order]) -> None:
        shares: dict[int, dict[str, Order]] = {}
        for name, order in orders.items():
            shares.setdefault(self.owners[name], {})[name] = order
        self.pending = shares
        self.sent = {number: self.actors[number].call.remote("advance", own) for number, own in shares.items()}

    def collect(self) -> dict[str, Block]:
        blocks: dict[str, Block] = {}
        for number, own in self.pending.items():
            with suppress(WorkerGoneError):
                blocks |= self._call(number, "advance", own)
        for name, (items, _) in blocks.items():
            self.positions[name] = self.plan.sources[name].position_after(self.positions[name], items)
        return blocks

    def settle(self) -> None:
        """An actor answers only once its block is assessed."""

    def adopt(self, name: str, learned: Learned) -> None:
        self.plan = replace(self.plan, learned=self.plan.learned | {name: learned})
        self._call(self.owners[name], "adopt", name, learned)

    def teach(self, name: str, lessons: Sequence[Taught]) -> None:
        self.plan = replace(self.plan, taught=self.plan.taught | {name: list(lessons)})
        self._call(self.owners[name], "teach", name, lessons)

    def latest(self, names: Collection[str]) -> dict[str, Seen]:
        shares = ([name for name in names if self.owners[name] == number] for number in range(len(self.actors)))
        return {
            name: seen for n, own in enumerate(shares) if own for name, seen in self._call(n, "latest", own).items()
        }

    def remembered(self, name: str, since: float) -> list[Observation]:
        return self._call(self.owners[name], "remembered", name, since)

    def alarm_files(
        self, alarm: Event, starts: Sequence[float], rate: float | None, kept: Sequence[Observation]
    ) -> dict[str, bytes]:
        return self._call(self.owners[alarm.stream], "alarm_files", alarm, starts, rate, kept)

    def close(self) -> None:
        self.resources.close()
