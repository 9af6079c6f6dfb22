"""Recorded feeds in a process of their own.

Reading small frames or rows is mostly Python. In a thread it would hold the interpreter's lock against the networks,
and no second core could help it.
"""

import pickle
import signal
import socket
import struct
import sys
from array import array
from collections.abc import Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from itertools import accumulate, pairwise
from typing import Any

import cv2
import numpy as np

from scusum.errors import ScusumError
from scusum.processes import start_module
from scusum.sources.feed import Block, Position, RecordedFeed, Source

_LENGTHS = struct.Struct("3Q")


def _send(connection: socket.socket, message: object) -> None:
    """Arrays travel beside the pickle, which spares two copies of every frame."""
    arrays: list[pickle.PickleBuffer] = []
    outline = pickle.dumps(message, 5, buffer_callback=arrays.append)
    parts = array("Q", (each.raw().nbytes for each in arrays)).tobytes(), outline, b"".join(arrays)
    for part in (_LENGTHS.pack(*map(len, parts)), *parts):
        connection.sendall(part)


def _receive_bytes(connection: socket.socket, count: int) -> memoryview:
    # One call as a rule, where multiprocessing's connections would take the interpreter's lock for every piece.
    content, filled = np.empty(count, np.uint8).data, 0
    while filled < count:
        if not (received := connection.recv_into(content[filled:], 0, socket.MSG_WAITALL)):
            raise ConnectionError
        filled += received
    return content


def _receive(connection: socket.socket) -> Any:
    lengths = _LENGTHS.unpack(_receive_bytes(connection, _LENGTHS.size))
    sizes, outline, content = (_receive_bytes(connection, length) for length in lengths)
    edges = pairwise(accumulate(sizes.cast("Q"), initial=0))
    return pickle.loads(outline, buffers=[content[start:end] for start, end in edges])


class ReaderProcess:
    """Needs POSIX. The child loads no torch, and ends when its parent does, however that ends."""

    def __init__(self, sources: Mapping[str, Source], positions: Mapping[str, Position]) -> None:
        self.connection, theirs = socket.socketpair()
        with theirs:
            self.process = start_module(__name__, stdin=theirs.fileno())
        self.caller = ThreadPoolExecutor(1)
        self.caller.submit(_send, self.connection, {name: (each, positions[name]) for name, each in sources.items()})

    def take(self, name: str, count: int) -> Future[Block]:
        return self.caller.submit(self._take, name, count)

    def _take(self, name: str, count: int) -> Block:
        try:
            _send(self.connection, (name, count))
            answer = _receive(self.connection)
        except ConnectionError:
            raise ScusumError(
                f"stream '{name}': the process that reads it ended with status {self.process.wait()}. "
                "Check the free memory and run `scusum check` on the site; then go on with --resume."
            ) from None
        if isinstance(answer, Exception):
            raise answer
        return answer

    def close(self) -> None:
        self.process.kill()
        self.caller.shutdown(cancel_futures=True)
        self.process.wait()
        self.connection.close()


def _serve() -> None:
    # A service manager sends this to every process of the service, and the parent still wants its last blocks.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    cv2.setNumThreads(1)
    with socket.socket(fileno=sys.stdin.fileno()) as connection, suppress(ConnectionError):
        starts = _receive(connection).items()
        feeds = {name: RecordedFeed(source, position, threads=1) for name, (source, position) in starts}
        while True:
            name, count = _receive(connection)
            try:
                answer: Block | Exception = feeds[name].take(count)
            except (ScusumError, OSError) as error:
                answer = error
            _send(connection, answer)


if __name__ == "__main__":
    _serve()
