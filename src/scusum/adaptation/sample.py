"""A stream's sampled observations on disk, as records of an index and its values.

The saved state says how many records count. Any beyond them are written again after a resume.
"""

from pathlib import Path

import numpy as np

from scusum.runs.state import Sample
from scusum.storage import writing

# Observations further apart than this are in different runs. Closer ones have only repeats between them.
LONGEST_STEP, LEAST_RUN = 12, 3


def _record(shape: tuple[int, ...]) -> np.dtype:
    return np.dtype([("index", "<i8"), ("values", "<f8" if len(shape) == 1 else "u1", shape)])


def append(folder: Path, sample: Sample, observations: list[tuple[int, np.ndarray]]) -> None:
    path, records = folder / sample.file, np.array(observations, _record(observations[0][1].shape))
    with writing(path):
        folder.mkdir(parents=True, exist_ok=True)
        with path.open("r+b" if path.exists() else "wb") as file:
            file.seek(sample.count * records.itemsize)
            file.write(records.tobytes())
    sample.count += len(records)


def read_runs(folder: Path, sample: Sample, shape: tuple[int, ...]) -> list[np.ndarray]:
    """What a power cut has lost of the file is simply not learned."""
    try:
        records = np.fromfile(folder / sample.file, _record(shape), sample.count)
    except OSError:
        return []
    indices = records["index"]
    usable = indices >= max(sample.start, 1)
    for start, stop in sample.left_out:
        usable &= (indices < start) | (indices >= stop)
    runs = np.split(records["values"][usable], np.flatnonzero(np.diff(indices[usable]) > LONGEST_STEP) + 1)
    return [np.ascontiguousarray(run) for run in runs if len(run) >= LEAST_RUN]
