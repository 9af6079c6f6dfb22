"""Starting the processes that work beside a run."""

import os
import subprocess
import sys
from contextlib import suppress
from typing import Any


def start_module(module: str, niceness: int = 0, **options: Any) -> subprocess.Popen[bytes]:
    """Run one of scusum's modules on one thread. It finds the modules that this process does, and no others."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OMP_NUM_THREADS": "1"}
    # A group of its own spares it Ctrl-C. A session would also give it a full share of the cores.
    group: dict[str, Any] = {"process_group": 0} if os.name == "posix" else {}
    process = subprocess.Popen([sys.executable, "-P", "-m", module], env=environment, **group, **options)
    with suppress(AttributeError, OSError):
        os.setpriority(os.PRIO_PROCESS, process.pid, os.getpriority(os.PRIO_PROCESS, 0) + niceness)
    return process
