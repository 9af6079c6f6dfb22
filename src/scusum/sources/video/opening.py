"""Opening an input in the same way on every PyAV."""

import warnings
from typing import Any

import av
from av.container import InputContainer

# Recorders write tags in any encoding. PyAV 19 always tolerates that, and no longer takes the argument.
_TOLERANT: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}
# PyAV 19 warns of options that go unused, but which apply is known only once a server has answered or redirected.
if unused := getattr(av.error, "UnusedOptionWarning", None):
    warnings.filterwarnings("ignore", category=unused, module=__name__)


def open_input(target: Any, **options: Any) -> InputContainer:
    return av.open(target, "r", **_TOLERANT, **options)
