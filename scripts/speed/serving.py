"""Cameras that send MPEG-TS over HTTP, each frame at its time, all from one thread."""

import heapq
import itertools
import random
import select
import socket
import time
from collections.abc import MutableSequence
from pathlib import Path

from speed.cameras import CLIP_SECONDS, KEY_FRAME_SECONDS, repeat

# Frames that fall due within this time go out together, which spares the server most of its wakings.
TICK_SECONDS = 0.01


def _frames(source: Path, rate: int, seconds: float) -> list[bytes]:
    chunks: list[bytes] = []

    class Sink:
        def write(self, content: bytes) -> None:
            # Each frame is flushed, in pieces of at most the muxer's buffer.
            joined = chunks and len(chunks[-1]) % (1 << 15) == 0
            chunks.append(chunks.pop() + content if joined else bytes(content))

    repeat(source, Sink(), seconds, format="mpegts", container_options={"flush_packets": "1", "max_delay": "0"})
    assert abs(len(chunks) / rate / seconds - 1) < 0.2, "a chunk is not a frame"
    return chunks


def serve(listener: socket.socket, source: Path, rate: int, seconds: float, refused: MutableSequence[int]) -> None:
    """`refused` counts the frames for which a socket had no room. A real camera would drop them, and so does this."""
    frames, numbers, asking = _frames(source, rate, seconds), itertools.count(), list[socket.socket]()
    due: list[tuple[float, int, int, socket.socket]] = []
    while True:
        for ready in select.select([listener, *asking], [], [], 0)[0]:
            if ready is listener:
                asking.append(listener.accept()[0])
                continue
            asking.remove(ready)
            ready.recv(1 << 16)
            ready.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
            ready.setblocking(False)
            # Real cameras neither send their key frames together nor see the same.
            first = random.randrange(0, CLIP_SECONDS, KEY_FRAME_SECONDS) * rate
            heapq.heappush(due, (time.monotonic() + random.uniform(0, KEY_FRAME_SECONDS), next(numbers), first, ready))
        now = time.monotonic()
        while due and due[0][0] <= now:
            at, camera, number, connection = heapq.heappop(due)
            try:
                refused[0] += connection.send(frames[number]) < len(frames[number])
            except BlockingIOError:
                refused[0] += 1
            except (OSError, IndexError):
                connection.close()
                continue
            heapq.heappush(due, (at + 1 / rate, camera, number + 1, connection))
        if not select.select([listener, *asking], [], [], 0)[0]:
            time.sleep(TICK_SECONDS)
