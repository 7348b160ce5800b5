"""Writing a program that has only linear rows as an SDP, and reading its variables off X."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from streamsdp._cvxpy.program import AT_MOST, Program, picker, row_of_entries
from streamsdp._general.builder import Builder
from streamsdp._general.rank_one import Split, least_entries, split_rank_one
from streamsdp._ingest.importer import Memory
from streamsdp._linalg.blocks import row_products, steps
from streamsdp._problem import Problem
from streamsdp._progress import Meter
from streamsdp._store.spool import Records
from streamsdp._structure.balances import MAX_TERMS
from streamsdp._types import Array, PathLike

#: The entries of sum(X) for an X of order 3.
_LEAST_SUM = 6


class Unknowns:
    """The variables that lie in no block share a diagonal one, in which a free one is the difference of two entries."""

    def __init__(self, program: Program, orders: list[int]) -> None:
        self.program = program
        numbers, free = np.flatnonzero(program.places[:, 0] < 0), np.flatnonzero(program.free)
        # X needs a row, even if the program leaves nothing to choose.
        count = len(numbers) + len(free) or int(not orders)
        self._blocks, self._order = [*orders, -count] if count else orders, sum(orders) + count
        width = len(program.c)
        places = np.vstack([program.places, program.places[free]])
        places[np.r_[numbers, width : len(places)]] = sum(orders) + np.arange(len(numbers) + len(free))[:, None]
        self._rows, self._columns = places.T
        self._map = picker(np.r_[:width, free], width, np.where(np.arange(len(places)) < width, 1.0, -1.0)).T.tocsr()

    def values(self, factor: Array) -> Array:
        return np.asarray(self._map @ row_products(factor, self._rows, self._columns))

    def problem(self, memory: Memory, scratch: PathLike | None) -> Problem:
        program = self.program
        penalty = np.divide(1, program.softness, out=np.full(len(program.b), np.inf), where=program.softness > 0)
        with Builder(self._blocks, offset=program.offset, memory=memory, scratch=scratch) as builder:
            builder.add_constraints(program.b, sense=np.where(program.kinds == AT_MOST, "<=", "="), penalty=penalty)
            data = sp.vstack([sp.csr_array(program.c[None]), program.A], format="csr") @ self._map
            for owners, *entries in self._sparse_parts(data, builder):
                builder.add_cost(*(part[owners < 0] for part in entries))
                builder.add_entries(*(part[owners >= 0] for part in (owners, *entries)))
            return builder.finish()

    def _candidates(self, data: sp.csr_array) -> Array:
        """Of the cost and the rows: those that are long enough for a term to pay, and a few that may read v'X v = 0.

        The solver needs to see that form, since such a row has no optimal multiplier.
        """
        program, lengths = self.program, np.diff(data.indptr)
        vanishing = 1 + np.flatnonzero((program.b == 0) & (program.softness == 0) & (lengths[1:] >= _LEAST_SUM))
        longest = vanishing[np.argsort(-lengths[vanishing], kind="stable")[:MAX_TERMS]]
        return np.union1d(np.flatnonzero(lengths >= least_entries(self._order)), longest)

    def _split(self, indices: Array, values: Array) -> tuple[Split | None, int]:
        """A row as a term v'X v and a remainder, both counted from the index that is also returned."""
        rows, columns = self._rows[indices], self._columns[indices]
        first, halves = int(rows.min()), values / (1 + (rows != columns))
        order, triangle = int(columns.max()) + 1 - first, (rows - first, columns - first, halves)
        if 2 * len(rows) == order * (order + 1) and (halves == halves[0]).all():  # At any order, however small.
            return Split(float(halves[0]), np.ones(order), lambda: iter(())), first
        return split_rank_one(lambda: iter([triangle]), order), first

    def _sparse_parts(self, data: sp.csr_array, builder: Builder) -> Iterator[Records]:
        """Batches of owners, -1 for the cost, and entries. Terms v'X v, as in sum(X), go to the builder instead."""
        data.sort_indices()
        meter, whole = Meter("converting the model", data.nnz, "entries"), np.ones(data.shape[0], bool)
        for row in self._candidates(data).tolist():
            own = slice(*data.indptr[row : row + 2])
            split, first = self._split(data.indices[own], data.data[own])
            if split:
                vector = np.pad(split.vector, (first, self._order - first - len(split.vector)))
                builder.add_low_rank(vector, weights=split.weight, constraint=row - 1 if row else None)
                for rows, columns, values in split.remainder():
                    yield np.full(len(rows), row - 1), rows + first, columns + first, values * (1 + (rows != columns))
                whole[row] = False
                meter.advance(own.stop - own.start)
        owners = row_of_entries(data)
        entries = np.flatnonzero(whole[owners])
        for some in steps(slice(0, len(entries)), 1):
            meter.advance(some.stop - some.start)
            at = entries[some]
            yield owners[at] - 1, self._rows[data.indices[at]], self._columns[data.indices[at]], data.data[at]
