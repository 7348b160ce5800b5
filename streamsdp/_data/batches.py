"""The stored constraints of one piece, as NumPy sees them: their entries, and the shapes and magnitudes of rows.

`sizes` stands for the diagonal of an X, so that |X[i, j]| <= sqrt(sizes[i] sizes[j]). A change of units multiplies
the coefficients and divides the sizes, and leaves these magnitudes as they were.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from streamsdp._data.constraint_rows import ConstraintRows, EntryArrays
from streamsdp._data.cost_rows import segment_reduce
from streamsdp._data.data import RowBatch, Sides
from streamsdp._data.lowrank import Terms
from streamsdp._data.pieces import Piece
from streamsdp._types import Array


class Entries(NamedTuple):
    """Sparse entries of constraints. Each adds value X[row, column] to the constraint that owns it."""

    owners: Array
    rows: Array
    columns: Array
    values: Array

    def where(self, kept: Array) -> "Entries":
        return self if kept.all() else Entries(*(part[kept] for part in self))


class Shapes(NamedTuple):
    """For each row of a batch; of length 1 where all are alike."""

    squared_norm: Array
    #: Whether it has a low-rank term, or an entry off the diagonal.
    off_diagonal: Array
    #: Among the values of its entries.
    least: Array
    greatest: Array


def _shapes(part: EntryArrays) -> Shapes:
    offsets, rows, columns, values = part
    off_diagonal = rows != columns
    if not len(offsets):
        alike = off_diagonal.all() or not off_diagonal.any()
        off_diagonal = off_diagonal[:1] if alike else off_diagonal
        return Shapes(values**2 / (1 + off_diagonal), off_diagonal, values, values)
    offsets, values = offsets - offsets[0], np.broadcast_to(values, len(rows))
    return Shapes(
        segment_reduce(np.add, values**2 / (1 + off_diagonal), offsets),
        segment_reduce(np.add, off_diagonal, offsets) > 0,
        segment_reduce(np.minimum, values, offsets),
        segment_reduce(np.maximum, values, offsets),
    )


class StoredBatch(RowBatch):
    """Within a batch, the owners of entries count from 0. The first is the constraint `first` of the problem."""

    def __init__(self, stored: ConstraintRows, piece: Piece, terms: Terms) -> None:
        super().__init__(slice(piece.first - stored.share.start, piece.stop - stored.share.start), stored.sides(piece))
        self._stored, self._piece, self._terms = stored, piece, terms.owned_by(piece.first, piece.stop)
        self.first, self._only_part = piece.first, None if stored.is_long(piece) else stored.entries(piece)

    def _parts(self) -> Iterator[EntryArrays]:
        return iter([self._only_part]) if self._only_part else self._stored.parts_of(self._piece)

    def _listed(self, part: EntryArrays) -> Entries:
        offsets, rows, columns, values = part
        owners = np.arange(len(self)).repeat(np.diff(offsets)) if len(offsets) else np.arange(len(self))
        return Entries(owners, rows, columns, np.broadcast_to(values, len(rows)))

    @functools.cached_property
    def _only_entries(self) -> Entries | None:
        return self._only_part and self._listed(self._only_part)

    def entries(self) -> Iterator[Entries]:
        return iter([self._only_entries]) if self._only_entries else map(self._listed, self._parts())

    def per_row(self, value: Callable[[Entries], Array]) -> Array:
        """For each row, the sum of this value over its entries."""
        return np.asarray(sum(np.bincount(some.owners, value(some), len(self)) for some in self.entries()))

    def row_sides(self) -> Sides:
        """With an element for each row."""
        return Sides(*(np.broadcast_to(side, len(self)) for side in self.sides))

    def is_plain(self) -> Array:
        """For each row, whether it is hard and has no low-rank term."""
        return np.asarray((self.row_sides().softness == 0) & (self._by_owner(np.ones(len(self._terms))) == 0))

    def touches_diagonal(self) -> bool:
        return any((rows == columns).any() for _, rows, columns, _ in self._parts())

    def shapes(self) -> Shapes:
        found, *others = map(_shapes, self._parts())
        if others:
            norms, off_diagonal, least, greatest = np.array([found, *others]).swapaxes(0, 1)
            found = Shapes(norms.sum(axis=0), off_diagonal.any(axis=0), least.min(axis=0), greatest.max(axis=0))
        if not self._terms:
            return found
        extra = self._by_owner(self._terms.squared_norms())
        return found._replace(squared_norm=found.squared_norm + extra, off_diagonal=found.off_diagonal | (extra > 0))

    def _by_owner(self, values: Array) -> Array | float:
        return np.bincount(self._terms.owners - self.first, values, len(self)) if len(values) else 0.0

    def measure(self, R: Array) -> Array:
        sparse = sum(self._stored.measure(part, len(self), R, R) for part in self._parts())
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
        return np.broadcast_to(self.shapes().squared_norm, len(self))

    def spread(self, weights: Array, sizes: Array, out: Array) -> None:
        for offsets, rows, columns, values in self._parts():
            terms = (np.repeat(weights, np.diff(offsets)) if len(offsets) else weights) * values**2
            own = rows == columns
            np.add.at(out[0], rows[own], terms[own])
            terms[own] = 0
            np.add.at(out[1], rows, terms * sizes.take(columns, mode="clip"))
            np.add.at(out[1], columns, terms * sizes.take(rows, mode="clip"))
        self._terms.spread(weights[self._terms.owners - self.first], sizes, out)
