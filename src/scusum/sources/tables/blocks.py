"""A table's rows on their way from the file to the stream: singly, or many in arrays."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from scusum.sources.tables.lines import batched

BLOCK_ROWS = 512


class Unreadable(str):
    """Why a sensor has no value, where its cell may well hold a reading."""


class PartialRow(NamedTuple):
    """A row with more to say than its values. An absent sensor's is NaN."""

    values: list[float]
    causes: dict[int, str]
    held: tuple[int, ...] = ()


class Line(NamedTuple):
    number: int
    time: float | None
    content: Any
    """Its values, a PartialRow, or what is wrong with it."""


class Block(NamedTuple):
    numbers: np.ndarray
    times: np.ndarray
    """NaN where a row has none."""
    values: np.ndarray
    others: np.ndarray
    """For a row that is not simply its values, what a Line would hold. Otherwise None."""

    @classmethod
    def of(cls, numbers: Any, width: int) -> "Block":
        """To be filled."""
        count = len(numbers)
        return cls(np.array(numbers, int), np.full(count, np.nan), np.zeros((count, width)), np.empty(count, object))

    def put(self, place: int, line: Line) -> None:
        self.times[place] = np.nan if line.time is None else line.time
        if self.values.shape[1] and not isinstance(line.content, str | PartialRow):
            self.values[place] = line.content
        else:
            self.others[place] = line.content

    def part(self, places: slice | np.ndarray) -> "Block":
        return Block(*(each[places] for each in self))

    def followed_by(self, other: "Block") -> "Block":
        return Block(*map(np.concatenate, zip(self, other, strict=True)))


def packed(lines: Iterable[Line], width: int) -> Iterator[Block]:
    """With no `width`, what the lines hold is kept as it is."""
    for batch in batched(lines, BLOCK_ROWS):
        block = Block.of([line.number for line in batch], width)
        for place, line in enumerate(batch):
            block.put(place, line)
        yield block


def unpacked(blocks: Iterable[Block]) -> Iterator[Line]:
    for block in blocks:
        for number, time, values, other in zip(*(each.tolist() for each in block), strict=True):
            yield Line(number, None if math.isnan(time) else time, values if other is None else other)
