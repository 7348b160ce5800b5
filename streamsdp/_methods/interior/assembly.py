"""What the blocks give to the Schur complement. See kernels.py for the words *part* and *slot*."""

import itertools

import numpy as np

from streamsdp._data.batches import Entries
from streamsdp._linalg.cholesky import Factor, Graph
from streamsdp._methods.interior import kernels
from streamsdp._methods.interior.conic import Conic
from streamsdp._methods.interior.tuning import PATH
from streamsdp._store.spool import starts_of
from streamsdp._types import Array


def _starts(groups: Array, count: int) -> Array:
    """Of sorted groups."""
    return groups.searchsorted(np.arange(count + 1))


def _cuts(work: Array, size: float) -> list[tuple[int, int]]:
    """Runs of about so much work each."""
    ends = (np.flatnonzero(np.diff(np.cumsum(work) // size)) + 1).tolist()
    return list(itertools.pairwise([0, *ends, len(work)])) if len(work) else []


def _parts(form: Conic, chosen: Array) -> tuple[Entries, Array, Array, Array]:
    """The entries of the constraints in these blocks; the part of each; and the block and constraint of each part.

    Within a block the longest parts come first, since each is multiplied by all later ones.
    """
    entries, m = form.entries.where(kept := (form.entries.owners >= 0) & chosen[form.blocks]), max(len(form.b), 1)
    keys, parts, lengths = np.unique(form.blocks[kept] * m + entries.owners, return_inverse=True, return_counts=True)
    order = np.lexsort((-lengths, keys // m))
    return entries, np.argsort(order)[parts], keys[order] // m, keys[order] % m


class Assembly:
    """The sum over the `chosen` blocks of <A_i, W A_j W>."""

    def __init__(self, form: Conic, chosen: Array) -> None:
        (_, i, j, values), parts, self._blocks, self._constraints = _parts(form, chosen)
        self._form, blocks, count, total = form, self._blocks[parts], len(form.sizes), len(self._blocks)
        # The slots that the last parts use come first, so that each part needs only the first so many.
        _, where, slots = np.unique(
            form.starts[blocks] + i * form.sizes[blocks] + j, return_index=True, return_inverse=True
        )
        np.maximum.at(last := np.zeros(len(where), np.int64), slots, parts)
        ranked, by_part = np.lexsort((-last, blocks[where])), np.argsort(parts, kind="stable")
        self._first_parts, first_slots = _starts(self._blocks, count), _starts(blocks[where], count)
        used = first_slots[self._blocks + 1] - np.sort(last).searchsorted(np.arange(total))
        slots, first_entries = np.argsort(ranked)[slots] - first_slots[blocks], _starts(parts[by_part], total)
        #: The constraints in each block.
        self.rows = np.diff(self._first_parts)
        self._first_pairs = starts_of(self.rows * (self.rows + 1) // 2)
        self.pairs, self._most_slots = int(self._first_pairs[-1]), int(np.diff(first_slots).max())
        self._tables = (
            (form.sizes, form.starts, self._first_parts, first_slots, self._first_pairs),
            (self._constraints, first_entries, used),
            (slots[by_part].astype(np.int32), values[by_part]),
            (i[where][ranked].astype(np.int32), j[where][ranked].astype(np.int32)),
        )
        sizes, stops, lengths = form.sizes[self._blocks], self._first_parts[self._blocks + 1], np.diff(first_entries)
        filled = np.minimum(2 * lengths, sizes)
        products = (
            np.minimum(filled * used, (filled + 2) * sizes**2 / 32 + used) + first_entries[stops] - first_entries[:-1]
        )
        #: About the nanoseconds that each part takes, and all of them.
        self._work = 0.4 * products + 1.5 * (stops - np.arange(total)) + 0.3 * lengths * sizes + 30
        self.work = float(self._work.sum())
        self._long_work = 0.5 * filled * sizes**2 + lengths * sizes + 5.0 * (first_entries[stops] - first_entries[:-1])
        #: Less than it takes to form and factor a sparse matrix.
        self.least_work = self.work + float(self.rows.max()) ** 3 / 6 / PATH.sparse_speed

    def graph(self) -> Graph:
        """Which constraints share a block."""
        order, m = np.argsort(self._constraints, kind="stable"), len(self._form.b)
        by_row, by_block = (
            (_starts(self._constraints[order], m), self._blocks[order]),
            (self._first_parts, self._constraints),
        )
        offsets = np.zeros(m + 1, np.int64)
        for _ in range(2):  # To count them, and to list them.
            neighbours = np.empty(offsets[-1], np.int32)
            kernels.list_neighbours(by_row, by_block, np.full(m, -1), offsets[1:], neighbours)
        return Graph(offsets, neighbours)

    def positions(self, factor: Factor) -> Array:
        """Where each pair of parts goes among its values."""
        positions = np.empty(self.pairs, np.int32)
        for first, stop in _cuts(np.diff(self._first_pairs), PATH.pairs_at_once):
            some = positions[self._first_pairs[first] : self._first_pairs[stop]]
            ends = np.empty((2, len(some)), np.int32)
            kernels.list_pairs(self._first_parts[first : stop + 1], self._constraints, *ends)
            factor.locate(ends[0], ends[1], some)
        return positions

    def fill(self, G: Array, positions: Array, out: Array) -> None:
        """Into zeros, for W = G G'. See `add_schur` for the positions."""
        W, size = self._form.squares(G), int(self._form.sizes[-1])
        room = size * (size + kernels.TILE)
        scratch = np.empty(room), np.empty(self._most_slots), np.empty(room), np.zeros((2, size), np.int64)
        for first, stop in _cuts(self._work, PATH.stretch):
            with self._form.session.data_pass(count=0):
                kernels.add_schur(*self._tables, (first, stop, int(self._blocks[first])), W, scratch, positions, out)

    def fill_long(self, G: Array, positions: Array, out: tuple[Array, Array]) -> None:
        """Into zeros, with twice the digits. Rounding W does little harm if it stays symmetric."""
        W = self._form.symmetrised(self._form.squares(G) / 2)
        scratch = np.empty(2 * (size := int(self._form.sizes[-1])) * (size + 1))
        for first, stop in _cuts(self._long_work, PATH.stretch):
            with self._form.session.data_pass(count=0):
                kernels.add_long_schur(
                    *self._tables, (first, stop, int(self._blocks[first])), W, scratch, positions, out
                )


class Border:
    """B, such that B B' is what the `chosen` blocks give. It has a column for each element of their upper triangles.

    A small block in many constraints would make all their rows neighbours, and has few columns here.
    """

    def __init__(self, form: Conic, chosen: Array | None) -> None:
        chosen = np.zeros(len(form.sizes), bool) if chosen is None else chosen
        entries, parts, blocks, constraints = _parts(form, chosen)
        by_part, widths = np.argsort(parts, kind="stable"), chosen * (form.sizes * (form.sizes + 1) // 2)
        self._form, self._parts = form, (blocks, constraints, _starts(parts[by_part], len(blocks)))
        self._entries = entries.rows[by_part], entries.columns[by_part], entries.values[by_part]
        self._widths, self._first_columns = widths[blocks], (np.cumsum(widths) - widths)[blocks]
        self.width, self.pairs = int(widths.sum()), int(self._widths.sum())
        self.work = 2.0 * float(self._widths[parts].sum()) + 4.0 * self.pairs

    def ends(self) -> tuple[Array, Array]:
        """The row and the column of each of its numbers. The columns are counted on from the last row."""
        firsts = len(self._form.b) + self._first_columns - (np.cumsum(self._widths) - self._widths)
        columns = firsts.repeat(self._widths) + np.arange(self.pairs)
        return self._parts[1].repeat(self._widths).astype(np.int32), columns.astype(np.int32)

    def numbers(self, G: Array) -> tuple[Array, Array]:
        """Those, and the diagonal of B B'."""
        form = self._form
        values, squares = np.empty(self.pairs), np.zeros(len(form.b))
        if self.width:
            kernels.add_border((form.sizes, form.starts), self._parts, self._entries, G, values, squares)
        return values, squares
