"""The constraints with their signs taken away: how large the terms of a row are, whatever they add up to.

`sizes` stands for the diagonal of an X, so that |X[i, j]| <= sqrt(sizes[i] sizes[j]). A change of units multiplies
the coefficients and divides the sizes, and leaves these magnitudes as they were.
"""

from collections.abc import Iterator

import numpy as np

from streamsdp._data.constraint_rows import ConstraintRows, EntryArrays
from streamsdp._data.cost_rows import segment_reduce
from streamsdp._data.lowrank import Terms
from streamsdp._data.pieces import Piece
from streamsdp._operators.oracle import RowBatch
from streamsdp._types import Array


class StoredBatch(RowBatch):
    """The constraints of one piece of a store, with their low-rank terms."""

    def __init__(self, stored: ConstraintRows, piece: Piece, terms: Terms) -> None:
        super().__init__(slice(piece.first - stored.share.start, piece.stop - stored.share.start), stored.sides(piece))
        self._stored, self._piece, self._terms = stored, piece, terms.owned_by(piece.first, piece.stop)
        self._entries = None if stored.is_long(piece) else stored.entries(piece)

    def _parts(self) -> Iterator[EntryArrays]:
        return iter([self._entries]) if self._entries else self._stored.parts_of(self._piece)

    def _by_owner(self, values: Array) -> Array | float:
        return np.bincount(self._terms.owners - self._piece.first, values, len(self)) if len(values) else 0.0

    def measure(self, R: Array) -> Array:
        sparse = sum(self._stored.measure(entries, len(self), R, R) for entries in self._parts())
        return np.asarray(sparse + self._by_owner(self._terms.forms(R, R)))

    def lengths(self) -> Array:
        sparse = sum(np.diff(offsets) if len(offsets) else 1 for offsets, *_ in self._parts())
        return np.asarray(sparse + self._by_owner(np.ones(len(self._terms))))

    def squares(self, sizes: Array) -> Array:
        out = np.zeros(len(self))
        for offsets, rows, columns, values in self._parts():
            terms = sizes.take(rows, mode="clip")
            terms *= sizes.take(columns, mode="clip")
            terms *= values**2
            out += segment_reduce(np.add, terms, offsets - offsets[0]) if len(offsets) else terms
        out += self._by_owner(self._terms.squared_norms(sizes))
        return out

    def frobenius_squares(self) -> Array:
        out = np.zeros(len(self))
        for offsets, rows, columns, values in self._parts():
            terms = values**2 / (1 + (rows != columns))
            out += segment_reduce(np.add, terms, offsets - offsets[0]) if len(offsets) else terms
        return np.asarray(out + self._by_owner(self._terms.squared_norms()))

    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        for offsets, rows, columns, values in self._parts():
            terms = (np.repeat(weights, np.diff(offsets)) if len(offsets) else weights) * values**2
            own = rows == columns
            np.add.at(out[0], rows[own], terms[own])
            terms[own] = 0
            np.add.at(out[1], rows, terms * sizes.take(columns, mode="clip"))
            np.add.at(out[1], columns, terms * sizes.take(rows, mode="clip"))
        self._terms.spread(weights[self._terms.owners - self._piece.first], sizes, out)
