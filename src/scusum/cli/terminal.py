"""Printing: bars and boxes on a terminal, plain lines elsewhere. Users' text is never taken for markup."""

import logging
import re
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table

from scusum.durations import describe_seconds

PLAIN_PROGRESS_SECONDS = 15.0
MOST_ROWS = 200

for _stream in (sys.stdout, sys.stderr):
    if hasattr(_stream, "reconfigure"):
        _stream.reconfigure(errors="backslashreplace")
output = Console(markup=False, highlight=False, emoji=False)
errors = Console(markup=False, highlight=False, emoji=False, stderr=True)


def _printable(text: str) -> str:
    """A file's name may hold control characters, which a terminal would obey."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", "?", text)


def say(text: str, style: str | None = None) -> None:
    output.print(_printable(text), style=style, soft_wrap=True)


def warn(text: str) -> None:
    say(f"warning: {text}", "yellow")


class _Warnings(logging.Handler):
    """What the library logs, such as a fallback from the GPU."""

    def emit(self, record: logging.LogRecord) -> None:
        # The output may go to a file on a disk that is full.
        with suppress(OSError):
            warn(record.getMessage())


logging.getLogger("scusum").addHandler(_Warnings())


def show_notes(notes: Iterable[str], most: int = 12) -> None:
    """What was guessed or left out."""
    distinct = list(dict.fromkeys(notes))
    for text in distinct[:most]:
        say(f"note: {text}.", "dim")
    if len(distinct) > most:
        say(f"note: and {len(distinct) - most:,} more, which `scusum check` lists.", "dim")


def complain(text: str, status: int) -> int:
    errors.print(_printable(text), style="red", soft_wrap=True)
    return status


def show_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    cells = [[_printable(str(cell)) for cell in row] for row in rows]
    if output.is_terminal:
        table = Table(*headings, box=box.SIMPLE_HEAD)
        for column in table.columns:
            column.overflow = "fold"
        for row in cells[:MOST_ROWS]:
            table.add_row(*row)
        output.print(table)
    else:
        lines = [list(headings), *cells[:MOST_ROWS]]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        for line in lines:
            say("  ".join(map(str.ljust, line, widths)).rstrip())
    if len(cells) > MOST_ROWS:
        say(f"... and {len(cells) - MOST_ROWS:,} more rows")


class Meter:
    """Progress with the time left."""

    def __init__(self, title: str) -> None:
        columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn()
        self.bar = Progress(*columns, TimeRemainingColumn(), console=output, transient=True)
        self.title, self.task = _printable(title), self.bar.add_task(_printable(title), total=None)
        self.first: tuple[float, float] | None = None
        self.printed = time.monotonic()

    def __enter__(self) -> "Meter":
        if output.is_terminal:
            self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        if output.is_terminal:
            self.bar.stop()

    def update(self, done: float, total: float | None, detail: str = "") -> None:
        now, text = time.monotonic(), f"{self.title} {detail}".strip()
        self.first = self.first or (now, done)
        if output.is_terminal:
            self.bar.update(self.task, completed=done, total=total, description=text)
        elif now - self.printed > PLAIN_PROGRESS_SECONDS * (1 if total else 20):
            self.printed = now
            if total and total >= done > self.first[1]:
                left = (total - done) * (now - self.first[0]) / (done - self.first[1])
                text += f": {done / total:.0%}, about {describe_seconds(round(left))} left"
            say(text)
