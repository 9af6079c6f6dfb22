"""Starting the RTSP server of rtsp_server.py."""

import contextlib
import subprocess
from pathlib import Path

import pytest

SYSTEM_PYTHON = "/usr/bin/python3"


def has_rtsp_server():
    probe = [SYSTEM_PYTHON, "-c", "import gi; gi.require_version('GstRtspServer', '1.0')"]
    return Path(SYSTEM_PYTHON).exists() and subprocess.run(probe, capture_output=True).returncode == 0


@contextlib.contextmanager
def rtsp_server(video, port=0, certificate=None):
    """With a PEM file of a key and its certificate, it serves rtsps."""
    command = [SYSTEM_PYTHON, Path(__file__).with_name("rtsp_server.py"), video, str(port)]
    command += [certificate] if certificate else []
    with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
        try:
            yield int(server.stdout.readline())
        finally:
            server.kill()


needs_rtsp = pytest.mark.skipif(
    not has_rtsp_server(), reason="needs GStreamer's RTSP server; .ci/run names the packages"
)
