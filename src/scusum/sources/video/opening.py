"""Opening an input in the same way on every PyAV."""

from typing import Any

import av
from av.container import InputContainer

# Recorders write tags in any encoding. PyAV 19 always tolerates that, and no longer takes the argument.
_TOLERANT: dict[str, Any] = {"metadata_errors": "ignore"} if int(av.__version__.split(".")[0]) < 19 else {}


def open_input(target: Any, **options: Any) -> InputContainer:
    return av.open(target, "r", **_TOLERANT, **options)
