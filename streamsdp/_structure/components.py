"""The blocks that X really has: sets of indices that no entry of C or of a constraint links to another.

They refine the declared blocks. An index of a diagonal block is a block of size 1, and so is one that the data
name only on the diagonal.
"""

import numpy as np

from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._kernels.ragged import join, point_at_roots
from streamsdp._operators.oracle import Oracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array


def _link(parents: Array, first: Array, second: Array) -> None:
    join(parents, *(frozen(np.asarray(indices, np.int32)) for indices in (first, second)))


def _link_entries(oracle: Oracle, parents: Array) -> None:
    entries = oracle.stored
    for _, (_, rows, columns, _) in entries.constraints.all_entries():
        _link(parents, rows, columns)
    for piece in entries.cost.pieces(1, PIECE_ENTRIES):
        offsets, columns, _ = entries.cost.matrix(piece, entries.cost.buffers[0])
        _link(parents, np.repeat(np.arange(piece.first, piece.stop, dtype=np.int32), np.diff(offsets)), columns)
    for terms in (entries.cost_terms, entries.row_terms):
        for _, vectors in terms.batches():
            owners, indices = np.nonzero(vectors)
            linked = owners[1:] == owners[:-1]
            _link(parents, indices[:-1][linked], indices[1:][linked])


def find_components(oracle: Oracle) -> list[Array]:
    """For each size that blocks have, rising: their indices, with a row for each block."""
    parents = np.arange(oracle.n)
    with oracle.data_pass():
        _link_entries(oracle, parents)
    point_at_roots(parents)
    while oracle.group.size > 1:
        oracle.group.least(least := parents.astype(np.float64))
        if not oracle.group.largest(float((least != parents).any())):
            break
        _link(parents, np.arange(oracle.n), least)
        point_at_roots(parents)
    sizes = np.bincount(parents)[parents]
    order = np.lexsort((parents, sizes))
    distinct, starts = np.unique(sizes[order], return_index=True)
    return [part.reshape(-1, size) for part, size in zip(np.split(order, starts[1:]), distinct, strict=True)]
