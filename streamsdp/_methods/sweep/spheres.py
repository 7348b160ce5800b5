"""Rows on spheres: a fixed diagonal, as in Max-Cut. A row moves to its exact minimiser, and y follows from R."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsdp._data.arrangement import Arrangement
from streamsdp._kernels.rows import normalise_rows, remove_radial
from streamsdp._linalg.blocks import aligned, axes_of
from streamsdp._linalg.lanczos import finds_eigenvalue_below
from streamsdp._linalg.operator import DENSE_ORDER
from streamsdp._methods.method import Context
from streamsdp._methods.sweep.kernels import SPHERE
from streamsdp._methods.sweep.low_rank import LowRankCost
from streamsdp._methods.sweep.rule import Assessment, Look, Rule, lowest_in_range
from streamsdp._methods.sweep.shifts import shifts
from streamsdp._methods.sweep.sweeper import RowData, Sweeper
from streamsdp._methods.sweep.tuning import SWEEP
from streamsdp._operators.oracle import Oracle
from streamsdp._store.stream import frozen
from streamsdp._types import Array


class OnSpheres(Rule):
    """R is scaled so that its longest row has norm 1. Of `RowData` it uses only the norms."""

    grows_by_eigenvectors = True

    @staticmethod
    def applies(oracle: Oracle) -> bool:
        structure = oracle.structure
        return bool(structure.fixed_diagonal and LowRankCost.can_sweep(oracle) and not len(structure.balances.limits))

    def __init__(self, context: Context, kernel: int = SPHERE) -> None:
        super().__init__(context)
        assert self.oracle.structure.fixed_diagonal
        self._fixed, data = self.oracle.structure.fixed_diagonal, self.oracle.stored
        self._low_rank = LowRankCost(self.oracle) if self.oracle.structure.cost_terms else None
        # A dense factor is read in the stored order.
        self._arranged = Arrangement(data.cost, data.session.group) if self._low_rank else data.arrangement
        self.format_version = 5 if self._low_rank else self.format_version
        self._low_rank_radius = self._low_rank.radius if self._low_rank else 0.0
        # An idle index has no neighbours. Its row rides along on a sphere that is too small to matter.
        values = self._fixed.values
        values = values if values.all() else np.where(values, values, SWEEP.idle * values.max())
        self._own = slice(0, self._arranged.own)
        self.scale = math.sqrt(values.max())
        #: X[i, i] of the own rows and the halo.
        self._values = values[self._arranged.stored(slice(self._arranged.size))]
        self.radii = np.ones(1) if values.min() == values.max() else np.sqrt(self._values) / self.scale
        # The entries of C are multiplied by this, which keeps them in the range of float32.
        self._unit = 1 / (self.oracle.facts.cost_radius + self._low_rank_radius or 1.0)
        if self._low_rank:
            self._low_rank.set_units(self._unit)
        self.sweeper = Sweeper(self.oracle, self._arranged, kernel, self._low_rank)
        #: |(Z R)[i]| |R[i]| of the own rows, at the last look.
        self._residuals = np.zeros(0)

    def _normalise(self, R: Array, out: Array, scale: float) -> None:
        size = self._arranged.size
        radii = np.broadcast_to(self.radii, size)
        self.blocks.team.over_rows(
            lambda rows: normalise_rows(R[rows], scale * radii[rows], out[rows]), size, 2 * size * out.shape[1]
        )

    def project(self, R: Array) -> None:
        self._arranged.exchange(R)
        self._normalise(R, R, 1.0)
        if self._low_rank:
            self._low_rank.follow(R)

    def _recount(self, R: Array, count: int, done: int) -> int:
        """Form the sums of a low-rank cost afresh, if that is due. Returns how many sweeps may follow."""
        if self._low_rank and done and done % SWEEP.recount == 0:
            self._low_rank.follow(R)
        return min(count, SWEEP.recount - done % SWEEP.recount)

    def sweep(self, R: Array, rank: int, omega: float, count: int, done: int) -> tuple[Array, float]:
        count = self._recount(R, count, done) if self._low_rank else count
        terms = RowData(self.radii, np.zeros((0, 0)), aligned(0, R.shape[1], R.dtype))
        gains, drops = self.sweeper.sweep(R, terms, (self._unit, omega), count).T
        return gains, float(drops.sum()) * self.scale**2 / self._unit

    def _factor(self, R: Array, rank: int) -> Array:
        self._normalise(R, factor := aligned(len(R), rank), self.scale)
        return factor

    def _stationary(self, factor: Array, forces: Callable[[slice], Array] | None = None) -> Look:
        """With the y that makes the diagonal of Z(y) X vanish. The notes are factor' Z(y) factor.

        That y is whole, on every process.

        `forces` gives the rows that other constraints add to C R.
        """
        (diagonal, squares), fixed = np.empty((2, self._arranged.own)), self._fixed

        def visit(rows: slice, product: Array) -> Array:
            if forces:
                product += forces(rows)
            remove_radial(factor[rows], self._values[rows], product, diagonal[rows])
            np.einsum("ij,ij->i", product, product, out=squares[rows])
            return factor[rows].T @ product

        compressed = self._reduce(factor, visit, factor.shape[1])
        self._residuals = np.sqrt(squares * self._values[self._own])
        diagonal = self._arranged.whole(diagonal, self.oracle.n) + self.oracle.stored.cost.diagonal
        y, own = np.zeros(self.oracle.m), slice(None) if fixed.alone.all() else fixed.alone
        y[fixed.constraints[own]] = diagonal[own] / fixed.coefficients[own]
        return Look(factor, y, float(diagonal @ fixed.values) + self.oracle.offset, 0.0, compressed)

    def _reduce(self, factor: Array, visit: Callable[[slice, Array], Array], height: int) -> Array:
        """Over the rows of C R. The diagonal of C cancels in Z(y), and would only add rounding errors."""
        low_rank, cost = self._low_rank, self._arranged.cost
        sums = low_rank.sums_of(factor) if low_rank else np.zeros(0)

        def visit_whole(rows: slice, product: Array) -> Array:
            return visit(rows, product + low_rank.product(rows, sums) if low_rank else product)

        with self.oracle.session.data_pass(total := np.zeros((height, factor.shape[1]))):
            total += cost.reduce_product(factor, frozen(np.zeros(1)), visit_whole)
        return total

    def _spread(self, values: Array) -> Array:
        column = aligned(self._arranged.size, 1)
        column[self._own, 0] = values
        self._arranged.exchange(column)
        return column

    def dual(self, look: Look) -> Array:
        """A small Z has a sharp proof, and no use for shifts."""
        oracle, fixed = self.oracle, self._fixed
        if oracle.n <= DENSE_ORDER:
            return look.y
        value = oracle.data.dual_terms(look.y)[0] + oracle.offset
        room = self.context.certifier.allowance(look.objective) - abs(look.objective - value)
        with oracle.session.data_pass():
            pulls = (self._arranged.cost.radii() + self._low_rank_radius) * self._values[self._own]
        own = shifts(oracle.session, self._arranged.cost, self._spread, self._residuals, pulls, room)
        changes = (self._arranged.whole(own, oracle.n) / (fixed.values * fixed.coefficients))[fixed.alone]
        (ours, places), y = oracle.data.vectors.own(fixed.constraints[fixed.alone]), look.y.copy()
        y[places] -= changes[ours]
        return y

    def _with_own_y(self, look: Look) -> Look:
        return look._replace(y=look.y[self.oracle.data.share.start : self.oracle.data.share.stop])

    def look(self, R: Array, rank: int, done: int) -> Look:
        return self._with_own_y(self._stationary(self._factor(R, rank)))

    def assess(self, look: Look, R: Array, done: int) -> Assessment:
        """Estimate the gap from Z(y) on the range of R, which holds its low eigenvectors if rank is to spare."""
        self.oracle.session.group.add(gram := self.blocks.gram(look.factor[self._own], look.factor[self._own]))
        squares, axes = axes_of(gram)
        now = float(squares[-1] / squares.mean())
        allowed = self.context.certifier.allowance(look.objective) / float(squares.sum())
        # The more evenly R fills its columns, the more low eigenvectors lie outside its range.
        deficit = -lowest_in_range(look.notes, squares, axes, R.dtype) * (1 + 8 * now + 10 * now**4)
        worth_probing, y = now >= SWEEP.spare and deficit > SWEEP.nearly * allowed, look.y

        def probe() -> bool:
            return finds_eigenvalue_below(
                self.slack(y), -max(2 * deficit, allowed), self.context.rng(1, done), 6 + done // 8
            )

        hidden = min(max(SWEEP.room / max(1 - now, 1e-9), 1.0) ** SWEEP.hidden_power, SWEEP.max_hidden)
        return Assessment(hidden * deficit / allowed, lambda: worth_probing and probe(), now)

    def next_rank(self, rank: int) -> int:
        return 2 * rank if rank < 64 else rank * 4 // 3

    def state(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {}, self._low_rank.state() if self._low_rank else {}

    def restore(self, R: Array, numbers: dict[str, Any], blocks: dict[str, Array]) -> None:
        if self._low_rank:
            self._low_rank.restore(R, blocks)
