"""Constraints on single entries, sorted into the rows of a symmetric matrix so that they can be swept."""

from collections.abc import Iterator

from streamsdp._data.cost_rows import CostRows
from streamsdp._data.sorted_rows import sorted_rows
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array


def working_bytes(vector: int, max_rank: int) -> int:
    """For the sort, and then for the matrix in memory or its buffers, given the bytes of an m-vector.

    A budget that is too tight for the usual rank spends less on this too.
    """
    ample = min(8 * vector + 1_000_000, 64_000_000)
    least = min(max(vector // 4, 6_000_000), ample)
    return least + (ample - least) * min(max(max_rank - 8, 0), 56) // 56


def by_rows(oracle: Oracle, max_rank: int, numbered: bool = False) -> CostRows:
    """Both triangles of the entries off the diagonal, each with its b; or if `numbered`, with its constraint."""

    def entries() -> Iterator[tuple[Array, Array, Array]]:
        for batch in oracle.stored.row_batches():
            for some in batch.entries():
                owners, i, j, _ = some.where(some.rows != some.columns)
                yield i, j, 1.0 * (batch.first + owners) if numbered else batch.row_sides().rhs[owners]

    return sorted_rows(oracle.session, oracle.n, entries(), working_bytes(8 * oracle.m, max_rank))
