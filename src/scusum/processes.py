"""Starting the processes that work beside a run, and talking to them."""

import os
import pickle
import socket
import struct
import subprocess
import sys
from contextlib import suppress
from typing import Any

_LENGTH = struct.Struct("Q")


def start_module(module: str, niceness: int = 0, **options: Any) -> subprocess.Popen[bytes]:
    """Run one of scusum's modules on one thread. It finds the modules that this process does, and no others."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    # A group of its own spares it Ctrl-C. A session would also give it a full share of the cores.
    group: dict[str, Any] = {"process_group": 0} if os.name == "posix" else {}
    process = subprocess.Popen([sys.executable, "-P", "-m", module], env=environment, **group, **options)
    with suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + niceness)
    return process


def send(connection: socket.socket, message: object) -> None:
    content = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    connection.sendall(_LENGTH.pack(len(content)) + content)


def _receive_bytes(connection: socket.socket, count: int) -> memoryview:
    # One call as a rule, where multiprocessing's connections would take the interpreter's lock for every piece.
    content, filled = memoryview(bytearray(count)), 0
    while filled < count:
        if not (received := connection.recv_into(content[filled:], 0, socket.MSG_WAITALL)):
            raise ConnectionError
        filled += received
    return content


def receive(connection: socket.socket) -> Any:
    return pickle.loads(_receive_bytes(connection, *_LENGTH.unpack(_receive_bytes(connection, _LENGTH.size))))
