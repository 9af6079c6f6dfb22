"""The format of trace.csv."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

from scusum.errors import ScusumError

HEADER = "stream,change,index,time,evidence,increment,statistic\n"
# What a spreadsheet takes for the start of a formula, and the apostrophe that guards against it.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def as_text(name: str) -> str:
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name


def row_prefix(stream: str, change: str) -> str:
    # Spreadsheets in some locales split at semicolons, which could start a formula inside an unquoted name.
    line = io.StringIO()
    writer = csv.writer(
        line, quoting=csv.QUOTE_ALL if ";" in stream + change else csv.QUOTE_MINIMAL, lineterminator=","
    )
    writer.writerow([as_text(stream), as_text(change)])
    return line.getvalue()


def read_trace(path: Path) -> Iterator[tuple[str, str, int, float, float, float]]:
    """Stream, change, index, time, increment and statistic. A last line that a kill cut short is left out."""
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = csv.reader(line for line in file if line.endswith("\n"))
            next(rows, None)
            for stream, change, index, time, _, increment, statistic in rows:
                names = stream.removeprefix("'"), change.removeprefix("'")
                yield *names, int(index), float(time), float(increment), float(statistic)
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Restore it, or detect again.") from None
    except (ValueError, csv.Error):
        raise ScusumError(f"{path}, line {rows.line_num}: is damaged. Restore it, or detect again.") from None
