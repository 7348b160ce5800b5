"""The arrays `indptr` and `indices` of a CSR or CSC matrix, checked and expanded a batch at a time."""

from collections.abc import Callable, Iterator

import numpy as np

from streamsdp._store.spool import BATCH_RECORDS
from streamsdp._types import Array

#: Returns the next so many elements of an array.
NextElements = Callable[[int], Array]


def in_range(name: str, indices: Array, size: int, start: int = 0) -> Array:
    """As int64. `start` is the position of the first."""
    if indices.dtype.kind not in "iu" or np.ma.is_masked(indices):
        raise ValueError(f"{name} does not hold integers throughout")
    if len(indices) and not 0 <= indices.min() <= indices.max() < size:
        at = int(((indices < 0) | (indices >= size)).argmax())
        raise ValueError(f"{name} is out of range: it has {indices[at]} at position {start + at}, not 0 to {size - 1}")
    return np.asarray(indices, np.int64)


def expanded(
    pointers: NextElements, indices: NextElements, majors: int, minors: int, count: int, step: int = BATCH_RECORDS
) -> Iterator[tuple[Array, Array]]:
    """The rows and columns of a CSR matrix with room for `count` entries, or the columns and rows of a CSC matrix."""
    if (done := int(in_range("indptr", pointers(1), count + 1)[0])) != 0:
        raise ValueError(f"indptr starts at {done}, not at 0")
    for first in range(0, majors, BATCH_RECORDS):
        ends = in_range("indptr", pointers(min(BATCH_RECORDS, majors - first)), count + 1, first + 1)
        if (falls := np.diff(ends, prepend=done) < 0).any():
            raise ValueError(f"indptr decreases at position {first + 1 + falls.argmax()}")
        for start in range(done, ends[-1], step):
            stop = min(start + step, ends[-1])
            low, high = ends.searchsorted([start, stop - 1], "right")
            lengths = np.diff(ends[low:high], prepend=start, append=stop)
            major = np.repeat(np.arange(first + low, first + high + 1), lengths)
            yield major, in_range("indices", indices(stop - start), minors, start)
        done = int(ends[-1])
