"""Constraints on single entries, sorted into the rows of a symmetric matrix so that they can be swept."""

from collections.abc import Callable

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._operators.oracle import Oracle
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.sort import Sorter
from streamsdp._store.stream import ChunkStream
from streamsdp._structure.structure import entries_of
from streamsdp._types import Array


def working_bytes(vector: int, max_rank: int) -> int:
    """For the sort, and then for the matrix in memory or its buffers, given the bytes of an m-vector.

    A budget that is too tight for the usual rank spends less on this too.
    """
    ample = min(8 * vector + 1_000_000, 64_000_000)
    least = min(max(vector // 4, 6_000_000), ample)
    return least + (ample - least) * min(max(max_rank - 8, 0), 56) // 56


def by_rows(oracle: Oracle, max_rank: int, value: Callable[[Array, Array], Array]) -> CostRows:
    """Both triangles of the entries off the diagonal, with value(constraints, right-hand sides).

    They are written as the C of a problem of their own, in scratch space unless they are few.
    """
    memory, scratch, bits = working_bytes(8 * oracle.m, max_rank), oracle.session.scratch, oracle.n.bit_length()
    sorter, meter = Sorter([np.float64], memory // 2, scratch), Meter("sorting by rows", 3 * oracle.m, "entries")
    try:
        with oracle.data_pass():
            for owners, i, j, _, rhs in entries_of(oracle.stored.constraints):
                off = i != j
                i, j, values = i[off].astype(np.int64), j[off].astype(np.int64), value(owners[off], rhs[off])
                sorter.append(i << bits | j, values)
                sorter.append(j << bits | i, values)
                meter.advance(len(i))
        with ProblemWriter(oracle.n, scratch=scratch, spill_bytes=memory // 2) as writer:
            for keys, values in sorter:
                writer.add_cost(keys >> bits, keys & (1 << bits) - 1, values)
                meter.advance(len(keys))
            container = writer.commit()
    finally:
        sorter.close()
    return CostRows(ChunkStream(container, memory // 2), oracle.session)
