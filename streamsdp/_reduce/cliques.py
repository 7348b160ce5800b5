"""A large sparse block as a tree of cliques, and the way back to a thin factor.

The data touch X only on the edges of a graph. If that lies within a chordal graph, X has a positive semidefinite
completion exactly if each maximal clique's submatrix is positive semidefinite, and then one whose rank is the largest
of theirs. So each clique becomes a block, with equations that make it agree with its parent where the two overlap.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsdp._data.batches import Entries
from streamsdp._linalg.cholesky import Graph, Pattern
from streamsdp._store.spool import starts_of
from streamsdp._types import Array

_LEAST_ORDER = 24  # A smaller block is cheaper whole.
_MAX_DENSITY = 0.25  # So is one whose graph has this share of all edges.
_MEAN_CLIQUE = 200  # The search for cliques gives up once they are so large on average.
_GAIN = 2.0  # The equations between cliques make a step less accurate, so they must save this factor.


def block_work(rows: Any, passed_on: Any, order: Any) -> Any:
    """About the nanoseconds that an interior-point step spends on a block in so many rows.

    All but `passed_on` of those rows are eliminated from the Schur complement there.
    """
    return 0.008 * (rows**3.0 - passed_on**3.0) + 2.0 * rows**2 + 0.9 * order**3.0 + 200.0 * order**2 + 1500


class Cliques(NamedTuple):
    """Blocks of indices, by rising size. One that was not split is a clique without a parent."""

    offsets: Array
    #: Of each clique, those that it shares with its parent come last.
    indices: Array
    shared: Array
    parents: Array
    #: For each index, the clique nearest to the root that has it; and a turn, which rises toward the root.
    homes: Array
    turns: Array

    @property
    def sizes(self) -> Array:
        return np.diff(self.offsets)

    def holder(self, first: Array, second: Array) -> Array:
        """A clique that has both ends of each edge."""
        return np.asarray(self.homes[np.where(self.turns[first] <= self.turns[second], first, second)])

    def positions(self, cliques: Array, indices: Array) -> Array:
        """Where these indices stand in these cliques."""
        keys = np.arange(len(self.shared)).repeat(self.sizes) * len(self.homes) + self.indices
        order = np.argsort(keys)
        return np.asarray(order[keys[order].searchsorted(cliques * len(self.homes) + indices)] - self.offsets[cliques])

    def overlaps(self) -> Iterator[tuple[Array, Array, Array]]:
        """(clique, i, j) for each entry X[i, j] that a clique shares with its parent."""
        for count in np.unique(self.shared[self.shared > 0]):
            cliques, pairs = np.flatnonzero(self.shared == count), np.triu_indices(count)
            i, j = (self.indices[self.offsets[cliques + 1, None] - count + ends].ravel() for ends in pairs)
            yield cliques.repeat(len(pairs[0])), i, j

    def glued(self, rows: Array) -> Array:
        """A factor of X from one of each clique, which `rows` has in the order of `indices`. It takes them over.

        Each clique's factor is turned so that its shared rows fall on those of its parent.
        """
        R, children = np.zeros((len(self.homes), rows.shape[1])), np.flatnonzero(self.shared)
        roots = (self.shared == 0).repeat(self.sizes)
        R[self.indices[roots]] = rows[roots]
        for clique in children[np.argsort(-self.turns[self.indices[self.offsets[children]]])].tolist():
            start, stop = self.offsets[clique : clique + 2]
            own, shared = slice(start, middle := stop - self.shared[clique]), slice(middle, stop)
            left, _, right = np.linalg.svd(rows[shared].T @ R[self.indices[shared]])
            R[self.indices[own]] = rows[own] @ (left @ right)
        return R


def _merged(
    own: list[int], shared: list[int], parents: list[int], rows: list[float], most: float
) -> tuple[Array, Array]:
    """From the leaves up, let each clique join its parent if that saves work. `rows` counts each one's constraints.

    Returns the clique that each has become part of, and the work of those that are left.
    """
    ties = [count * (count + 1) / 2 for count in shared]
    links, into, work = list(ties), list(range(len(own))), np.zeros(len(own))
    for child, parent in enumerate(parents):
        links[parent] += ties[child]
    for child, parent in enumerate(parents):
        work[child] = block_work(rows[child] + links[child], ties[child], own[child] + shared[child])
        if parent == child:
            continue
        order, both = own[parent] + shared[parent], min(rows[parent] + rows[child], most)
        left = links[parent] + links[child] - 2 * ties[child]
        apart = work[child] + block_work(rows[parent] + links[parent], ties[parent], order)
        if block_work(both + left, ties[parent], order + own[child]) <= apart:
            into[child], work[child] = parent, 0
            own[parent], rows[parent], links[parent] = own[parent] + own[child], both, left
    for child in reversed(range(len(own))):
        into[child] = into[into[child]]
    return np.array(into), work


def _rows_in(groups: Array, owners: Array, count: int) -> Array:
    """How many constraints have an entry in each group."""
    pairs = np.unique(owners[owners >= 0] * count + groups[owners >= 0])
    return np.bincount(pairs % count, minlength=count).astype(np.float64)


def _split(n: int, entries: Entries, blocks: Array) -> tuple[Array, Array, Array, Array, Array] | None:
    """For a graph on n indices: their homes and turns; pairs (clique, index that it shares); and each one's parent.

    A clique is named by a number below n. An index of a block that is better left whole has the home -1.
    """
    graph = Graph.of(n, [(entries.rows, entries.columns)])
    if (order := graph.elimination_order(_MEAN_CLIQUE * n, np.inf)) is None:
        return None
    pattern = Pattern(graph, order)
    (firsts, starts, rows, _, owners), turns = pattern.shape, pattern.places
    own, count = np.diff(firsts), len(firsts) - 1
    shared = np.diff(starts) - own
    parents = np.where(shared, owners[rows[np.minimum(starts[:-1] + own, len(rows) - 1)]], np.arange(count))
    held = _rows_in(owners[np.minimum(turns[entries.rows], turns[entries.columns])], entries.owners, count)
    whole = _rows_in(blocks[entries.rows], entries.owners, blocks.max() + 1)
    into, work = _merged(own.tolist(), shared.tolist(), parents.tolist(), held.tolist(), whole.max())
    block_of = blocks[pattern.order[firsts[:-1]]]
    pays = _GAIN * np.bincount(block_of, work) < block_work(whole, 0, np.bincount(blocks))
    nodes = np.arange(count).repeat(np.diff(starts))
    kept = (into[nodes] == nodes) & (owners[rows] != nodes) & pays[block_of[nodes]]
    return np.where(pays[blocks], into[owners[turns]], -1), turns, nodes[kept], pattern.order[rows[kept]], into[parents]


def find_cliques(stacks: list[Array], entries: Entries) -> Cliques:
    """`stacks` are the blocks of X, and `entries` those of C, whose owner is negative, and of the constraints."""
    sizes = np.concatenate([np.full(*stack.shape) for stack in stacks])
    n, count = int(sizes.sum()), len(sizes)
    homes, turns, parents = np.empty(n, np.int64), np.arange(n), np.arange(count + n)
    homes[np.concatenate([stack.ravel() for stack in stacks])] = np.arange(count).repeat(sizes)
    edges = entries.where((entries.rows != entries.columns) & (sizes >= _LEAST_ORDER)[homes[entries.rows]])
    distinct = np.unique(np.minimum(edges.rows, edges.columns) * n + np.maximum(edges.rows, edges.columns))
    sparse = (sizes >= _LEAST_ORDER) & (
        2 * np.bincount(homes[distinct // n], minlength=count) < _MAX_DENSITY * sizes**2
    )
    some, places = np.flatnonzero(sparse[homes]), np.cumsum(sparse[homes]) - 1
    guests = visited = some[:0]
    owners, i, j, values = entries.where(sparse[homes[entries.rows]])
    if len(some) and (
        found := _split(
            len(some), Entries(owners, places[i], places[j], values), np.unique(homes[some], return_inverse=True)[1]
        )
    ):
        homes[some], turns[some] = np.where(found[0] < 0, homes[some], count + found[0]), found[1]
        visited, guests, parents[count : count + len(found[4])] = count + found[2], some[found[3]], count + found[4]
    members, indices = np.concatenate([homes, visited]), np.concatenate([np.arange(n), guests])
    sizes = np.bincount(members, minlength=count + n)
    ranked = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]
    numbers = np.zeros(count + n, np.int64)
    numbers[ranked] = np.arange(len(ranked))
    # A clique's first index is its last to be eliminated, whose turn comes before that of the parent's first.
    ranks = np.concatenate([np.where(homes < count, np.arange(n), -turns), np.full(len(guests), n)])
    indices, shared = (
        indices[np.lexsort((ranks, numbers[members]))],
        np.bincount(numbers[visited], minlength=len(ranked)),
    )
    return Cliques(starts_of(sizes[ranked]), indices, shared, numbers[parents[ranked]], numbers[homes], turns)
