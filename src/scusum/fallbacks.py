"""Saying that work which a GPU was to do is left to the processor."""

import logging
import threading

said: list[str] = []
"""By this process. Ray's workers pass theirs on."""
_lock = threading.Lock()


def say_once(text: str) -> None:
    """Every stream and every connection meets the same cause, so the text should name only that."""
    with _lock:
        if text in said:
            return
        said.append(text)
    logging.getLogger("scusum").warning(text)
