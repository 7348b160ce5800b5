"""Recognising a dense matrix as one rank-one term plus a few entries."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._store.spool import Records
from streamsdp._types import Array

#: Yields a matrix's upper triangle as sorted (rows, columns, values) without zeros, each time it is called.
Triangle = Callable[[], Iterator[Records]]

# The error of computing w v_i v_j, in the file's writer and again here.
_ROUNDING = 8 * np.finfo(float).eps


class Split(NamedTuple):
    """The matrix is weight x vector vector' + remainder."""

    weight: float
    vector: Array
    remainder: Triangle


def least_entries(n: int) -> int:
    """A term costs n numbers, so it is worth having only in the place of several times as many entries."""
    return max(4 * n, 100)


def _exact_product(matrix: Triangle, first_row: Array, pivot: float) -> Split | None:
    vector = first_row / pivot
    for rows, columns, values in matrix():
        if not (np.abs(first_row[rows] * vector[columns] - values) <= _ROUNDING * np.abs(values)).all():
            return None
    return Split(pivot, vector, lambda: iter(()))


def _constant(matrix: Triangle, support: Array, diagonal: Array, weight: float, most: int) -> Split | None:
    def remainder() -> Iterator[Records]:
        absent = np.flatnonzero(support & (diagonal == 0))
        yield absent, absent, np.full(len(absent), -weight)
        for rows, columns, values in matrix():
            other = values != weight
            yield rows[other], columns[other], values[other] - weight

    count = 0
    for _, _, values in matrix():
        other = values[values != weight]
        count += len(other)
        if count > most or not (np.abs(other - weight + weight - other) <= _ROUNDING * np.abs(other)).all():
            return None
    return Split(weight, support.astype(np.float64), remainder)


def split_rank_one(matrix: Triangle, n: int) -> Split | None:
    """The split of a matrix that is full on its support, and rank-one or mostly constant there.

    Every entry is checked against the split. It takes three passes at most, and O(n) memory.
    """
    support, diagonal, first_row = np.zeros(n, bool), np.zeros(n), np.zeros(n)
    first, count = None, 0
    for rows, columns, values in matrix():
        if len(rows):
            first = int(rows[0]) if first is None else first
            support[rows] = support[columns] = True
            on_diagonal, leading = rows == columns, rows == first
            diagonal[rows[on_diagonal]], first_row[columns[leading]] = values[on_diagonal], values[leading]
            count += len(rows)
    size, on_diagonal_count = int(support.sum()), np.count_nonzero(diagonal)
    if first is None or count < least_entries(n) or count - on_diagonal_count != size * (size - 1) // 2:
        return None
    with np.errstate(all="ignore"):
        if on_diagonal_count == size and (split := _exact_product(matrix, first_row, float(diagonal[first]))):
            return split
        candidates, votes = np.unique(first_row[support], return_counts=True)
        return _constant(matrix, support, diagonal, float(candidates[votes.argmax()]), count // 4)
