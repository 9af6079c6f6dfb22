"""Shards as Ray actors. Only evidence comes back, so the decision rule and the run folder are as in one process."""

import importlib.util
import logging
import os
import site
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from scusum.detection.rule import Event
from scusum.errors import ScusumError
from scusum.monitor.shard import Shard, ShardPlan
from scusum.sources.feed import Block, Position
from scusum.workers import core_count

# A worker that dies this often with no progress between would die for ever.
MOST_RESTARTS = 4


def require_ray() -> None:
    if importlib.util.find_spec("ray") is None:
        raise ScusumError("--ray needs Ray. Install scusum with its `ray` extra: pip install '.[ray]'")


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
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False, **options)
        except (ConnectionError, ValueError, RuntimeError) as error:
            raise ScusumError(
                f"--ray {address}: cannot connect ({error}). Check the address, or use 'local'."
            ) from None
        resources.callback(ray.shutdown)
        yield ray


class RayShards:
    """One shard for each of the cluster's GPUs or, without any, for each of its cores."""

    def __init__(
        self, plan: ShardPlan, positions: Mapping[str, Position], address: str, warn: Callable[[str], None]
    ) -> None:
        self.resources = ExitStack()
        self.ray = self.resources.enter_context(_connected(address))
        self.plan, self.positions, self.warn = plan, dict(positions), warn
        cluster = self.ray.cluster_resources()
        cores, gpus = int(cluster.get("CPU", 1)), int(cluster.get("GPU", 0))
        on_gpus = gpus > 0 and plan.scoring.arithmetic != "int8" and plan.device != "cpu"
        count = max(1, min(len(plan.sources), gpus if on_gpus else cores))
        self.threads = max(1, min(8, cores // gpus)) if on_gpus else 1
        self.device = "cuda" if on_gpus else "cpu"
        # An actor that reserved its core could not be placed again once its machine is gone.
        self.actor_class = self.ray.remote(num_cpus=0, num_gpus=int(on_gpus), scheduling_strategy="SPREAD")(Shard)
        self.owners = {name: place % count for place, name in enumerate(plan.sources)}
        self.actors = [self._start(number) for number in range(count)]
        self.pending: dict[int, tuple[list[str], Any]] = {}

    def _start(self, number: int) -> Any:
        """From the positions last received, so that a new worker repeats nothing and skips nothing."""
        sources = {name: self.plan.sources[name] for name, owner in self.owners.items() if owner == number}
        plan = replace(self.plan, sources=sources, threads=self.threads, device=self.device)
        return self.actor_class.remote(plan, {name: self.positions[name] for name in sources})

    def _result(self, number: int, reference: Any, call: Callable[[Any], Any]) -> Any:
        for _ in range(MOST_RESTARTS):
            try:
                return self.ray.get(reference)
            except self.ray.exceptions.RayTaskError as error:
                raise error.cause from None
            except self.ray.exceptions.RayError:
                self.warn(f"Ray worker {number + 1} was lost. Another takes over its streams.")
                self.ray.kill(self.actors[number])
                self.actors[number] = self._start(number)
                reference = call(self.actors[number])
        raise ScusumError(
            f"Ray worker {number + 1} keeps dying. Check that every node has this scusum, the footage at the same "
            "paths and enough memory; then go on with --resume."
        )

    def request(self, names: Sequence[str]) -> None:
        shares: dict[int, list[str]] = {}
        for name in names:
            shares.setdefault(self.owners[name], []).append(name)
        self.pending = {number: (own, self.actors[number].advance.remote(own)) for number, own in shares.items()}

    def collect(self) -> dict[str, Block]:
        blocks: dict[str, Block] = {}
        for number, (own, reference) in self.pending.items():
            blocks |= self._result(number, reference, lambda actor, own=own: actor.advance.remote(own))  # type: ignore[misc]
        for name, (items, _) in blocks.items():
            self.positions[name] = self.plan.sources[name].position_after(self.positions[name], items)
        return blocks

    def settle(self) -> None:
        """An actor answers only once its block is weighed."""

    def excerpt(self, alarm: Event, starts: Sequence[float], rate: float | None) -> dict[str, bytes]:
        def call(actor: Any) -> Any:
            return actor.excerpt.remote(alarm, starts, rate)

        number = self.owners[alarm.stream]
        return self._result(number, call(self.actors[number]), call)

    def close(self) -> None:
        self.resources.close()
