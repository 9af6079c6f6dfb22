"""The processes that train together, one for each device of each node. The first decides, prints and saves."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from lightning.pytorch.plugins import environments
from torch import distributed

from scusum.errors import ScusumError
from scusum.site.schema import Training

Answer = TypeVar("Answer")
# In the order in which Lightning looks for them.
_LAUNCHERS: tuple[type[environments.ClusterEnvironment], ...] = (
    environments.TorchElasticEnvironment,
    environments.SLURMEnvironment,
    environments.LSFEnvironment,
    environments.MPIEnvironment,
)


def _node_rank(nodes: int) -> int:
    """Without a meeting place and a rank of its own, a node would wait half an hour for the others."""
    rank, port = (os.environ.get(name, "") for name in ("NODE_RANK", "MASTER_PORT"))
    if not (os.environ.get("MASTER_ADDR") and port.isdecimal() and rank.isdecimal() and int(rank) < nodes):
        raise ScusumError(
            f"training.nodes: is {nodes}, so each node needs MASTER_ADDR and MASTER_PORT set to the first one's "
            f"address and a port, and its own NODE_RANK from 0 to {nodes - 1}. Set them, or set nodes to 1."
        )
    return int(rank)


def is_first_process(training: Training) -> bool:
    """Lightning itself knows a process's rank only once it trains."""
    if training.nodes == 1 and training.devices == 1:
        return True
    if launcher := next((each for each in _LAUNCHERS if each.detect()), None):
        return launcher().global_rank() == 0
    node = _node_rank(training.nodes) if training.nodes > 1 else 0
    return node == 0 and environments.LightningEnvironment().local_rank() == 0


def _have_met() -> bool:
    return distributed.is_available() and distributed.is_initialized()


def as_the_first_finds(find: Callable[[], Answer]) -> Answer:
    """For reading what the first process has saved, which a shared disk may show to the others only later.

    They meet when the first regime trains. Until then nothing has been saved, and each looks for itself.
    """
    if not _have_met():
        return find()
    answer: list[Any] = [find() if distributed.get_rank() == 0 else None]
    distributed.broadcast_object_list(answer, 0)
    return answer[0]


@contextmanager
def together() -> Iterator[None]:
    """No process ends before the first has saved everything, and losing one is a message."""
    try:
        yield
        if _have_met():
            distributed.barrier()
            distributed.destroy_process_group()
    except RuntimeError as error:
        # Gloo, which connects processors, raises no class of its own.
        if not (isinstance(error, getattr(distributed, "DistError", ())) or "gloo" in str(error).lower()):
            raise
        raise ScusumError(
            "training: another of its processes has ended or cannot be reached. See what that one printed, check "
            f"MASTER_ADDR and MASTER_PORT, and run the command again on every node. ({str(error).splitlines()[0]})"
        ) from None
