"""Sparse Cholesky factors: the size of one is known before any of its numbers is stored."""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from streamsdp._kernels import cholesky as kernels
from streamsdp._kernels import ordering
from streamsdp._store.spool import starts_of
from streamsdp._store.stream import frozen
from streamsdp._types import Array

#: The relative error of one operation on doubles; and a generous one for sums of two doubles.
ROUNDOFF, _LONG_ROUNDOFF = 2.0**-53, 2.0**-98
#: Operations on an entry beside one for each of its products: the shift, the root, its inverse and the scaling.
_EXTRA_OPERATIONS = 6
#: Covers the rounding in the bound itself, and underflow.
_BOUND_SAFETY, _UNDERFLOW = 1.01, 1e-290
#: The most columns in a supernode. Wider ones would store more zeros, and leave the cache.
_WIDEST = 64
#: Multiply-adds in one call of the kernel, during which no signal is seen.
_STRETCH = 5e8


class Graph(NamedTuple):
    """The entries off the diagonal of a symmetric matrix, by rows."""

    offsets: Array
    neighbours: Array

    @classmethod
    def of(cls, n: int, pairs: Iterable[tuple[Array, Array]]) -> "Graph":
        """From batches of entries, in either triangle and with any repeats."""
        parts = [np.zeros(0, np.int64)]
        for first, second in pairs:
            i, j = (index[first != second].astype(np.int64) for index in (first, second))
            parts += [i << 32 | j, j << 32 | i]
        keys = np.concatenate(parts)
        del parts
        keys.sort()
        keys = keys[np.append(True, keys[1:] != keys[:-1])[: len(keys)]]
        return cls(keys.searchsorted(np.arange(n + 1) << 32), keys.astype(np.int32))

    @property
    def n(self) -> int:
        return len(self.offsets) - 1

    @property
    def _hub(self) -> int:
        return 16 + int(10 * math.sqrt(self.n))

    def spreads_beyond(self, width: float) -> bool:
        """Whether the front of a breadth-first search gets wider than this. That of an expander does so at once."""
        seen, queue = np.zeros(self.n, np.bool_), np.empty(self.n, np.int32)
        return ordering.spreads_fast(frozen(self.offsets), frozen(self.neighbours), self._hub, int(width), seen, queue)

    def elimination_order(self, max_entries: float, max_work: float) -> Array | None:
        """One that keeps the factor small; None once that is seen to exceed these entries or multiply-adds."""
        pool = np.empty(2 * (len(self.neighbours) + self.n), np.int32)
        pool[: len(self.neighbours)] = self.neighbours
        table, order = np.empty((ordering.TABLE_ROWS, self.n), np.int32), np.empty(self.n, np.int32)
        limits = float(max_entries), float(max_work)
        return order if ordering.minimum_degree(self.offsets.copy(), pool, self._hub, *limits, table, order) else None


def analysis_bytes(n: int, entries: int) -> int:
    """The peak memory from the entries of one triangle to a `Pattern`."""
    return 100 * n + 36 * entries


def _inverse(permutation: Array) -> Array:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation))
    return inverse


class Pattern:
    """Where the factors of all matrices with one graph have their entries."""

    def __init__(self, graph: Graph, order: Array) -> None:
        n, edges = graph.n, (frozen(graph.offsets), frozen(graph.neighbours))
        parents, counts, owners = np.empty((3, n), np.int32)
        work = np.empty((2, n), np.int32)
        ordering.elimination_tree(*edges, order, _inverse(order), parents, counts, work)
        old = _inverse(work[0])
        parents, counts = np.where(parents < 0, parents, work[0][parents])[old], counts[old]
        #: The index that is eliminated at each place, and the place of each index.
        self.order = order[old]
        self.places = _inverse(self.order)
        ordering.find_supernodes(parents, counts, _WIDEST, owners)
        firsts = starts_of(np.bincount(owners))
        widths, lasts = np.diff(firsts), firsts[1:] - 1
        heights = counts[lasts] + widths - 1
        row_starts = starts_of(heights)
        rows, above = np.empty(row_starts[-1], np.int32), owners[parents[lasts]]
        ordering.list_rows(*edges, self.order, self.places, owners, above, row_starts[:-1].copy(), rows)
        self.shape = (firsts, row_starts, rows, starts_of(heights * widths), owners.copy())
        #: The numbers that a factor stores, and the multiply-adds that make it.
        self.entries = int(self.shape[3][-1])
        done = np.cumsum(np.square(counts, dtype=np.float64))[lasts] / 2
        self.work = float(done[-1])
        cuts = [0, *(np.flatnonzero(np.diff(done // _STRETCH)) + 1).tolist(), len(widths)]
        self.stretches = list(itertools.pairwise(cuts))

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in (*self.shape, self.order, self.places))

    def factor_bytes(self, long: bool = False) -> int:
        """Of a `Factor`, with its work arrays."""
        return 8 * self.entries * (1 + long) + 4 * len(self.shape[2]) + 80 * len(self.order)


class Factor:
    """Room for a matrix, which `add` fills and `eliminate` turns into L S L', with S a diagonal of signs.

    With `long`, its numbers have twice the digits. `labels` are the rows of a block that its indices stand for.
    """

    def __init__(self, pattern: Pattern, long: bool = False, labels: Array | None = None) -> None:
        self.pattern, self.nbytes, n = pattern, pattern.factor_bytes(long), len(pattern.order)
        self.values = np.zeros(pattern.entries + kernels.TILE_ROWS)
        self.lows = np.zeros(pattern.entries) if long else None
        self._slop, self._signs, self._shifts = np.zeros((3, n))
        self._labels = pattern.order if labels is None else labels[pattern.order].astype(np.int32)
        self._indices: Array | None = None

    def clear(self) -> None:
        for array in (self.values, self.lows, self._slop):
            if array is not None:
                array.fill(0)

    def add(self, first: Array, second: Array, terms: Array, roundings: int = 0) -> bool:
        """Add each term to an entry and its mirror image. False if the graph has no such entry."""
        i, j = (frozen(np.ascontiguousarray(index, np.int32)) for index in (first, second))
        terms, pattern = frozen(np.ascontiguousarray(terms, np.float64)), self.pattern
        return kernels.add_entries(
            pattern.shape, pattern.places, i, j, terms, roundings * ROUNDOFF, self.values, self._slop
        )

    def locate(self, first: Array, second: Array, out: Array) -> None:
        """The places in `values` of these entries of the graph or the diagonal, for a caller that fills it in."""
        kernels.locate(self.pattern.shape, self.pattern.places, first, second, out)

    def eliminate(self, shifts: Array, negatives: int = 0, around: Callable[[], Any] = contextlib.nullcontext) -> bool:
        """Factor the matrix plus diag(shifts). False as soon as more than `negatives` pivots are not positive.

        `around` gives a context for each few hundredths of a second of the work.
        """
        shape, self._shifts = self.pattern.shape, shifts[self.pattern.order].astype(np.float64)
        table = np.full((kernels.TABLE_ROWS, len(shifts)), -1, np.int32)
        numbers = (self.values, self.lows, self._signs, self._shifts)
        tile = np.empty(kernels.TILE_ROWS * kernels.TILE_COLUMNS + 2 * np.diff(shape[1]).max())
        for nodes in self.pattern.stretches:
            with around():
                negatives = kernels.eliminate(shape, *numbers, table, tile, nodes, negatives)
            if negatives < 0:
                return False
        return True

    def diagonal(self) -> Array:
        """By index: that of the matrix, and after `eliminate` that of L."""
        firsts, row_starts, _, panel_starts, owners = self.pattern.shape
        steps = (np.arange(len(owners)) - firsts[owners]) * (np.diff(row_starts)[owners] + 1)
        return np.asarray(self.values[panel_starts[owners] + steps])[self.pattern.places]

    def error(self) -> Array:
        """A vector e such that the exact sum of all terms and shifts, plus diag(e), is at least L S L'.

        An entry of row i that is made from k products is off by at most about k roundoffs of that entry of |L| |L'|,
        in whatever order they were summed (Higham, Accuracy and Stability of Numerical Algorithms, lemma 8.4). And a
        symmetric E is at most the diagonal matrix of (|E| w)_i / w_i, for any positive w.
        """
        counts, weights, sums = np.zeros((3, len(self._slop)))
        kernels.row_sizes(self.pattern.shape, self.values, counts, weights, sums)
        roundoff = ROUNDOFF if self.lows is None else _LONG_ROUNDOFF
        bound = (counts + _EXTRA_OPERATIONS) * roundoff * (sums / weights + np.abs(self._shifts)) + self._slop
        return np.asarray(_BOUND_SAFETY * bound + _UNDERFLOW)[self.pattern.places]

    def solve_vector(self, rhs: Array) -> Array:
        """With all the digits that the factor has."""
        if self.lows is None:
            self.solve((x := rhs.copy())[:, None])
            return x
        x = rhs[self.pattern.order]
        kernels.long_solve(self.pattern.shape, self.values, self.lows, self._signs, x, np.zeros(len(x)))
        return np.asarray(x[self.pattern.places])

    def solve(self, U: Array) -> None:
        """Apply the inverse of the matrix to a C-contiguous float64 block, in place.

        Columns go fastest in multiples of four.
        """
        assert U.flags.c_contiguous and U.dtype == np.float64 and len(U) >= len(self._labels)
        if self._indices is None:
            self._indices = self._labels[self.pattern.shape[2]]
        kernels.solve(self.pattern.shape, self._indices, self.values, self._signs, U, 0, U.shape[1])
