"""Z(y) as a sparse matrix by rows, for a long Lanczos run on a problem whose constraints lie off the diagonal.

Constraints with no multiplier drop out, those on one entry add up, and the run can be preconditioned.
"""

import functools
from collections.abc import Iterator

import numpy as np

from streamsdp._data.arrangement import Arrangement
from streamsdp._data.sorted_rows import sorted_rows
from streamsdp._linalg.operator import Operator, Sparse
from streamsdp._operators.oracle import Oracle
from streamsdp._operators.preconditioned import Preconditioned
from streamsdp._store.stream import frozen
from streamsdp._types import Array

#: The sort needs the first number of bytes, and has little use for more than the second.
_LEAST_MEMORY, _AMPLE_MEMORY = 8_000_000, 256_000_000
#: The margin of a preconditioned run covers the rounding of sums of so many terms, beside its own.
_COVERED_TERMS = 64


def assembled_slack(oracle: Oracle, y: Array, rank: int) -> Operator:
    """Or just `oracle.slack`, where that is as good, or there is no room beside a factor of this rank."""
    session, n, memory = oracle.session, oracle.n, int(min(oracle.session.memory.spare(rank), _AMPLE_MEMORY))
    sparse = oracle.facts.stored and not oracle.facts.diagonal_only and not len(oracle.stored.term_owners)
    if not sparse or session.group.size > 1 or memory < _LEAST_MEMORY + 24 * n:
        return oracle.slack(y)
    diagonal, (sizes, counts) = np.zeros(n), np.zeros((2, n))

    def terms() -> Iterator[tuple[Array, Array, Array]]:
        for i, j, values in oracle.stored.cost.triplets():
            yield i[j <= i], j[j <= i], values[j <= i]
        for some in oracle.stored.entries():
            owners, i, j, values = some.where(y[some.owners] != 0)
            yield i, j, np.where(i == j, -1.0, -0.5) * values * y[owners]

    def off_diagonal() -> Iterator[tuple[Array, Array, Array]]:
        for i, j, values in terms():
            off = i != j
            np.add.at(diagonal, i[~off], values[~off])
            for index in (i, j):
                np.add.at(sizes, index, np.abs(values))
                np.add.at(counts, index, 1.0)
            yield i[off], j[off], values[off]

    rows = sorted_rows(session, n, off_diagonal(), memory - 24 * n, adds_up=True)
    radius, diagonal = float((sizes * np.maximum(counts / _COVERED_TERMS, 1)).max()), frozen(diagonal)

    def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        with session.data_pass():
            return rows.product(U, out, diagonal, scale, shift, keep)

    preconditioned = functools.cache(lambda: Preconditioned(Arrangement(rows, session.group), session))
    runs = Sparse(radius, lambda *start: preconditioned().run(*start))
    return Operator(n, apply, session.blocks, rows.weight, diagonal, runs)
