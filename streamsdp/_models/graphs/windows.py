"""A part of a streamed graph that is small enough to be held, for searches that jump between vertices."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from streamsdp._models.graphs.search import spare_bytes
from streamsdp._operators.oracle import Oracle
from streamsdp._solver.result import Result
from streamsdp._solver.setup import Setup
from streamsdp._store.spool import starts_of
from streamsdp._types import Array

#: Entries and rows of a window together, whatever the budget. A graph of a million edges still fits in one.
_MAX_WINDOW = 1 << 21
#: So small a window fits in the buffers that every plan has.
_MIN_WINDOW = 1 << 14


class Window(NamedTuple):
    """Both directions of each edge, by rows. Two vertices may be joined more than once."""

    offsets: Array
    columns: Array
    weights: Array


def capacity(setup: Setup, result: Result, bytes_each: int) -> int:
    """The entries and rows that a window may have, if a search needs so many bytes for each."""
    return int(min(max(spare_bytes(setup, result) // bytes_each, _MIN_WINDOW), _MAX_WINDOW))


def gather(oracle: Oracle, count: int, entries: Iterable[tuple[Array, Array, Array]]) -> Window:
    """From the (rows, columns, weights) that one pass yields on each process. All get the same window."""
    group = oracle.session.group
    own, sizes = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))], np.zeros(group.size)
    with oracle.session.data_pass(sizes):
        own.extend(entries)
        sizes[group.rank] = sum(len(rows) for rows, _, _ in own)
    ends = starts_of(sizes)
    rows, columns, weights = whole = [np.empty(ends[-1], part.dtype) for part in own[0]]
    for array, parts in zip(whole, zip(*own, strict=True), strict=True):
        np.concatenate(parts, out=array[ends[group.rank] : ends[group.rank + 1]])
        for rank in range(group.size):
            group.broadcast(array[ends[rank] : ends[rank + 1]], rank)
    own.clear()
    order = np.argsort(rows, kind="stable")
    return Window(starts_of(np.bincount(rows, minlength=count)), columns[order], weights[order])
