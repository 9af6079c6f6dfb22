"""What a user sees when scusum itself fails."""

import os
import subprocess
import sys

import pytest

URL = "rtsp://admin:hunter2" + "x" * 300 + "@127.0.0.1/door?token=sesame"
PROGRAM = """
import sys, tempfile, threading
import scusum.cli.app as app

def fail():
    try:
        raise ValueError(url)
    except ValueError as error:
        raise RuntimeError(f"cannot open {url}\\nsecond line") from error

def fail_in_a_thread():
    threading.Thread(target=fail).start()

def fail_with_nowhere_to_save():
    tempfile.tempdir += "/missing"
    fail()

tempfile.gettempdir()
url, name = sys.argv.pop(), sys.argv.pop()
app.command(globals()[name])
app.main(name.replace("_", "-"))
"""


def crash(name, folder):
    command = [sys.executable, "-c", PROGRAM, name, URL]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"TMPDIR": str(folder)})


@pytest.mark.parametrize(("name", "status"), [("fail", 1), ("fail_in_a_thread", 0)])
def test_an_unexpected_exception_is_one_line_and_a_saved_traceback(tmp_path, name, status):
    result = crash(name, tmp_path)
    (saved,), (message,) = tmp_path.glob("scusum-traceback-*"), result.stderr.splitlines()
    assert result.returncode == status
    assert "RuntimeError: cannot open rtsp://***@127.0.0.1/door" in message and str(saved) in message
    details = saved.read_text()
    assert all(text in details for text in ("in fail", "ValueError: rtsp://***@", "second line", "torch 2."))
    assert not any(secret in details + message for secret in ("hunter2", "sesame"))


def test_a_traceback_that_cannot_be_saved_is_printed(tmp_path):
    result = crash("fail_with_nowhere_to_save", tmp_path)
    assert result.returncode == 1 and "in fail" in result.stderr and "could not be saved" in result.stderr
    assert "hunter2" not in result.stderr
