"""The oracles of a problem in a store."""

import functools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamsdp._data.arrangement import Arrangement, arrange
from streamsdp._data.batches import StoredBatch
from streamsdp._data.constraint_rows import ConstraintRows
from streamsdp._data.cost_rows import CostRows
from streamsdp._data.lowrank import Terms, load_terms
from streamsdp._kernels import constraints as rowwise
from streamsdp._linalg.blocks import aligned
from streamsdp._linalg.operator import Operator, Sparse
from streamsdp._operators.factors import Factors
from streamsdp._operators.oracle import Facts, Operands, Oracle, RowBatch, Sides
from streamsdp._operators.preconditioned import Preconditioned
from streamsdp._runtime.session import Session
from streamsdp._store.container import Container
from streamsdp._store.stream import ChunkStream, frozen
from streamsdp._structure.components import find_components
from streamsdp._structure.fixed_blocks import fixed_blocks
from streamsdp._structure.stiff import find_stiff
from streamsdp._structure.structure import fixed_diagonal, orthogonality, penalised_entries
from streamsdp._structure.survey import Survey
from streamsdp._types import Array


class Entries(NamedTuple):
    """This process's share of a store, for work that goes through the entries itself."""

    container: Container
    cost: CostRows
    constraints: ConstraintRows
    cost_terms: Terms
    row_terms: Terms
    #: The blocks that X really has. The first call finds them, in a pass.
    components: Callable[[], list[Array]]
    #: The rows of C as sweeps go through them. The first call arranges them, which may take passes.
    arrangement: Callable[[], Arrangement]
    #: The largest and the mean sum of absolute values off the diagonal, among all rows of C.
    cost_radius: float
    mean_cost_radius: float


class StreamedOracle(Oracle):
    """Verifies and surveys this process's share of the store, then streams it through the kernels."""

    lanes = 8

    def __init__(self, container: Container, session: Session) -> None:
        attributes = container.attributes
        super().__init__(attributes["n"], attributes["m"], attributes["offset"], session)
        self._stream = ChunkStream(container, session.cache_bytes)
        with self.group.together():
            self._cost_rows = CostRows(self._stream, session)
            self._rows = ConstraintRows(self._stream, session)
            self.share = self._rows.share
            self._cost_terms, self._row_terms = load_terms(self._stream, session, self.share)
            term_norms = self._row_terms.squared_norms()
            survey = Survey(self.n, self._rows, self._row_terms.owners, term_norms)
            cost_squares, floor, radius, radii = self._cost_rows.survey()
            cost_squares += float(self._cost_terms.squared_norms().sum())
        self.passes = 1
        self.entries = Entries(
            container,
            self._cost_rows,
            self._rows,
            self._cost_terms,
            self._row_terms,
            functools.cache(lambda: find_components(self)),
            functools.cache(lambda: arrange(self)),
            self.group.largest(radius),
            self.group.total(radii) / self.n,
        )

        # Constraints with parts that the fused kernel cannot see: low-rank terms, and entries beyond a piece.
        long = np.array([piece.first for piece in self._rows.long], np.int64)
        self._special = np.union1d(long, self._row_terms.owners) if len(self._row_terms) else long
        self._term_slots = np.searchsorted(self._special, self._row_terms.owners)
        self._long_slots = np.searchsorted(self._special, long)
        self._table = np.zeros((rowwise.WORK_ROWS, len(self._special)))
        self._table[rowwise.NORM] = np.bincount(self._term_slots, term_norms, len(self._special))
        self._table[rowwise.NORM, self._long_slots] += survey.long_norms

        sparse_size = self.entries.cost_radius + float(np.abs(self._cost_rows.diagonal).max())
        with self.group.together():
            self.stiff = find_stiff(container, sparse_size)

        implied = survey.merge(self.group)
        lowrank = len(container["lowrank/owners"])
        self._diagonal_only = not (survey.has_off_diagonal or self.group.largest(len(long)))
        floor = -self.group.largest(math.inf if (self._cost_terms.weights < 0).any() else -floor)
        self.facts = Facts(
            cost_norm=math.sqrt(self.group.total(cost_squares)),
            **survey.rhs_sizes.merge(self.group),
            cost_floor=floor if floor > 0 else None,
            trace_bound=implied,
            map_norm=None if lowrank else math.sqrt(survey.norm_sum),
            exact_cost_norm=not lowrank,
            has_inequalities=survey.has_inequalities,
            has_penalties=survey.has_penalties,
            entrywise=self._rows.unit and not (survey.has_diagonal or lowrank),
            cost_entries=len(container["cost/columns"]) + self.n * (1 + lowrank),
            constraint_entries=len(container["constraints/rows"]),
        )
        self._find_form(container)
        if self.group.size == 1:
            self.fixed_blocks = None if self.fixed_diagonal else fixed_blocks(container, self._rows)
            self.factors = Factors(self)
        diagonal = self._cost_rows.diagonal
        if self.facts.cost_floor and len(diagonal) > 1 and not (len(container["cost/columns"]) or lowrank):
            self.cost_scales = np.sqrt(self.facts.cost_floor / diagonal)

    def _find_form(self, container: Container) -> None:
        """Of the forms, only a fixed diagonal is of use to several processes."""
        facts, alone = self.facts, self.group.size == 1
        if facts.has_penalties:
            if alone and facts.entrywise and facts.cost_floor and not facts.has_inequalities:
                self.penalised_entries = penalised_entries(container)
            return
        if self._diagonal_only:
            self.fixed_diagonal = fixed_diagonal(container, self._rows, self.group)
        if alone and not facts.has_inequalities:
            self.orthogonality = orthogonality(container, self._rows)
        if (fixed := self.fixed_diagonal) and self._rows.unit:  # Rows on distinct entries are orthogonal.
            self.facts = replace(facts, map_norm=float(np.abs(fixed.coefficients).max()))

    def starting_dual(self) -> Array:
        if not self._diagonal_only or not self._rows.unit or len(self.stored.container["lowrank/owners"]):
            return super().starting_dual()
        # Row k is v X[i, i], and A(diag(w) 1 1') = v w[i]; so this is C[i, i] / v.
        ones = np.ones((self.n, 1))
        squares = self.measure(ones, ones) ** 2
        return self.measure(ones * self._cost_rows.diagonal[:, None], ones) / np.where(squares > 0, squares, 1)

    def verify_data(self) -> None:
        with self.group.together():
            self._stream.verify_again(self.session.team)

    def side_batches(self) -> Iterator[tuple[slice, Sides]]:
        for piece in self._rows.pieces:
            yield (slice(piece.first - self.share.start, piece.stop - self.share.start), self._rows.sides(piece))

    def row_batches(self) -> Iterator[RowBatch]:
        return (StoredBatch(self._rows, piece, self._row_terms) for piece in self._rows.pieces)

    @functools.cached_property
    def _preconditioned(self) -> Preconditioned:
        return Preconditioned(self)

    def slack(self, y: Array, cost: float = 1.0) -> Operator:
        if not self._diagonal_only or cost != 1:
            return super().slack(y, cost)
        # The sparse part of A'y is diagonal: fold it into the diagonal of C, and a product is one gather.
        sparse = self._operands(rowwise.ADJOINT, y, 1.0, np.ones((self.n, 1)), G=aligned(self.n, 1))
        with self.data_pass(sparse.G):
            self._rows.run(sparse, self._special, self._table)
        diagonal = frozen(self._cost_rows.diagonal - sparse.G[:, 0])
        terms = ((self._cost_terms, 1.0), (self._row_terms, -y[self._row_terms.owners - self.share.start]))

        def apply(U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
            with self.data_pass(out):
                inner = self._cost_rows.product(U, out, diagonal, scale, shift, keep)
                inner += sum(some.add_product(scale * weights, U, out) for some, weights in terms if some)
            return self.group.total(inner)

        rows = Sparse(self.stored.cost_radius, lambda *start: self._preconditioned.run(*start))
        plain = not len(self.stored.container["lowrank/owners"])
        return Operator(self.n, apply, self.blocks, self.facts.cost_entries, diagonal, rows if plain else None)

    def curvature(self, R: Array, y: Array, sigma: float, cost: float) -> tuple[Array, Array, Array]:
        G, H = aligned(*R.shape), np.zeros((self.n, 2))
        with self.data_pass(G, H):
            self._run(self._operands(rowwise.CURVATURE, y, sigma, R, D=R * R, G=G, H=H))
        return G, H[:, 0], H[:, 1] + cost * self._cost_rows.diagonal

    def _add_cost(self, U: Array, out: Array, scale: float, shift: float, keep: float) -> float:
        inner = self._cost_rows.product(U, out, self._cost_rows.diagonal, scale, shift, keep)
        return inner + (self._cost_terms.add_product(scale, U, out) if self._cost_terms else 0.0)

    def _cost_forms(self, U: Array, V: Array) -> tuple[float, float]:
        def forms(rows: slice, product: Array) -> Array:
            return np.array([np.vdot(U[rows], product), np.vdot(V[rows], product)])

        both = np.zeros(2) + self._cost_rows.reduce_product(V, self._cost_rows.diagonal, forms)
        if self._cost_terms:
            both += self._cost_terms.forms(U, V).sum(), self._cost_terms.forms(V, V).sum()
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
