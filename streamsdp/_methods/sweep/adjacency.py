"""Constraints on single entries, sorted into the rows of a symmetric matrix so that they can be swept."""

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._operators.oracle import Oracle
from streamsdp._progress import Meter
from streamsdp._store.problem_writer import ProblemWriter
from streamsdp._store.sort import Sorter
from streamsdp._store.stream import ChunkStream


def working_bytes(vector: int, max_rank: int) -> int:
    """For the sort, and then for the matrix in memory or its buffers, given the bytes of an m-vector.

    A budget that is too tight for the usual rank spends less on this too.
    """
    ample = min(8 * vector + 1_000_000, 64_000_000)
    least = min(max(vector // 4, 6_000_000), ample)
    return least + (ample - least) * min(max(max_rank - 8, 0), 56) // 56


def by_rows(oracle: Oracle, max_rank: int, numbered: bool = False) -> CostRows:
    """Both triangles of the entries off the diagonal, each with its b; or if `numbered`, with its constraint.

    They are written as the C of a problem of their own, in scratch space unless they are few.
    """
    memory, scratch, bits = working_bytes(8 * oracle.m, max_rank), oracle.session.scratch, oracle.n.bit_length()
    sorter, meter = Sorter([np.float64], memory // 2, scratch), Meter("sorting by rows", 3 * oracle.m, "entries")
    try:
        with oracle.session.data_pass():
            for batch in oracle.stored.row_batches():
                for some in batch.entries():
                    owners, i, j, _ = some.where(some.rows != some.columns)
                    values = 1.0 * (batch.first + owners) if numbered else batch.row_sides().rhs[owners]
                    sorter.append(i.astype(np.int64) << bits | j, values)
                    sorter.append(j.astype(np.int64) << bits | i, values)
                    meter.advance(len(i))
        with ProblemWriter(oracle.n, scratch=scratch, spill_bytes=memory // 2) as writer:
            for keys, values in sorter:
                writer.add_cost(keys >> bits, keys & (1 << bits) - 1, values)
                meter.advance(len(keys))
            container = writer.commit()
    finally:
        sorter.close()
    return CostRows(ChunkStream(container, memory // 2), oracle.session)
