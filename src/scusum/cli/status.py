"""The commands' exit statuses. A run whose footage was all read ends with 0, with or without alarms."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from scusum.runs.summary import Summary

CRASHED = 1
BAD_INPUT = 2
UNREAD = 3
INTERRUPTED = 130


def exit_status(summary: "Summary") -> int:
    if summary.ending == "interrupted" and not summary.live:
        return INTERRUPTED
    return UNREAD if any(stream.unread for stream in summary.streams.values()) else 0
