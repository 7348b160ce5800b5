"""Cutting the data into pieces: the units that a thread reads and hands to a kernel."""

import bisect
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from streamsdp._runtime.group import Group
from streamsdp._runtime.vectors import Vectors
from streamsdp._store.container import Container, StoredArray, damaged
from streamsdp._types import Array

#: Large enough to hide Python between kernel calls, small enough to stay in cache between read and use.
PIECE_ENTRIES = 1 << 18
#: Pieces for each thread.
_MANY = 32


class Piece(NamedTuple):
    """Rows of C, or constraints, `first` to `stop`, whose entries are `start` to `end`."""

    first: int
    stop: int
    start: int
    end: int


class Pieces:
    """Pieces of the constraints. Whoever goes through them may use each one's part of any m-vector."""

    def __init__(self, pieces: Sequence[Piece], vectors: Vectors) -> None:
        self._pieces, self._vectors = pieces, vectors

    def __len__(self) -> int:
        return len(self._pieces)

    def __getitem__(self, which: slice) -> "Pieces":
        return Pieces(self._pieces[which], self._vectors)

    def __iter__(self) -> Iterator[Piece]:
        for piece in self._pieces:
            yield piece
            self._vectors.leave(piece.first, piece.stop)


def piece_size(weight: int, parts: int, limit: int) -> int:
    """The largest size up to `limit` that gives each of `parts` threads about the same work."""
    count = parts * -(-weight // (parts * limit))
    if count >= _MANY * parts:  # One more hardly counts, and pieces of this size do not straddle chunks.
        return limit
    return max(1, min(limit, -(-weight // max(count, 1)) + parts))


def cut(offsets: Array, first: int, size: int) -> Iterator[Piece]:
    """Runs of whole rows with at most `size` entries and rows together. A longer row is a piece by itself."""
    weights = offsets + np.arange(len(offsets))
    at = 0
    while at < len(offsets) - 1:
        stop = max(at + 1, int(np.searchsorted(weights, weights[at] + size, "right")) - 1)
        yield Piece(first + at, first + stop, int(offsets[at]), int(offsets[stop]))
        at = stop


def require_ordered(container: Container, name: str, offsets: Array, entries: int) -> None:
    if offsets[0] < 0 or offsets[-1] > entries or (offsets[1:] < offsets[:-1]).any():
        raise damaged(container.name, f"{name} has an offset out of range or out of order")


class _Weights:
    """Entries plus rows before each row, read lazily for a binary search."""

    def __init__(self, offsets: StoredArray) -> None:
        self._offsets = offsets

    def __len__(self) -> int:
        return len(self._offsets)

    def __getitem__(self, index: int) -> int:
        value = np.empty(1, np.int64)
        self._offsets.read_into(index, value)
        return int(value[0]) + index


def share_of(offsets: StoredArray | None, count: int, group: Group) -> range:
    """This process's run of the `count` rows, balanced by entries."""
    if offsets is None or group.size == 1:
        return range(count * group.rank // group.size, count * (group.rank + 1) // group.size)
    weights = _Weights(offsets)
    ends = (weights[count] * rank // group.size for rank in (group.rank, group.rank + 1))
    return range(*(min(count, bisect.bisect_left(weights, end)) for end in ends))
