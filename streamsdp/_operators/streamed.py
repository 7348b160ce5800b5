"""The oracle of a problem in a store."""

import functools

import numpy as np

from streamsdp._data.batches import StoredBatch
from streamsdp._data.operands import Operands
from streamsdp._data.stored import StoredData
from streamsdp._kernels import constraints as rowwise
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Operator, Sparse
from streamsdp._operators.oracle import Oracle
from streamsdp._operators.preconditioned import Preconditioned
from streamsdp._store.stream import frozen
from streamsdp._structure.structure import Structure
from streamsdp._types import Array


class StreamedOracle(Oracle):
    """Streams this process's share of the store through the kernels."""

    lanes = 8

    def __init__(self, data: StoredData) -> None:
        super().__init__(Structure.of(data))
        self._cost_rows, self._rows = data.cost, data.constraints
        self._cost_terms, self._row_terms = data.cost_terms, (terms := data.row_terms)
        # Constraints with parts that the fused kernel cannot see: low-rank terms, and entries beyond a piece.
        long = np.array([piece.first for piece in self._rows.long], np.int64)
        self._special = np.union1d(long, terms.owners) if len(terms) else long
        self._term_slots, self._long_slots = (np.searchsorted(self._special, some) for some in (terms.owners, long))
        self._table = np.zeros((rowwise.WORK_ROWS, len(self._special)))
        with self.session.group.together():
            self._table[rowwise.NORM] = np.bincount(self._term_slots, terms.squared_norms(), len(self._special))
            for slot, piece in zip(self._long_slots, self._rows.long, strict=True):
                self._table[rowwise.NORM, slot] = StoredBatch(self._rows, piece, terms).frobenius_squares()[0]

    @functools.cached_property
    def _preconditioned(self) -> Preconditioned:
        return Preconditioned(self.stored.arrangement, self.session)

    def slack(self, y: Array, cost: float = 1.0) -> Operator:
        if not self.facts.diagonal_only or cost != 1:
            return super().slack(y, cost)
        # The sparse part of A'y is diagonal: fold it into the diagonal of C, and a product is one gather.
        sparse = self._operands(rowwise.ADJOINT, y, 1.0, np.ones((self.n, 1)), G=aligned(self.n, 1))
        with self.session.data_pass(sparse.G):
            self._rows.run(sparse, self._special, self._table)
        diagonal = frozen(self._cost_rows.diagonal - sparse.G[:, 0])
        multipliers = -y[self._row_terms.owners - self.data.share.start]

        def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
            with self.session.data_pass(out):
                inner = self._cost_rows.product(U, out, diagonal, scale, shift, keep)
                inner += sum(terms.add_product(scale, U, out) for terms in self._cost_terms)
                inner += self._row_terms.add_product(scale * multipliers, U, out) if self._row_terms else 0.0
            return self.session.group.total(inner)

        rows = Sparse(self.facts.cost_radius, lambda *start: self._preconditioned.run(*start))
        plain = not len(self.stored.term_owners)
        return Operator(self.n, apply, self.session.blocks, self.facts.cost_entries, diagonal, rows if plain else None)

    def curvature(self, R: Array, y: Array, sigma: float, cost: float) -> tuple[Array, Array, Array]:
        G, H = aligned(*R.shape), np.zeros((self.n, 2))
        with self.session.data_pass(G, H):
            self._run(self._operands(rowwise.CURVATURE, y, sigma, R, D=R * R, G=G, H=H))
        return G, H[:, 0], H[:, 1] + cost * self._cost_rows.diagonal

    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        inner = self._cost_rows.product(U, out, self._cost_rows.diagonal, scale, shift, keep)
        return inner + sum(terms.add_product(scale, U, out) for terms in self._cost_terms)

    def _cost_forms(self, U: Array, V: Array) -> tuple[float, float]:
        def forms(rows: slice, product: Array) -> Array:
            return np.array([np.vdot(U[rows], product), np.vdot(V[rows], product)])

        both = np.zeros(2) + self._cost_rows.reduce_product(V, self._cost_rows.diagonal, forms)
        for terms in self._cost_terms:
            own = terms.forms(V, V).sum()
            both += own if U is V else terms.forms(U, V).sum(), own
        return float(both[0]), float(both[1])

    def _run(self, operands: Operands) -> None:
        if len(self._special):
            self._gather_special(operands)
        self._rows.run(operands, self._special, self._table)
        if operands.mode == rowwise.CURVATURE:
            for slot, piece in zip(self._long_slots, self._rows.long, strict=True):
                weight_r, weight_d = self._table[[rowwise.WEIGHT_R, rowwise.WEIGHT_D], slot]
                self._rows.add_curvature_long(piece, weight_r, weight_d, operands)
        elif len(self._special):
            self._scatter_special(operands)

    def _gather_special(self, operands: Operands) -> None:
        R, D = operands.R, operands.D
        for row, U, V, times in ((rowwise.RR, R, R, 1), (rowwise.RD, R, D, 2), (rowwise.DD, D, D, 1)):
            if row in rowwise.STAGES[operands.mode]:
                values = self._table[row]
                values[:] = np.bincount(self._term_slots, self._row_terms.forms(U, V), len(values))
                for slot, piece in zip(self._long_slots, self._rows.long, strict=True):
                    values[slot] += self._rows.measure_long(piece, U, V)
                values *= times

    def _scatter_special(self, operands: Operands) -> None:
        for row, U in ((rowwise.WEIGHT_R, operands.R), (rowwise.WEIGHT_D, operands.D)):
            if row in rowwise.STAGES[operands.mode]:
                weights = self._table[row]
                self._row_terms.add_product(weights[self._term_slots], U, operands.G)
                for slot, piece in zip(self._long_slots, self._rows.long, strict=True):
                    self._rows.scatter_long(piece, weights[slot], U, operands.G)
