"""The format of trace.csv, and of its earlier parts in traces/."""

import csv
import io
from collections.abc import Iterator, Sequence
from pathlib import Path

from scusum.errors import ScusumError
from scusum.runs.folder import TRACE, TRACES

HEADER = "stream,change,index,time,evidence,increment,statistic\n"
HEADER_WITH_SCORES = HEADER.replace("\n", ",normal_score,change_score\n")
Row = tuple[str, str, int, float, float, float]
"""Stream, change, index, time, increment and statistic."""
# What a spreadsheet takes for the start of a formula, and the apostrophe that guards against it.
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def score_cells(scores: Sequence[float]) -> str:
    """The end of a row. `unknown` has only the first score, and a stream has none before it is first scored."""
    return "".join(f",{each:.9g}" for each in scores) + "," * (2 - len(scores))


def as_text(name: str) -> str:
    return f"'{name}" if name.lstrip().startswith(_FORMULA_STARTS) else name


def row_prefix(stream: str, change: str) -> str:
    # Spreadsheets in some locales split at semicolons, which could start a formula inside an unquoted name.
    line = io.StringIO()
    writer = csv.writer(line, quoting=csv.QUOTE_ALL if ";" in stream + change else csv.QUOTE_MINIMAL)
    writer.writerow([as_text(stream), as_text(change)])
    return line.getvalue().removesuffix("\r\n") + ","


def read_trace(path: Path, offset: int = 0) -> Iterator[Row]:
    """From this byte on. A last line that a kill cut short is left out."""
    try:
        with path.open("rb") as file:
            file.seek(max(offset, len(first := file.readline())))
            width = first.count(b",") + 1
            rows = csv.reader(line.decode() for line in file if line.endswith(b"\n"))
            for row in rows:
                if len(row) != width:
                    raise ValueError(row)
                stream, change, index, time, _, increment, statistic = row[:7]
                names = stream.removeprefix("'"), change.removeprefix("'")
                yield *names, int(index), float(time), float(increment), float(statistic)
    except OSError as error:
        raise ScusumError(f"{path}: cannot be read: {error.strerror}. Restore it, or detect again.") from None
    except (ValueError, csv.Error):
        line = "" if offset else f", line {rows.line_num + 1}"
        raise ScusumError(f"{path}{line}: is damaged. Restore it, or detect again.") from None


def read_parts(folder: Path, part: int = 0, offset: int = 0) -> Iterator[Row]:
    """The run's trace from this byte of this part on: the earlier parts that are kept, and then trace.csv."""
    earlier = [path for path in sorted((folder / TRACES).glob("[0-9]" * 6 + ".csv")) if int(path.stem) >= part]
    for place, path in enumerate([*earlier, folder / TRACE]):
        yield from read_trace(path, 0 if place else offset)
