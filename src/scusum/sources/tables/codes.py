"""Numbers that loggers write where they have no reading, such as -9999."""

from collections.abc import Sequence

import numpy as np

_NINES = [99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999]
# The ends of 16 and 32 bits, also in tenths; a DS18B20 that is unplugged; and the fills of climate data.
_OTHERS = [32767, -32767, -32768, 65535, 3276.7, -3276.8, 6553.5, 2**31 - 1, -(2**31), 2**32 - 1, -127, -7999, 1e20]
USUAL_CODES = np.sort(np.array([*(-each for each in _NINES), *_NINES[3:], *_OTHERS], np.float32))
# The overflow of SCPI instruments, NetCDF's fill and the end of float32 lie in this range, in many roundings.
OVERFLOWS = 9e36, 3.41e38


def looks_like_code(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values)
    # In single precision, which some loggers and file formats have put -999.9 through.
    singles = np.minimum(sizes, OVERFLOWS[0]).astype(np.float32) * np.sign(values).astype(np.float32)
    nearest = USUAL_CODES.take(USUAL_CODES.searchsorted(singles), mode="clip")
    return (singles == nearest) | ((sizes >= OVERFLOWS[0]) & (sizes <= OVERFLOWS[1]))


class MissingCodes:
    """A usual code is a reading only within the sensor's range so far, or that range's width from it."""

    def __init__(self, stated: Sequence[float] | None = None, ranges: Sequence[Sequence[float | None]] = ()) -> None:
        """The `stated` codes take the place of the usual ones, and are never readings."""
        self.stated, self.ranges = stated, np.array(ranges, float) if ranges else None

    def saved(self) -> list[list[float | None]]:
        return [] if self.ranges is None else np.where(np.isnan(self.ranges), None, self.ranges).tolist()  # type: ignore[call-overload]

    def find(self, rows: np.ndarray) -> np.ndarray:
        """Which values of the stream's next rows are codes."""
        if self.stated is not None:
            return np.isin(rows, self.stated)
        found = looks_like_code(rows)
        before = np.full((2, rows.shape[1]), np.nan) if self.ranges is None else self.ranges
        readings = np.where(found, np.nan, rows)
        low = np.fmin(np.fmin.accumulate(readings), before[0])
        high = np.fmax(np.fmax.accumulate(readings), before[1])
        self.ranges = np.array([low[-1], high[-1]])
        if not found.any():
            return found
        with np.errstate(over="ignore"):
            # A sensor that has hardly moved yet may still move by a tenth of its size.
            room = np.maximum(high - low, np.abs(high) / 10)
            return found & ~((low - room <= rows) & (rows <= high + room))
