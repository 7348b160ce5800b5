"""What the variables of a MATLAB file are, in either version of the format."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

#: Batches of (positions, values). Positions count from 0 down the columns, as MATLAB's linear indices do.
Elements = Iterator[tuple[Array, Array]]
#: Returns the next so many numbers of an array.
Take = Callable[[int], Array]


class MatlabMatrix(NamedTuple):
    """A numeric array, sparse or dense. Its elements may include zeros; those of a vector come in order."""

    shape: tuple[int, ...]
    is_complex: bool
    elements: Callable[[], Elements]

    @property
    def size(self) -> int:
        return math.prod(self.shape)


class Cells(NamedTuple):
    """A cell array. Its values are parsed one after the other, down the columns."""

    shape: tuple[int, ...]
    values: Callable[[], Iterator["Value"]]


#: The variables of a file, or the fields of a structure. Each is parsed when it is called for.
Struct = dict[str, Callable[[], "Value"]]
#: Text is kept only if it is one letter. None stands for anything else.
Value = MatlabMatrix | Struct | Cells | str | None
EMPTY = MatlabMatrix((0, 0), False, lambda: iter(()))


def sparse_elements(shape: tuple[int, ...], stored: int, starts: Take, rows: Take, values: Take) -> Elements:
    """From compressed columns, whose arrays of rows and values have room for `stored` elements."""
    height, width = shape
    if starts(1)[0] != 0:
        raise ValueError("the first column of a sparse matrix does not start at 0")
    done, last = 0, -1
    for first in range(0, width, BATCH_RECORDS):
        ends = starts(min(BATCH_RECORDS, width - first)).astype(np.int64)
        if (np.diff(ends, prepend=done) < 0).any() or ends[-1] > stored:
            raise ValueError("the columns of a sparse matrix do not match its elements")
        if ends[-1] == done:  # Empty columns take time too, and the caller watches the clock.
            yield np.empty(0, np.int64), np.empty(0)
        for start in range(done, ends[-1], BATCH_RECORDS):
            numbers = np.arange(start, min(start + BATCH_RECORDS, ends[-1]))
            down = rows(len(numbers)).astype(np.int64)
            positions = (first + ends.searchsorted(numbers, "right")) * height + down
            if down.min() < 0 or down.max() >= height:
                raise ValueError("a row of a sparse matrix is out of range")
            if 1 in shape and (np.diff(positions, prepend=last) <= 0).any():
                raise ValueError("the elements of a sparse vector are out of order")
            last = positions[-1]
            yield positions, values(len(numbers))
        done = int(ends[-1])
