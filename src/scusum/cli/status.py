"""The commands' exit statuses. A run whose footage was all read ends with 0, with or without alarms."""

CRASHED = 1
BAD_INPUT = 2
UNREAD = 3
INTERRUPTED = 130
