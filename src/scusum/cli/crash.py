"""What is said and saved when scusum itself fails."""

import contextlib
import platform
import sys
import tempfile
import traceback
from importlib.metadata import PackageNotFoundError, version

from scusum.cli.status import CRASHED
from scusum.cli.terminal import complain
from scusum.errors import redact

LONGEST_CAUSE = 200
_LIBRARIES = ("scusum", "torch", "lightning", "av", "numpy")


def _versions() -> str:
    found = [f"Python {platform.python_version()} on {platform.platform()}"]
    for name in _LIBRARIES:
        with contextlib.suppress(PackageNotFoundError):
            found.append(f"{name} {version(name)}")
    return ", ".join(found)


def report_crash(error: BaseException) -> int:
    """Print one line, and save the traceback in a file that only this user can read."""
    details = f"{_versions()}\n\n{redact(''.join(traceback.format_exception(error)))}"
    # Redacted before it is cut: a URL that has lost its @ no longer shows where the password is.
    cause = redact(traceback.format_exception_only(error)[0]).splitlines()[0][:LONGEST_CAUSE].rstrip(".")
    try:
        with tempfile.NamedTemporaryFile("wb", prefix="scusum-traceback-", suffix=".txt", delete=False) as file:
            file.write(details.encode(errors="backslashreplace"))
        place = f"in {file.name}"
    except OSError:
        print(details, file=sys.stderr)
        place = "above, as it could not be saved"
    message = f"error: scusum failed unexpectedly ({cause}). The traceback is {place}; please include it in a report."
    return complain(message, CRASHED)
