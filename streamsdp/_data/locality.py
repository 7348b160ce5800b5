"""A numbering of the rows of C that keeps neighbours close, found in a few passes and O(n) memory.

A breadth-first order would do for a mesh, but a few shortcuts ruin it, and it needs the graph in memory. So rows first
form small clusters by label propagation, and the search runs on the strong links between those.
"""

from collections.abc import Callable

import numpy as np

from streamsdp._data.cost_rows import CostRows
from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._kernels.arranging import NEAR, VOTE_SLOTS, adopt_labels, take_places, tally_links, walk_clusters
from streamsdp._kernels.cost import Matrix
from streamsdp._runtime.session import Session
from streamsdp._types import Array

#: A factor of up to so many rows stays in the cache whatever their order.
_CACHED_ROWS = 1 << 14
#: A numbering is worth improving if this share of the entries is far. A new one must cut that to the second share.
_SCATTERED, _GAIN = 0.3, 0.7
#: The share is estimated from so many runs of rows, each of this length.
_SAMPLES, _SAMPLE_ROWS = 32, 64
#: The passes that form clusters, the links that each keeps, and the clusters of a patch.
_LABEL_PASSES, _LINKS, _PATCH = 2, 8, 512
#: What the search holds for each row at most: labels, places, and the links of a cluster.
BYTES_PER_ROW = 32 + 8 * _LINKS


def over_pieces(cost: CostRows, session: Session, visit: Callable[[int, Matrix], None]) -> None:
    """One pass over this process's rows of C, in order."""
    with session.data_pass():
        for first, matrix in cost.matrices():
            visit(first, matrix)


def _sample(cost: CostRows) -> tuple[Array, Array]:
    """The rows and columns of some entries from all over the matrix."""
    rows, columns = [], []
    for first in np.linspace(0, len(cost.rows) - _SAMPLE_ROWS, _SAMPLES).astype(int):
        offsets = cost.offsets[first : first + _SAMPLE_ROWS + 1]
        offsets = np.minimum(offsets, offsets[0] + PIECE_ENTRIES // _SAMPLES)
        rows.append(np.arange(first, first + _SAMPLE_ROWS).repeat(np.diff(offsets)))
        columns.append(cost.read(int(offsets[0]), int(offsets[-1]), {})[0].clip(0, len(cost.rows) - 1))
    return np.concatenate(rows), np.concatenate(columns)


def _far_share(rows: Array, columns: Array) -> float:
    return np.count_nonzero(np.abs(rows - columns) > NEAR) / max(len(rows), 1)


def _clusters(cost: CostRows, session: Session) -> Array:
    """The cluster of each row, numbered from 0."""
    labels, votes = np.arange(cost.n, dtype=np.int32), np.zeros(VOTE_SLOTS, np.int64)
    for _ in range(_LABEL_PASSES):
        votes[:] = 0
        over_pieces(cost, session, lambda first, matrix: adopt_labels(first, matrix, labels, votes))
    used = np.zeros(cost.n, bool)
    used[labels] = True
    return np.asarray((used.cumsum(dtype=np.int32) - 1)[labels])


def clustered_places(cost: CostRows, session: Session) -> Array:
    """The new number of each row."""
    clusters = _clusters(cost, session)
    sizes = np.bincount(clusters)
    links, order = np.zeros((len(sizes), 2, _LINKS), np.int32), np.empty(len(sizes), np.int32)
    over_pieces(cost, session, lambda first, matrix: tally_links(first, matrix, clusters, links))
    walk_clusters(links, _PATCH, np.zeros(len(sizes), bool), order)
    starts, places = np.empty_like(sizes), np.empty_like(clusters)
    starts[order] = sizes[order].cumsum() - sizes[order]
    take_places(clusters, starts, places)
    return places


def better_places(cost: CostRows, session: Session) -> Array | None:
    """`clustered_places`, where the stored numbering is poor and that one is clearly better."""
    if cost.n <= _CACHED_ROWS:
        return None
    rows, columns = _sample(cost)
    if (before := _far_share(rows, columns)) < _SCATTERED:
        return None
    places = clustered_places(cost, session)
    return places if _far_share(places[rows], places[columns]) <= _GAIN * before else None
