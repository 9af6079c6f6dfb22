"""Workers as Ray actors. Only evidence comes back, so the decision rule and the run folder are as in one process."""

import importlib.util
import logging
import math
import os
import signal
import site
import sys
import tempfile
import threading
import time
from collections.abc import Collection, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from scusum import fallbacks
from scusum.errors import ScusumError
from scusum.machine import core_count
from scusum.monitor.workers.interface import Assignment, Link, WorkerLostError
from scusum.monitor.workers.worker import Worker, unpacked

# By itself, Ray would wait for ever for a free GPU.
PLACEMENT_SECONDS = 60.0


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

    def open(self, threads: int, device: str) -> None:
        self.worker = Worker(threads, device)

    def answer(self, *message: Any) -> Any:
        return self.worker.answer(*message)


class _OnRay:
    remote = True

    def __init__(self, host: "RayHost", number: int) -> None:
        self.host, self.ray, self.number, self.closed = host, host.ray, number, False
        self.actor: Any = None
        self.caller = ThreadPoolExecutor(1)
        self.opening = self.caller.submit(self._open)

    def _get(self, reference: Any, seconds: float = math.inf) -> Any:
        deadline = time.monotonic() + seconds
        while not self.closed:
            try:
                return self.ray.get(reference, timeout=min(seconds, 1.0))
            except self.ray.exceptions.GetTimeoutError:
                if time.monotonic() >= deadline:
                    raise
            except self.ray.exceptions.RayError as error:
                raise WorkerLostError(_gist(error)) from None
        raise WorkerLostError("it was stopped")

    def _place(self, gpus: int) -> None:
        # An actor that reserved its core could not be placed again once its machine is gone.
        self.actor = self.ray.remote(num_cpus=0, num_gpus=gpus, scheduling_strategy="SPREAD")(WorkerActor).remote()

    def _has_gpu(self) -> bool:
        """A worker that cannot have its GPU goes to a processor, unless the site insists on a GPU."""
        self._place(gpus=1)
        try:
            if self._get(self.actor.has_cuda.remote(), PLACEMENT_SECONDS):
                return True
            trouble = f"Ray worker {self.number + 1} was given a GPU that PyTorch cannot use as CUDA"
        except self.ray.exceptions.GetTimeoutError:
            trouble = f"Ray worker {self.number + 1} got no GPU in {PLACEMENT_SECONDS:g} s"
        self.ray.kill(self.actor)
        if self.host.device != "auto":
            raise ScusumError(
                f"{trouble}. Free a CUDA GPU (see `ray status`) or set scoring.device to 'auto'; "
                "then go on with --resume."
            )
        fallbacks.say_once(f"{trouble}. Its streams are scored on a processor, which is slower.")
        return False

    def _open(self) -> None:
        if not (gpu := self.host.on_gpus and self._has_gpu()):
            self._place(gpus=0)
        self._get(self.actor.open.remote(self.host.threads, "cuda" if gpu else "cpu"))

    def call(self, method: str, *arguments: Any) -> Future[Any]:
        def call() -> Any:
            self.opening.result()
            return unpacked(self._get(self.actor.answer.remote(method, *arguments)))

        return self.caller.submit(call)

    def close(self) -> None:
        self.closed = True
        self.caller.shutdown(cancel_futures=True)
        if self.actor:
            self.ray.kill(self.actor)


class RayHost:
    """One worker for each of the cluster's free CUDA GPUs or, without any, for each of its cores."""

    def __init__(self, address: str, device: str, arithmetic: str) -> None:
        self.device, self.resources = device, ExitStack()
        self.ray = self.resources.enter_context(_connected(address))
        cluster = self.ray.cluster_resources()
        cores, gpus = int(cluster.get("CPU", 1)), int(cluster.get("GPU", 0))
        # Ray counts Apple's GPU as a GPU too.
        self.on_gpus = gpus > 0 and sys.platform != "darwin" and arithmetic != "int8" and device != "cpu"
        if device not in ("auto", "cpu") and not self.on_gpus:
            fallbacks.say_once(f"Ray has no CUDA GPU, so scoring is on processors and not on '{device}'.")
        self.places = int(self.ray.available_resources().get("GPU", 0)) if self.on_gpus else cores
        self.threads = max(1, min(8, cores // gpus)) if self.on_gpus else 1

    def count(self, assignments: Collection[Assignment]) -> int:
        return max(self.places, 1)

    def start(self, number: int, count: int) -> Link:
        return _OnRay(self, number)

    def close(self) -> None:
        self.resources.close()
