"""The oracle's operations on a factor that has a `Layout`, with well-filled blocks at the speed of BLAS 3."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from streamsdp._data.batches import StoredBatch
from streamsdp._data.lowrank import TermSet
from streamsdp._kernels.ragged import add_cost, add_transposes, gather, scatter
from streamsdp._operators.layout import Layout
from streamsdp._operators.matrices import Matrices, squared_entries, stacked
from streamsdp._operators.oracle import Oracle
from streamsdp._types import Array

#: Multiply-adds of a product of matrices that take as long as one on streamed operands.
_BLAS_SPEED = 16


class SlackMatrix(NamedTuple):
    """Z = cost C - A'y, with the blocks that are held as matrices."""

    y: Array
    cost: float
    matrices: dict[int, Array]


def _places(layout: Layout, left_out: Matrices) -> Array | None:
    """As the kernels take them; None if no block is left for them."""
    if len(left_out.stacks) == len(layout.stacks):
        return None
    places = layout.places()
    for stack in left_out.stacks.values():
        places[stack] = 0
    return places


class Maps(ABC):
    """A, A' and Z on flat factors. The caller puts `measure` and those that add to `out` in a `data_pass`.

    They add this process's part.
    """

    @abstractmethod
    def measure(self, x: Array, d: Array | None = None) -> Array:
        """A(R R'), or A(R D' + D R')."""

    @abstractmethod
    def add_adjoint(self, y: Array, scale: float, x: Array, out: Array) -> None:
        """out += scale (A'y) R."""

    @abstractmethod
    def add_slack(self, Z: SlackMatrix, scale: float, x: Array, out: Array) -> None:
        """out += scale Z R."""

    @abstractmethod
    def diagonals(self, Z: SlackMatrix, curvatures: Array, x: Array) -> tuple[Array, Array]:
        """Those of the Gauss-Newton matrix of rows with these second derivatives, and of Z; low-rank terms aside."""

    def slack(self, y: Array, cost: float) -> SlackMatrix:
        return SlackMatrix(y, cost, {})

    def converted(self, Z: SlackMatrix) -> SlackMatrix:
        """In this object's precision."""
        return Z


def _on_the_diagonal(oracle: Oracle, Z: SlackMatrix, curvatures: Array) -> tuple[Array, Array]:
    """The Gauss-Newton matrix for row i has a term w[i] R_i R_i' from entries X[i, i]. Returns w, and diag(Z)."""
    sums = np.zeros((2, oracle.n))
    with oracle.session.data_pass(sums, count=0):
        for batch in filter(StoredBatch.touches_diagonal, oracle.stored.row_batches()):
            for some in batch.entries():
                owners, rows, _, values = some.where(some.rows == some.columns)
                np.add.at(sums[0], rows, 4 * curvatures[batch.place][owners] * values**2)
                np.add.at(sums[1], rows, Z.y[batch.place][owners] * values)
    return sums[0], Z.cost * oracle.stored.cost.diagonal - sums[1]


class Whole(Maps):
    """For one block, through the oracle's own passes."""

    def __init__(self, oracle: Oracle) -> None:
        self._oracle = oracle

    def _block(self, x: Array) -> Array:
        return x.reshape(self._oracle.n, -1)

    def measure(self, x: Array, d: Array | None = None) -> Array:
        R = self._block(x)
        return self._oracle.own_measure(R, R) if d is None else 2 * self._oracle.own_measure(R, self._block(d))

    def add_adjoint(self, y: Array, scale: float, x: Array, out: Array) -> None:
        self._oracle.add_own_product(0.0, y, scale, self._block(x), self._block(out))

    def add_slack(self, Z: SlackMatrix, scale: float, x: Array, out: Array) -> None:
        self._oracle.add_own_product(scale * Z.cost, Z.y, -scale, self._block(x), self._block(out))

    def diagonals(self, Z: SlackMatrix, curvatures: Array, x: Array) -> tuple[Array, Array]:
        oracle, R = self._oracle, self._block(x)
        if oracle.facts.stored:
            none = Matrices(oracle, {})
            return Ragged(oracle, Layout(oracle.n, [np.arange(oracle.n)[None]], [R.shape[1]]), none, none).diagonals(
                Z, curvatures, x
            )
        # Functions show no entries. One probe gives the mean of each diagonal, as if the rows were spread evenly.
        probe = np.random.default_rng(0).choice([-1.0, 1.0], (oracle.n, 2))
        values = oracle.measure(probe[:, :1].copy(), probe[:, 1:].copy())
        columns = 4 * oracle.data.vectors.dot(curvatures * values, values) / oracle.n**2 * np.square(R).sum(axis=0)
        size = math.sqrt(np.square(oracle.slack(Z.y, Z.cost) @ probe).mean())
        return np.tile(columns, oracle.n), np.full(oracle.n, size)


class Ragged(Maps):
    """A and A' work on matrices in the blocks of `for_rows`, and Z is multiplied as a matrix in those of `for_slack`.

    In all other blocks the kernels work on the factor's rows. The matrices have the given type.
    """

    def __init__(
        self, oracle: Oracle, layout: Layout, for_rows: Matrices, for_slack: Matrices, dtype: DTypeLike = np.float64
    ) -> None:
        self._oracle, self._data, self.layout = oracle, oracle.stored, layout
        self._for_rows, self._for_slack = for_rows, for_slack
        self._row_places, self._slack_places = _places(layout, for_rows), _places(layout, for_slack)
        self._scratch = for_rows.scratch(dtype)
        self._scratch_views = for_rows.views(self._scratch)
        self._term_rows = self._data.row_terms.owners - oracle.data.share.start

    def _multiply(self, left: Array, right: Array, out: Array, add: bool) -> None:
        """For stacks of matrices."""
        left, right = left.astype(self._scratch.dtype, copy=False), right.astype(self._scratch.dtype, copy=False)

        def job(rows: slice) -> None:
            if add:
                out[:, rows] += left[:, rows] @ right
            else:
                np.matmul(left[:, rows], right, out=out[:, rows])

        self._oracle.session.blocks.team.over_rows(job, out.shape[1], out.size * left.shape[2] / _BLAS_SPEED)

    def _add_terms(self, terms: TermSet, multipliers: Array | float, x: Array, out: Array, numbers: list[int]) -> None:
        weights, factors, sums = multipliers * terms.weights, self.layout.views(x), self.layout.views(out)
        for place, vectors in terms.batches():
            for number in numbers:
                parts = stacked(vectors, self.layout.stacks[number])
                sums[number] += parts.swapaxes(1, 2) @ (weights[place, None] * (parts @ factors[number]))

    def measure(self, x: Array, d: Array | None = None) -> Array:
        other, out = x if d is None else d, np.zeros(len(self._oracle.data.share))
        left, right = self.layout.views(x), self.layout.views(other)
        for number, M in self._scratch_views.items():
            self._multiply(left[number], right[number].swapaxes(1, 2), M, add=False)
            if d is not None:
                add_transposes(M)
        self._for_rows.gather(self._scratch, out)
        if self._row_places is not None:
            for place, entries in self._data.constraints.all_parts():
                gather(entries, self._row_places, x, other, d is not None, out[place])
        terms = self._data.row_terms
        for place, vectors in terms.batches():
            for stack, U, V in zip(self.layout.stacks, left, right, strict=True):
                forms = np.einsum("ctr,ctr->t", (parts := stacked(vectors, stack)) @ U, parts @ V)
                np.add.at(out, self._term_rows[place], forms * terms.weights[place] * (1 if d is None else 2))
        return out

    def add_adjoint(self, y: Array, scale: float, x: Array, out: Array, squared: bool = False) -> None:
        """out += scale (A'y) R; if `squared`, with `squared_entries` in place of A."""
        self._scratch.fill(0)
        self._for_rows.scatter(y, scale, self._scratch, squared)
        factors, sums = self.layout.views(x), self.layout.views(out)
        for number, M in self._scratch_views.items():
            add_transposes(M)
            self._multiply(M, factors[number], sums[number], add=True)
        if self._row_places is not None:
            for place, entries in self._data.constraints.all_parts():
                scatter(squared_entries(entries) if squared else entries, self._row_places, y[place], scale, x, out)
        if self._data.row_terms and not squared:
            self._add_terms(self._data.row_terms, scale * y[self._term_rows], x, out, list(range(len(factors))))

    def diagonals(self, Z: SlackMatrix, curvatures: Array, x: Array) -> tuple[Array, Array]:
        squares, out = x * x, self.layout.zeros()
        with self._oracle.session.data_pass(out):
            self.add_adjoint(curvatures, 2.0, squares, out, squared=True)
        stiffness, slack = _on_the_diagonal(self._oracle, Z, curvatures)
        for stack, view, own in zip(
            self.layout.stacks, self.layout.views(out), self.layout.views(squares), strict=True
        ):
            view += stiffness[stack, None] * own
        for number, M in Z.matrices.items():
            slack[self.layout.stacks[number]] = np.einsum("kii->ki", M)
        return out, slack

    def slack(self, y: Array, cost: float) -> SlackMatrix:
        return SlackMatrix(y, cost, self._for_slack.slack(y, cost))

    def converted(self, Z: SlackMatrix) -> SlackMatrix:
        return Z._replace(
            matrices={number: M.astype(self._scratch.dtype, copy=False) for number, M in Z.matrices.items()}
        )

    def add_slack(self, Z: SlackMatrix, scale: float, x: Array, out: Array) -> None:
        factors, sums, first = self.layout.views(x), self.layout.views(out), self._oracle.session.group.rank == 0
        for number, M in Z.matrices.items() if first else ():
            self._multiply(M, scale * factors[number], sums[number], add=True)
        if (places := self._slack_places) is None:
            return
        cost, others = self._data.cost, [number for number in range(len(factors)) if number not in Z.matrices]
        for number in others if first else ():
            diagonal = np.broadcast_to(cost.diagonal, self.layout.n)[self.layout.stacks[number], None]
            sums[number] += scale * Z.cost * diagonal * factors[number]
        for first_row, matrix in cost.matrices():
            add_cost(first_row, matrix, places, scale * Z.cost, x, out)
        for place, entries in self._data.constraints.all_parts():
            scatter(entries, places, Z.y[place], -scale, x, out)
        for terms in self._data.cost_terms:
            self._add_terms(terms, scale * Z.cost, x, out, others)
        self._add_terms(self._data.row_terms, -scale * Z.y[self._term_rows], x, out, others)
