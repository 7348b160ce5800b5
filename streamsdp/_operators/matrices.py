"""Small blocks of X or Z as dense matrices, in which an entry of the data is one number and not a row of the factor."""

import functools
from collections.abc import Iterator

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._data.constraint_rows import EntryArrays
from streamsdp._data.lowrank import TermSet
from streamsdp._data.pieces import PIECE_ENTRIES
from streamsdp._kernels.ragged import add_transposes, gather_matrices, scatter_matrices
from streamsdp._operators.layout import flat_zeros
from streamsdp._operators.oracle import Oracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array

#: The positions of the constraints' entries are kept while there are at most so many for each element.
_KEPT_POSITIONS = 8
#: Matrices have at most this order. Together they have at most so many elements for each entry of the data, beyond
#: a number that is always allowed; so their memory is O(the data's, up to a constant).
_MAX_ORDER, _FILL, _ANY_FILL = 2100, 16, 250_000
#: For an element: C, two Z and one in float32, a product, the eigensolver's copies, and the kept positions.
ELEMENT_BYTES = 112


def stacked(vectors: Array, stack: Array) -> Array:
    """Rows of length n, cut into the blocks of a stack: (count, rows, size)."""
    return vectors[None] if stack.shape == (1, vectors.shape[1]) else vectors[:, stack].swapaxes(0, 1)


class Matrices:
    """A flat array that has a matrix for each block of some stacks, and the way from the stored data to it.

    The array's last element takes the entries of all other blocks.
    """

    def __init__(self, oracle: Oracle, stacks: dict[int, Array]) -> None:
        self._oracle, self._data, self.stacks = oracle, oracle.stored, stacks
        self.size = sum(stack.size * stack.shape[1] for stack in stacks.values()) + 1
        self._row_starts, self._columns = np.full(oracle.n, self.size - 1, np.int32), np.zeros(oracle.n, np.int32)
        self._cuts, start = {}, 0
        for number, stack in stacks.items():
            count, size = stack.shape
            self._row_starts[stack] = start + size * np.arange(stack.size).reshape(stack.shape)
            self._columns[stack] = np.arange(size)
            self._cuts[number] = (slice(start, start := start + count * size**2), (count, size, size))
        self._kept: list[Array] = []
        self._half_cost: Array | None = None

    def views(self, matrices: Array) -> dict[int, Array]:
        """By the number of the stack."""
        return {number: matrices[cut].reshape(shape) for number, (cut, shape) in self._cuts.items()}

    def scratch(self, dtype: DTypeLike) -> Array:
        """An array that all users share, for the length of one operation."""
        return self._scratch.view(dtype)[: self.size]

    @functools.cached_property
    def _scratch(self) -> Array:
        return flat_zeros(self.size)

    def _positions(self, rows: Array, columns: Array) -> Array:
        return frozen(self._row_starts.take(rows, mode="clip") + self._columns.take(columns, mode="clip"))

    def _placed_entries(self) -> Iterator[tuple[slice, EntryArrays, Array]]:
        rows = self._data.constraints
        for run, (place, entries) in enumerate(rows.all_parts() if self.stacks else ()):
            if run == len(self._kept) and rows.entry_count <= _KEPT_POSITIONS * self.size + PIECE_ENTRIES:
                self._kept.append(self._positions(*entries[1:3]))
            yield place, entries, self._kept[run] if self._kept else self._positions(*entries[1:3])

    def gather(self, matrices: Array, out: Array) -> None:
        """out += the sparse part of A(matrices)."""
        matrices[-1] = 0
        for place, (offsets, _, _, values), positions in self._placed_entries():
            gather_matrices(offsets, positions, values, matrices, out[place])

    def scatter(self, y: Array, scale: float, matrices: Array, squared: bool = False) -> None:
        """matrices += M, where M + M' is the sparse part of scale A'y; if `squared`, of its `squared_entries`."""
        for place, entries, positions in self._placed_entries():
            values = squared_entries(entries)[3] if squared else entries[3]
            scatter_matrices(entries[0], positions, values, y[place], scale, matrices)

    def _add_half_terms(self, terms: TermSet, multipliers: Array | float, matrices: Array) -> None:
        weights = 0.5 * multipliers * terms.weights
        for place, vectors in terms.batches():
            for number, M in self.views(matrices).items():
                parts = stacked(vectors, self.stacks[number])
                M += weights[place] * parts.swapaxes(1, 2) @ parts

    def _own_half_cost(self) -> Array:
        half = flat_zeros(self.size)
        for rows, columns, values in self._data.cost.triplets():
            half[self._positions(rows, columns)] = 0.5 * values
        for terms in self._data.cost_terms:
            self._add_half_terms(terms, 1.0, half)
        return half

    def combination(self, y: Array, cost: float) -> Array:
        """The flat array of cost C - A'y. It counts as no pass, since a product with it will."""
        terms, matrices = self._data.row_terms, flat_zeros(self.size)
        with self._oracle.session.data_pass(matrices, count=0):
            if cost:
                if self._half_cost is None:
                    self._half_cost = self._own_half_cost()
                np.multiply(self._half_cost, cost, out=matrices)
            self.scatter(y, -1.0, matrices)
            self._add_half_terms(terms, -y[terms.owners - self._oracle.data.share.start], matrices)
        for M in self.views(matrices).values():
            add_transposes(M)
        matrices[-1] = 0
        return matrices

    def slack(self, y: Array, cost: float) -> dict[int, Array]:
        """These blocks of cost C - A'y."""
        return self.views(self.combination(y, cost)) if self.stacks else {}

    def identity(self) -> Array:
        for M in self.views(matrices := flat_zeros(self.size)).values():
            np.einsum("kii->ki", M)[...] = 1
        return matrices

    def measure(self, matrices: Array) -> Array:
        """A(matrices), in a pass."""
        out, terms = np.zeros(len(self._oracle.data.share)), self._data.row_terms
        with self._oracle.session.data_pass():
            self.gather(matrices, out)
            for place, vectors in terms.batches():
                for number, M in self.views(matrices).items():
                    forms = np.einsum("kti,kti->t", (parts := stacked(vectors, self.stacks[number])) @ M, parts)
                    np.add.at(out, terms.owners[place] - self._oracle.data.share.start, terms.weights[place] * forms)
        return out


def can_hold(oracle: Oracle, stacks: list[Array], memory: float) -> list[bool]:
    """For stacks of rising size: which may be held as matrices, in so many bytes with all their copies."""
    orders = np.array([stack.shape[1] for stack in stacks])
    elements = np.cumsum([stack.size * stack.shape[1] for stack in stacks])
    filled = elements <= _FILL * (oracle.facts.cost_entries + oracle.facts.constraint_entries) + _ANY_FILL
    return ((orders <= _MAX_ORDER) & filled & (elements <= min(memory / ELEMENT_BYTES, 2**31 - 2))).tolist()


def squared_entries(entries: EntryArrays) -> EntryArrays:
    """With the squares of the values off the diagonal, and zeros on it."""
    offsets, rows, columns, values = entries
    return offsets, rows, columns, frozen(np.where(rows == columns, 0.0, values**2))
